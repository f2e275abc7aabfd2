"""Checks that fail for every plan, so they come first: a link with no shape, a jaw in the way."""

import numpy as np
import pinocchio as pin

from slscli.arrays import Array
from slscli.collision.bodies import Body
from slscli.errors import printable, quoted
from slscli.geometry.rotations import placement
from slscli.model.components.frames import FrameComponent, Position
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import ArmProblem, Problem

_OVERLAP = 0.004  # m: what a grip may overlap, and as much again for what the sampling misses
_LEVER = 0.05  # m: a turn of the hand counts as the motion of a point this far from the tip
_LOOSE = 0.01  # m of play, beyond which a direction counts as free
_SAMPLES = 150


def unchecked_links(problem: Problem) -> dict[str, str]:
    """The moving links that a scene needs a shape of, each with why it has none."""
    robot = problem.real_robot
    if robot is None or not any(obj.solid for obj in problem.scene.objects):
        return {}
    return {link: why for link, why in robot.unread.items() if robot.moves(link)}


def precheck_notes(problem: Problem, trajectory: Trajectory) -> list[str]:
    notes = [
        f"{quoted(link)} is not checked against the scene, since {why}."
        for link, why in unchecked_links(problem).items()
    ]
    advice = "Add its package to the robot's `package_paths`, or name the link under `leave_out`."
    return notes[:12] + [advice] * bool(notes) + jaws_in_the_way(problem, trajectory)


def jaws_in_the_way(problem: Problem, trajectory: Trajectory) -> list[str]:
    """Where the hand is inside an object at a grip, however it uses the task's tolerances."""
    if not (
        isinstance(problem, ArmProblem) and problem.collision_model and problem.scene.attachments
    ):
        return []
    if not (problem.real_robot and np.isfinite(trajectory.z).all()):
        return []
    robot, tip, notes = problem.robot, problem.robot.tip_pose(trajectory.x), []
    links, in_tip = (b for b in problem.collision_model.bodies if b.is_link), robot.poses_in_tip()
    hand = {link: in_tip[link.name] for link in links if robot.carries_tip(link.name)}
    poses = problem.scene.poses(tip)
    for grip in problem.scene.attachments:
        named = (body for body in problem.collision_model.bodies if body.object == grip.object)
        obj, step = next(named, None), grip.close
        if not (hand and obj and step > 0):
            continue
        pose = poses[step, grip.object]
        overlap, link = _overlap(hand, tip[step], obj, pose)
        if overlap <= _OVERLAP:
            continue
        play, free = _freedom(problem, trajectory, step)
        tried = (_overlap(hand, t, obj, pose)[0] for t in _moved(tip[step], free, obj))
        if len(free) <= 2 and all(other > _OVERLAP + play for other in tried):
            notes.append(
                f"The jaw is in the way: where the hand closes at {step * problem.dt:g} s, "
                f"{printable(link)} is {overlap * 1e3:.0f} mm inside {printable(obj.name)}. "
                "Move or turn that viapoint so that the object is between the open jaws, or let "
                "a `pick` step choose the grasp."
            )
    return notes


def _overlap(hand: dict[Body, Array], tip: Array, obj: Body, pose: Array) -> tuple[float, str]:
    """`hand` has each of its links' place in the tip frame."""
    return max((-link.distance(tip @ at, obj, pose), link.name) for link, at in hand.items())


def _freedom(problem: ArmProblem, trajectory: Trajectory, step: int) -> tuple[float, Array]:
    """How far the tolerances let the hand move, and the twists (F, 6) that they leave free."""
    robot, dof = problem.robot, len(problem.robot.joints)
    motion = Position(robot, robot.tip).motion(trajectory, np.array([step]))[0, :, :dof]
    per_twist = np.linalg.pinv(motion * np.repeat([1, _LEVER], 3)[:, None], rcond=1e-3)
    rows, misses = [np.zeros((6, 6))], [np.zeros(6)]
    for cost in problem.costs:
        residual, component = cost.residual, cost.residual.component
        if not isinstance(component, FrameComponent) or component.reads_velocity or residual.past:
            continue
        which = np.flatnonzero(residual.steps == step)
        if len(which) and cost.tolerance is not None and component.frame.joint == robot.tip.joint:
            held = np.isfinite(cost.tolerance)
            jacobian = residual.jacobian(trajectory, which)[0, held, :dof]
            rows.append(jacobian @ per_twist / cost.tolerance[held, None])
            misses.append(1 + np.abs(residual.value(trajectory, which)[0] / cost.tolerance)[held])
    left, stiffness, twists = np.linalg.svd(np.vstack(rows), full_matrices=False)
    is_fixed = stiffness > 1 / _LOOSE
    play = np.abs(left[:, is_fixed] / stiffness[is_fixed]).T @ np.concatenate(misses)
    return float(np.linalg.norm(play)), twists[~is_fixed]


def _moved(tip: Array, free: Array, obj: Body) -> list[Array]:
    """The tip's pose, and others that the free twists lead to within the object's size."""
    turning = np.linalg.norm(free[:, 3:], axis=1) > 0.5
    reach = np.where(turning, np.pi * _LEVER, obj.shape.size.max())
    amounts = np.random.default_rng(0).uniform(-reach, reach, (_SAMPLES * len(free), len(free)))
    poses = [tip]
    for twist in amounts @ free:
        turn = pin.exp3(twist[3:] / _LEVER)
        poses.append(placement(tip[:3, 3] + twist[:3], turn @ tip[:3, :3]))
    return poses
