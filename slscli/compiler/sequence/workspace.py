"""The arm among the objects: where it can be, and what is then too close."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from slscli.arrays import Array, Bools
from slscli.collision.keyframes import KeyframeCheck
from slscli.compiler.sequence.keyframe import Keyframe, Stuck
from slscli.compiler.sequence.options import SEARCH
from slscli.compiler.sequence.user_terms import UserTerms
from slscli.model.gripper.parallel import Gripper
from slscli.model.robot import Robot
from slscli.model.scene import Scene, shifted
from slscli.motion.ik import InverseKinematics

# By the name of a pick: grasps (4, 4) in the object's frame, with which a solve has failed.
Rejected = Mapping[str, Sequence[Array]]


@dataclass(eq=False)
class Workspace:
    """All that a step needs to choose its keyframes."""

    ik: InverseKinematics
    scene: Scene
    clearance: float
    start: Array  # the joints at the start of the task
    terms: UserTerms = field(default_factory=UserTerms)
    movable: frozenset[int] = frozenset()  # the objects that some step takes. The others are fixed
    rejected: Rejected = field(default_factory=dict)
    # If so, fingers may open only partly, objects may pass closely, and IK gets more seeds.
    is_last_resort: bool = False
    has_contacts: bool = False  # if so, the plan knows where closed fingers are
    felt: int | None = None  # an object that the hand is meant to touch, which is not checked
    was_cramped: bool = False  # set once something has failed that the last resort might allow
    _checks: dict[tuple[int | None, float, int | None], KeyframeCheck] = field(default_factory=dict)
    # By step's name, how far (objects, 3) the moving objects have come since the last meeting.
    drifts: dict[str, Array] = field(default_factory=dict)

    @property
    def robot(self) -> Robot:
        return self.ik.robot

    def as_found_by(self, step: str, before: Keyframe) -> Keyframe:
        """The keyframe before a step, with the moving objects where the step meets them."""
        if step not in self.drifts:
            return before
        return replace(before, poses=shifted(before.poses, self.drifts[step]))

    @property
    def gripper(self) -> Gripper:
        assert self.robot.gripper, "a step that needs a gripper checks for one when it is read"
        return self.robot.gripper

    def _check(self, held: int | None, opening: float = np.inf) -> KeyframeCheck:
        if (key := (held, opening, self.felt)) not in self._checks:
            others = (
                replace(o, solid=o.solid and i != self.felt)
                for i, o in enumerate(self.scene.objects)
            )
            setting = (
                self.robot,
                replace(self.scene, objects=tuple(others)),
                self.clearance,
                self.start,
            )
            self._checks[key] = KeyframeCheck(*setting, held, opening)
        return self._checks[key]

    def touching(self, index: int) -> "Workspace":
        return replace(self, felt=index)

    def obstruction(
        self, keyframe: Keyframe, gripped: int | None = None, away: float = np.inf
    ) -> Stuck | None:
        """Two bodies that are too close, if there are any.

        The tip is `away` metres from where it closes or opens on the object `gripped`.
        """
        # Where it grips, the hand is checked against its own object too.
        opening = 0.0 if keyframe.closed and self.has_contacts else keyframe.opening
        check = self._check(keyframe.held if away else None, opening)
        if pair := check.arm(keyframe.q, keyframe.poses, gripped, away):
            self.was_cramped = True
            return Stuck(pair.sentence, 1, by_a_finger=pair.is_finger)
        why = None if keyframe.held is None else self.crowding(keyframe.held, keyframe.poses, away)
        return Stuck(why, 1) if why else None

    def crowding(self, index: int, poses: Array, away: float = 0.0) -> str | None:
        """A sentence, if an object that is `away` from where it stands is too close to another."""
        pair = self._check(index).held_object(poses, away)
        return pair.sentence if pair else None

    def at(self, before: Keyframe, role: str, q: Array) -> Keyframe:
        """The keyframe that follows `before`, with the joints at `q`."""
        return before.moved(role, q, self.ik.tips(q)[0])

    def require_clear(
        self, keyframe: Keyframe, gripped: int | None = None, away: float = np.inf, where: str = ""
    ) -> Keyframe:
        if stuck := self.obstruction(keyframe, gripped, away):
            raise Stuck(f"{where}{stuck.why}", 1, stuck.by_a_finger)
        return keyframe

    def ranked(self, q: Array, reached: Bools, start: Array, extra: Array | float = 0) -> list[int]:
        """The IK solutions that reached their goals: the nearest first, and each only once."""
        costs = np.linalg.norm(q - start, axis=1) + list(map(self.ik.limit_cost, q)) + extra
        kept: list[int] = []
        for i in np.argsort(costs, kind="stable").tolist():
            if reached[i] and all(np.abs(q[i] - q[k]).max() > SEARCH.distinct for k in kept):
                kept.append(i)
        return kept

    def along(self, before: Keyframe, goals: Array, axes: int, path: str) -> Keyframe:
        """The keyframe at the end of a path through poses (N, 4, 4) of the tip.

        `axes` is as for `InverseKinematics.solve`, and `path` is a noun for messages.
        """
        keyframes = [before]
        for count, goal in enumerate(goals, 1):
            found = self.ik.solve(keyframes[-1].q, goal[None], axes=axes)
            jumps = np.abs(found.q - keyframes[-1].q).max() > SEARCH.longest_jump
            if jumps or not found.within(2e-4, 0.2 if count == len(goals) else 20.0)[0]:
                raise Stuck(f"the {path} leaves the arm's reach")
            reached = self.at(keyframes[-1], "", found.q[0])
            keyframes.append(self.require_clear(reached, where=f"on the {path}, "))
        q = np.array([keyframe.q for keyframe in keyframes])
        # Near a singularity some joint moves fast for a moment, which slows the whole motion.
        speeds = np.abs(np.diff(q, axis=0)).max(axis=1) * len(goals)
        return replace(keyframes[-1], path=q, cost=max(speeds.max() - 1.5 * speeds.mean(), 0.0))
