"""Whether single configurations are clear, before the times of a motion are known.

The pairs and their clearances are those of the collision model, and the shapes are the true ones.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slscli.arrays import Array, Ints
from slscli.collision.bodies import Role
from slscli.collision.margins import KEYFRAME, NARROW_CLEARANCE, VERIFY
from slscli.collision.pairing import build_collision_model, is_flat
from slscli.collision.pairs import SELF, Pair, is_low
from slscli.errors import printable
from slscli.model import supports
from slscli.model.robot import Robot
from slscli.model.scene import Attachment, Scene


class TooClose(NamedTuple):
    sentence: str
    is_finger: bool  # whether one of the two is a finger, which might pass if it opened less


class KeyframeCheck:
    """For an arm that holds one object or none, with its fingers `opening` metres apart."""

    def __init__(
        self,
        robot: Robot,
        scene: Scene,
        clearance: float,
        start: Array,
        held: int | None,
        opening: float = np.inf,
    ) -> None:
        self._is_narrow = bool(robot.gripper and opening < robot.gripper.width)
        if robot.gripper and self._is_narrow:
            robot = robot.locked_at(robot.gripper.joints, robot.gripper.stance(opening))
        grips = () if held is None else (Attachment(held, 0, None),)
        model = build_collision_model(robot, replace(scene, attachments=grips), clearance, start, 1)
        self._robot, self._scene, self._clearance = robot, scene, clearance
        self._bodies, self._pairs, self._ends = (
            model.bodies,
            model.pairs,
            model.indices.reshape(-1, 2),
        )
        is_held = np.array([model.bodies[p.a].role is Role.HELD for p in model.pairs], dtype=bool)
        exists = np.array([pair.last == 1 for pair in model.pairs], dtype=bool)
        self._of_arm, self._of_object = (np.flatnonzero(exists & x) for x in (~is_held, is_held))
        self._in_hand = [body.is_link and robot.carries_tip(body.name) for body in model.bodies]
        self._is_finger = [robot.is_finger(body.joint) for body in model.bodies]
        self._centres = np.reshape([body.shape.centre for body in model.bodies], (-1, 3))
        self._halves = np.reshape([body.shape.size / 2 for body in model.bodies], (-1, 3))
        self._radii = np.array([body.shape.radius for body in model.bodies])

    def arm(self, q: Array, objects: Array, gripped: int | None, away: float) -> TooClose | None:
        """A link and another body that are too close, with the objects at poses (N, 4, 4).

        The tip is `away` metres from where it closes or opens on the object `gripped`.
        """
        joints = [placement.homogeneous for placement in self._robot.forward_kinematics(q)[0].oMi]
        poses = np.reshape(
            [
                joints[b.joint] @ b.placement if b.is_link else objects[b.object]
                for b in self._bodies
            ],
            (-1, 4, 4),
        )
        tip = joints[self._robot.tip.joint] @ self._robot.tip.placement
        for pair in self._near(self._of_arm, poses):
            needed = float(KEYFRAME.kept(pair.clearance))
            if pair.kind == SELF:
                needed = min(pair.clearance, pair.start_gap or np.inf)
            elif self._in_hand[pair.a]:
                needed = self._for_the_hand(pair, tip, poses[pair.b], gripped, away)
            if found := self._if_nearer(pair, poses, needed):
                return found
        return None

    def held_object(self, objects: Array, away: float) -> TooClose | None:
        """The held object and another, if they are too close. It is `away` from where it stands."""
        poses = objects[[max(body.object, 0) for body in self._bodies]]  # links' are not read
        needed = min(self._clearance, KEYFRAME.taper * away - supports.RESTING)
        found = (
            self._if_nearer(pair, poses, needed) for pair in self._near(self._of_object, poses)
        )
        return next(filter(None, found), None)

    def _near(self, which: Ints, poses: Array) -> list[Pair]:
        """Those pairs in which a sphere round the first body is near a box round the second."""
        a, b = self._ends[which].T
        centres = (poses[:, :3, :3] @ self._centres[..., None])[..., 0] + poses[:, :3, 3]
        local = ((centres[a] - centres[b])[:, None] @ poses[b, :3, :3])[:, 0]
        gaps = np.linalg.norm(np.maximum(np.abs(local) - self._halves[b], 0), axis=1)
        return [
            self._pairs[p] for p in which[gaps - self._radii[a] < KEYFRAME.kept(self._clearance)]
        ]

    def _if_nearer(self, pair: Pair, poses: Array, needed: float) -> TooClose | None:
        a, b = self._bodies[pair.a], self._bodies[pair.b]
        needed = min(needed, -VERIFY.overlap) if pair.touching else needed
        if a.distance(poses[pair.a], b, poses[pair.b]) >= needed - 1e-6:
            return None
        sentence = f"{printable(a.name)} would be too close to {printable(b.name)}"
        return TooClose(sentence, self._is_finger[pair.a])

    def _for_the_hand(
        self, pair: Pair, tip: Array, pose: Array, gripped: int | None, away: float
    ) -> float:
        """The distance that a link of the hand must keep from an object at `pose`."""
        gripper, other, graze = self._robot.gripper, self._bodies[pair.b], KEYFRAME.overlap
        if gripper and other.object == gripped:  # a fixed jaw touches what it grips
            return -graze if abs(gripper.sidestep(0.0)) > graze and not away else graze / 2
        if self._is_narrow and self._is_finger[pair.a]:
            return min(self._clearance, NARROW_CLEARANCE + graze)
        if gripped is None or gripper is None:
            return self._clearance
        flat = is_flat(self._robot, self._scene.objects[gripped].shape, self._clearance)
        if flat and is_low(self._robot, tip, other.shape, pose, self._clearance):
            return min(self._clearance, 2 * graze + VERIFY.taper * away)
        return float(KEYFRAME.kept(self._clearance)) - graze
