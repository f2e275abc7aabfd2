"""A MuJoCo model of the robot and the scene, from what the controller file holds."""

from typing import Any

import mujoco
import numpy as np

from slscli.arrays import Array
from slscli.errors import RefusalError
from slscli.model.robot import Robot
from slscli.model.scene import Scene

TIMESTEP = 0.001
_ROBOT, _SCENE = 1, 2  # collision groups: links meet the scene, and not each other
_FIRM_CONTACT = [0.004, 1], [0.95, 0.99, 0.001, 0.5, 2]
_GEOMS = {"box": "mjGEOM_BOX", "cylinder": "mjGEOM_CYLINDER", "sphere": "mjGEOM_SPHERE"}


def armatures(robot: Robot) -> Array:
    """The inertia of each joint's motor, which URDFs leave out."""
    return np.minimum(0.1, 0.01 * robot.limits.torque)


def build_model(robot: Robot, scene: Scene, friction: float, payload: float) -> Any:
    """Joint j of the tree and its body are both "j<j>", and object i is "o<i>".

    `friction` is the dry friction of the strongest joint, and `payload` a mass at the tip.
    """
    spec = mujoco.MjSpec()
    spec.compiler.degree, spec.compiler.balanceinertia = False, True
    spec.compiler.boundmass, spec.compiler.boundinertia = 1e-4, 1e-9
    # With MuJoCo's own settings for contacts, a gripped object creeps out of the fingers.
    option, contact = spec.option, spec.default.geom
    option.timestep, option.integrator = TIMESTEP, mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    option.cone, option.impratio, option.noslip_iterations = mujoco.mjtCone.mjCONE_ELLIPTIC, 10, 3
    contact.solref, contact.solimp = _FIRM_CONTACT

    bodies = _add_robot(spec, robot, friction)
    if payload:
        load = bodies[robot.tip.joint].add_body(pos=robot.tip.placement[:3, 3])
        load.mass, load.inertia, load.explicitinertial = payload, [1e-3 * payload] * 3, True
        load.ipos = [0, 0, 0]
    gripped = {grip.object for grip in scene.grips}
    for i, thing in enumerate(scene.objects):
        if thing.solid:
            body = spec.worldbody.add_body(name=f"o{i}", **_pose(thing.pose))
            half = thing.shape.size / 2
            size = [half[0], half[2], 0] if thing.shape.kind == "cylinder" else half
            kind = getattr(mujoco.mjtGeom, _GEOMS[thing.shape.kind])
            groups = {"contype": _SCENE, "conaffinity": _ROBOT | _SCENE}
            body.add_geom(type=kind, size=size, mass=thing.mass or 1.0, **groups)
            if i in gripped:
                body.add_freejoint(name=f"o{i}")
    try:
        return spec.compile()
    except ValueError as error:
        raise RefusalError(f"MuJoCo cannot model this robot and scene: {error}") from error


def _pose(pose: Array) -> dict[str, Array]:
    quaternion = np.empty(4)
    mujoco.mju_mat2Quat(quaternion, pose[:3, :3].ravel())
    return {"pos": pose[:3, 3], "quat": quaternion}


def _add_robot(spec: Any, robot: Robot, friction: float) -> list[Any]:
    tree, bodies = robot.tree, [spec.worldbody]
    fingers = robot.gripper.fingers if robot.gripper else {}
    at_zero = tree.poses(np.zeros((1, len(robot.joints))))[0]
    strengths = np.minimum(robot.limits.torque, 1e3)
    for j in range(1, len(tree.parent)):
        moves = tree.driver[j] >= 0 or j in fingers
        placement = (
            tree.placement[j] if moves else np.linalg.solve(at_zero[tree.parent[j]], at_zero[j])
        )
        body = bodies[tree.parent[j]].add_body(name=f"j{j}", **_pose(placement))
        inertia = robot.model.inertias[j]
        body.mass, body.ipos, body.explicitinertial = inertia.mass, inertia.lever, True
        body.fullinertia = (inertia.inertia + 1e-9 * np.eye(3))[
            [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
        ]
        bodies.append(body)
        if not moves:
            continue
        kind = mujoco.mjtJoint.mjJNT_SLIDE if tree.prismatic[j] else mujoco.mjtJoint.mjJNT_HINGE
        joint, i = body.add_joint(name=f"j{j}", type=kind, axis=tree.axis[j]), tree.driver[j]
        if j in fingers:
            joint.armature, joint.damping[0], joint.range = 0.1, 10.0, sorted([0, tree.offset[j]])
            first = next(iter(fingers))
            _couple(spec, j, first, fingers[j] / fingers[first], 0.0)
        elif (leader := robot.model.getJointId(robot.joints[i])) != j:
            _couple(spec, j, leader, tree.ratio[j], tree.offset[j])
        else:
            joint.armature = armatures(robot)[i]
            joint.frictionloss = friction * np.sqrt(strengths[i] / strengths.max())
            joint.solref_friction, joint.solimp_friction = _FIRM_CONTACT  # or it would creep
            joint.range = np.clip([robot.limits.lower[i], robot.limits.upper[i]], -1e6, 1e6)
    for link, hulls in robot.hulls.items():
        frame = robot.frames[link]
        for hull in hulls:
            mesh = spec.add_mesh(name=f"m{len(spec.meshes)}", uservert=hull.ravel())
            geom = bodies[frame.joint].add_geom(
                type=mujoco.mjtGeom.mjGEOM_MESH, **_pose(frame.placement)
            )
            geom.meshname, geom.contype, geom.conaffinity = mesh.name, _ROBOT, _SCENE
            if frame.joint in fingers:
                geom.condim, geom.friction = 4, [1.0, 0.01, 1e-4]  # a rubber pad resists twisting
    return bodies


def _couple(spec: Any, joint: int, leader: int, ratio: float, offset: float) -> None:
    if joint != leader:
        equality = spec.add_equality(
            type=mujoco.mjtEq.mjEQ_JOINT, name1=f"j{joint}", name2=f"j{leader}"
        )
        equality.data[:5], equality.solref = [offset, ratio, 0, 0, 0], [0.004, 1]
