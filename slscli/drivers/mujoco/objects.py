"""The scene's objects in MuJoCo, and what moves them.

An object that the task grips is a free body. If it has a velocity, it rides on an unseen plate of
its own, by friction, until it is lifted. Any other moving object is driven along its path.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import mujoco
import numpy as np

from slscli.arrays import Array
from slscli.geometry.surfaces import Cloud
from slscli.model.scene import STILL, Scene, SceneObject, shifted
from slscli.model.supports import RESTING, bottom, highest_under

ROBOT, _FREE = 1, 2  # collision groups. Links do not meet links, nor fixtures fixtures.
_GEOMS = {"box": "mjGEOM_BOX", "cylinder": "mjGEOM_CYLINDER", "sphere": "mjGEOM_SPHERE"}
# A surface that a press slides on is like dry wood or plastic. Any other has rubber's friction, 1.
_SLIDING: dict[str, Any] = {"friction": [0.5, 0.005, 1e-4], "priority": 1}
# With no rolling resistance (m), the least nudge would send a ball or a can off for ever.
_ROLLING: dict[str, Any] = {"friction": [1.0, 0.001, 2e-4], "condim": 6}
_UNSTOPPABLE = 1e4  # kg of inertia in a drive
_PLATE = np.array([0.5, 0.5, 0.005])  # m, half of its size
_PLATE_LIFT = 0.0002  # m by which a plate keeps its object from dragging on the real support


def pose_keys(pose: Array) -> dict[str, Array]:
    quaternion = np.empty(4)
    mujoco.mju_mat2Quat(quaternion, pose[:3, :3].ravel())
    return {"pos": pose[:3, 3], "quat": quaternion}


def true_scene(scene: Scene, world: Mapping[str, SceneObject]) -> Scene:
    return replace(scene, objects=tuple(world.get(obj.name, obj) for obj in scene.objects))


def add_objects(spec: Any, scene: Scene, truth: Scene) -> None:
    """Object i is the body "o<i>", and its plate is "plate<i>"."""
    supports = {grip.support for grip in scene.attachments}
    pressed = {contact.object for contact in scene.contacts if contact.is_press}
    for i, obj in enumerate(truth.objects):
        if not obj.solid:
            continue
        body = spec.worldbody.add_body(name=f"o{i}", **pose_keys(obj.pose))
        is_free = bool(scene.grip_steps(i))
        surface = _SLIDING if i in pressed and not is_free else {}
        surface = _ROLLING if is_free and obj.shape.kind != "box" else surface
        _add_geoms(spec, body, obj, contype=_FREE * is_free, conaffinity=ROBOT | _FREE, **surface)
        if is_free:
            body.add_freejoint(name=f"o{i}")
            plate = spec.worldbody.add_body(name=f"plate{i}", pos=[0, 0, -1e3])
            box = mujoco.mjtGeom.mjGEOM_BOX
            plate.add_geom(type=box, size=_PLATE, mass=1.0, contype=0, conaffinity=_FREE)
            for other in {grip.object for grip in scene.attachments} - {i}:
                if truth.objects[other].solid:
                    spec.add_exclude(bodyname1=plate.name, bodyname2=f"o{other}")
            _add_drive(plate, np.eye(3))
        elif obj.velocity.any() or i in supports:
            _add_drive(body, obj.pose[:3, :3])


def _add_geoms(spec: Any, body: Any, obj: SceneObject, **keys: Any) -> None:
    """MuJoCo collides only convex shapes: a mesh's convex parts, or a cloud's small boxes."""
    shape, kinds = obj.shape, mujoco.mjtGeom
    if shape.kind in _GEOMS:
        half = shape.size / 2
        size = [half[0], half[2], 0] if shape.kind == "cylinder" else half
        body.add_geom(
            type=getattr(kinds, _GEOMS[shape.kind]), size=size, mass=obj.mass or 1.0, **keys
        )
        return
    inertia = shape.inertia(obj.mass or 1.0)
    body.mass, body.ipos, body.explicitinertial = inertia.mass, inertia.lever, True
    body.fullinertia = inertia.inertia[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    if isinstance(shape, Cloud):
        for centre, size in zip(*shape.boxes(), strict=True):
            body.add_geom(type=kinds.mjGEOM_BOX, pos=centre, size=size / 2, **keys)
        return
    for corners in shape.convex_parts():
        mesh = spec.add_mesh(name=f"m{len(spec.meshes)}", uservert=corners.ravel())
        mesh.inertia = (
            mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL
        )  # a thin part has too little volume
        body.add_geom(type=kinds.mjGEOM_MESH, meshname=mesh.name, **keys)


def _add_drive(body: Any, rotation: Array) -> None:
    """Three slides along the world's axes. A body that is only put elsewhere carries nothing."""
    body.gravcomp = 1.0
    for axis in rotation:
        body.add_joint(type=mujoco.mjtJoint.mjJNT_SLIDE, axis=axis, armature=_UNSTOPPABLE)


class PhysicsObjects:
    """Times are in seconds since the task began. Until then, nothing moves."""

    def __init__(
        self, model: Any, data: Any, scene: Scene, world: Mapping[str, SceneObject]
    ) -> None:
        """`world` has the objects whose truth is given. The others are where they are reported."""
        self._model, self._data, self._believed, self._given = model, data, scene, set(world)
        self.truth = true_scene(scene, world)
        # By object, a pose that it has at time 0 if its velocity has always been the same.
        self._paths = [(obj.pose, obj.velocity) for obj in self.truth.objects]
        self._plates: dict[int, Array] = {}  # the same for the middle of each plate in use
        self._starting: set[int] = set()
        for index, obj in enumerate(self.truth.objects):
            if obj.velocity.any():
                self.place(index, obj.pose, obj.velocity)

    def place(self, index: int, pose: Array, velocity: Array = STILL, time: float = 0.0) -> None:
        obj, name = self.truth.objects[index], f"o{index}"
        self._paths[index] = shifted(pose, -time * velocity), velocity
        if obj.solid and self.truth.grip_steps(index):
            if velocity.any():
                pose = self._put_on_plate(index, pose, time)
            elif index in self._plates:
                self._remove_plate(index)
            self._data.joint(name).qpos[:] = np.concatenate([*pose_keys(pose).values()])
        elif obj.solid:
            body = self._model.body(name)
            body.quat[:] = pose_keys(pose)["quat"]
            if body.jntnum[0]:
                self._model.jnt_axis[body.jntadr[0] : body.jntadr[0] + 3] = pose[:3, :3]
            self._drive(name, pose[:3, 3], velocity)

    def _put_on_plate(self, index: int, pose: Array, time: float) -> Array:
        """Returns the pose, lifted clear of the support."""
        poses = np.array([shifted(start, time * velocity) for start, velocity in self._paths])
        poses[index] = pose
        _, gap = highest_under(self.truth.objects, poses, index) or (None, 0.0)
        pose = shifted(pose, np.array([0, 0, _PLATE_LIFT + np.clip(-gap, 0, RESTING)]))
        middle = np.append(pose[:2, 3], bottom(self.truth.objects[index].shape, pose) - _PLATE[2])
        self._plates[index] = middle - time * self._paths[index][1]
        self._starting.add(index)
        return pose

    def _remove_plate(self, index: int) -> None:
        del self._plates[index]
        self._drive(f"plate{index}", np.array([0, 0, -1e3]), STILL)

    def _drive(self, name: str, position: Array, velocity: Array) -> None:
        body = self._model.body(name)
        if not body.jntnum[0]:
            body.pos[:] = position
            return
        first, speeds = self._model.jnt_qposadr[body.jntadr[0]], body.dofadr[0]
        self._data.qpos[first : first + 3] = position - body.pos
        self._data.qvel[speeds : speeds + 3] = velocity

    def follow_reports(self, scene: Scene, time: float) -> None:
        """Put each object that was newly reported where the report says."""
        for i, (old, new) in enumerate(zip(self._believed.objects, scene.objects, strict=True)):
            if new is not old and new.name not in self._given:
                self.place(i, new.latest.pose, new.latest.velocity, time)
        self._believed = scene

    def advance(self, time: float) -> None:
        """Set what is driven on its way, before the next few steps of the simulation."""
        running, time = time >= 0, max(time, 0.0)
        for index, (start, velocity) in enumerate(self._paths):
            obj = self.truth.objects[index]
            is_driven = obj.solid and self._model.body(f"o{index}").jntnum[0]  # also to stand still
            if is_driven and not self.truth.grip_steps(index):
                self._drive(f"o{index}", start[:3, 3] + time * velocity, running * velocity)
        for index, start in list(self._plates.items()):
            (first, velocity), joint = self._paths[index], self._data.joint(f"o{index}")
            self._drive(f"plate{index}", start + time * velocity, running * velocity)
            if running and index in self._starting:
                joint.qvel[:3] = velocity
                self._starting.remove(index)
            if joint.qpos[2] - (first[2, 3] + time * velocity[2]) > 2 * RESTING:
                self._remove_plate(index)

    def poses(self, time: float) -> Array:
        """(objects, 4, 4)"""
        poses = np.empty((len(self._paths), 4, 4))
        for i, (obj, (start, velocity)) in enumerate(
            zip(self.truth.objects, self._paths, strict=True)
        ):
            poses[i] = start
            if obj.solid:
                body = self._data.body(f"o{i}")
                poses[i, :3, :3], poses[i, :3, 3] = body.xmat.reshape(3, 3), body.xpos
            else:
                poses[i, :3, 3] += max(time, 0.0) * velocity
        return poses
