"""The viapoints and correlations of a sequence, as its steps write them one after another.

Only what a step is for has a tolerance. The waypoints on the way there have precisions.
"""

from itertools import groupby
from typing import Any

import numpy as np

from slscli.arrays import Array
from slscli.compiler.sequence.keyframe import Keyframe
from slscli.compiler.sequence.notation import (
    Components,
    Tree,
    axis_along,
    but,
    numbers,
    orientation,
    point_in,
    unused,
)
from slscli.compiler.sequence.options import APPROACH, CALM, HURRIED, PACE, PRECISIONS
from slscli.compiler.sequence.schedule import Leg, Timed
from slscli.geometry.rotations import rotation_vector
from slscli.model.robot import Robot
from slscli.model.scene import TABLE, Scene
from slscli.motion.tracking import unloading_speed
from slscli.spec import task as spec
from slscli.spec.fields import SHORTEST


class Script:
    def __init__(
        self, task: spec.Task, robot: Robot, scene: Scene, state: Tree, dt: float, taken: set[str]
    ) -> None:
        """No new viapoint gets a name that is `taken`."""
        self._robot, self.scene, self._dt, self._taken = robot, scene, dt, taken
        self._rate = "u" if task.dynamics.type == "joint_velocity" else "dq"
        self.tolerances = HURRIED if task.horizon.duration == SHORTEST else CALM
        self.components = Components(state)
        self.viapoints: dict[str, tuple[Timed, Tree]] = {}
        self.correlations: dict[str, tuple[Timed, Tree]] = {}
        # The moment at which the hand last closed, and the grasp point in the tip frame.
        self.grip: tuple[Any, Array] = {"step": "0"}, np.zeros(3)
        self._tilting: set[Leg] = set()
        self.ends: dict[str, Any] = {}  # the moment at which each step so far has ended
        # Once the table has been touched: a frame that is the world's, but moves with the table.
        self.table_frame: Tree | None = None

    def time(self, *steps: int) -> Any:
        """One time step, or the two ends of a window, in seconds."""
        times = numbers(np.array(steps) * self._dt, 12)
        return times if len(steps) > 1 else times[0]

    def tip_component(self, kind: str, frame: int | None = None) -> str:
        """The name of the tip's "position" or "orientation", in an object's frame or the world."""
        stem = {"position": "pos", "orientation": "rot"}[kind]
        name = None if frame is None else self.scene.names[frame]
        return self.components(f"{stem}_in_{name}" if name else stem, kind, frame=name)

    def viapoint(self, step: Timed, role: str, time: Any, terms: Tree) -> str:
        """Returns its name: the step's own, with the `role` added if there is one."""
        name = unused(f"{step.name}_{role}", self._taken) if role else step.name
        self.viapoints[name] = step, {"time": time, **terms}
        return name

    def end(self, step: Timed, leg: Leg) -> None:
        """Note the moment at which a step ends with `leg`: by its viapoint's name, if it can be."""
        time = self.time(leg.leave)
        is_named = self.viapoints[step.name][1]["time"] == time
        self.ends[step.name] = step.name if is_named else {"time": time}

    def touch(self, leg: Leg, index: int, keys: Tree) -> None:
        """The leg is a guarded move towards an object."""
        obj, time = self.scene.objects[index], self.time(leg.begin, leg.arrive)
        self.viapoint(leg.step, "search", time, {"touch": {"object": obj.name, **keys}})
        if obj.name == TABLE:
            self.table_frame = {"object": TABLE, "position": numbers(-obj.pose[:3, 3])}

    def along_axes(
        self, stem: str, axes: Array, values: Array, *terms: Tree | None, frame: str | None = None
    ) -> Tree:
        """A term on the tip's position along each column of `axes`, in the object `frame`.

        `values` (3,) is the target or the offset, for which a term has a key with no value.
        """
        aligned = [axis_along(column) for column in axes.T]
        if None in aligned or np.abs(axes).max(axis=0).min() < 1 - 1e-9:
            basis = {"orientation": orientation(axes)} | ({"object": frame} if frame else {})
            name, aligned, values = (
                self.components(stem, "position", frame=basis),
                [0, 1, 2],
                values @ axes,
            )
        else:
            name = self.tip_component("position", self.scene.names.index(frame) if frame else None)
        return {
            f"{name}.{'xyz'[axis]}": {k: v or numbers(values[axis], 5) for k, v in term.items()}
            for axis, term in zip(aligned, terms, strict=True)
            if term and axis is not None
        }

    def correlation(self, step: Timed, name: str, source: Any, to: Any, terms: Tree) -> None:
        self.correlations[name] = step, {"from": source, "to": to, **terms}

    def waypoint(self, leg: Leg, terms: Tree) -> str:
        """A viapoint at the end of a leg, at which the arm nearly stops."""
        slow = {self._rate: {"target": "0", "precision": PRECISIONS.preferred}}
        terms = terms | hint(leg.end.q) | (self.at_rest() if leg.end.role == "retreat" else slow)
        return self.viapoint(leg.step, leg.end.role, self.time(leg.arrive), terms)

    def at_rest(self, bending: float = 0.0) -> Tree:
        tolerance = numbers(float(self.tolerances.at_rest) + bending, 2)
        return {self._rate: {"target": "0", "tolerance": tolerance}}

    def rest(self, leg: Leg, role: str, bending: float = 0.0) -> None:
        """The arm stands still until the end of the leg, apart from `bending` in rad/s."""
        time, terms = self.time(leg.arrive, leg.leave), self.at_rest(bending)
        self.viapoint(leg.step, role, time, terms)
        if self.tolerances is HURRIED or bending:  # a wide tolerance weighs too little by itself
            still = {self._rate: {"target": "0", "precision": PRECISIONS.facing}}
            self.viapoint(leg.step, "rest", time, still)

    def _settle(self, leg: Leg) -> None:
        """The arm comes to rest a little early, so that it is still when its rest is checked."""
        count = min(round(PACE.settling / self._dt), (leg.arrive - leg.begin) // 5)
        if count and self.tolerances is CALM:
            still = {self._rate: {"target": "0", "precision": PRECISIONS.facing}}
            self.viapoint(leg.step, "settling", self.time(leg.arrive - count, leg.arrive), still)

    def use_gripper(self, leg: Leg, action: str, terms: Tree, in_the_air: bool = False) -> None:
        """The step's own viapoint, at which the gripper acts. The arm rests until it is done.

        `in_the_air` says that the hand lets go of an object that nothing else bears yet.
        """
        bending = 0.0
        terms = terms | {"gripper": _gripper(action, leg.end.opening)}
        if leg.step.object is not None:
            terms["object"] = self.scene.names[leg.step.object]
            mass = self.scene.objects[leg.step.object].mass
            bending = unloading_speed(self._robot, leg.end.q, mass) if in_the_air else 0.0
        if action != "close":
            self._settle(leg)
        self.viapoint(leg.step, "", self.time(leg.arrive), terms)
        self.rest(leg, "closing" if action == "close" else "opening", bending)

    def set_opening(self, leg: Leg) -> None:
        """The empty hand goes to the opening of the leg's keyframe, while the arm rests."""
        terms = {"gripper": _gripper("open", leg.end.opening)}
        self.viapoint(leg.step, leg.end.role, self.time(leg.arrive), terms)
        self.rest(leg, "opening")

    def shift(self, start: Keyframe, end: Keyframe) -> Tree:
        """The terms of a correlation that moves the tip as from one keyframe to another."""
        way = {"offset": numbers((end.tip - start.tip)[:3, 3]), "precision": PRECISIONS.waypoint}
        return {self.tip_component("position"): way, **self.turned(start, end)}

    def turned(self, start: Keyframe, end: Keyframe) -> Tree:
        """The term of a correlation that turns the tip as from one keyframe to another."""
        rotation, term = end.tip[:3, :3] @ start.tip[:3, :3].T, {"precision": PRECISIONS.facing}
        if np.abs(rotation_vector(rotation)).max() > 1e-3:
            return {self.tip_component("orientation"): {"offset": orientation(rotation), **term}}
        return {self.tip_component("orientation"): term}

    def retreat(self, release: Leg, legs: list[Leg]) -> None:
        """The hand backs away from where it really opened, along its own axes."""
        step, point = release.step, self.grip[1]
        grip = self.components("grip", "position", "tip", point)
        for leg in legs:
            left = point_in(leg.end.tip, (release.end.tip @ np.append(point, 1))[:3])
            ahead = self.components(
                "ahead" if leg is legs[-1] else "beside", "position", "tip", left
            )
            terms = {ahead: {"of": grip, "precision": PRECISIONS.waypoint}}
            name = self.waypoint(leg, {})
            self.correlation(step, name, step.name, name, terms | self.turned(release.end, leg.end))

    def limit_speed(self, legs: list[Leg], speed: float) -> None:
        """Limit the tip's speed during the legs of one step."""
        last = legs[-1].leave - (self._rate == "u")
        terms = {self.components("speed", "speed"): {"max": numbers(speed, 6)}}
        self.viapoint(legs[0].step, "speed", self.time(legs[0].begin, last), terms)

    def may_tilt(self, leg: Leg) -> None:
        """Leave a leg out of `keep_upright`."""
        self._tilting.add(leg)

    def release_gap(self, release: Leg) -> float:
        """The metres above its support at which the held object is to be let go.

        An object that slips hangs lower, and never higher. Without a gap it would be pressed on the
        support, and the arm would spring as it lets go. A hinged jaw always shifts what it grips,
        and a mesh settles between the pads.
        """
        hold = release.end.hold
        assert hold
        is_tipped = hold.taken_at[2, :3] @ release.end.poses[hold.object, 2, :3] < np.cos(0.5)
        was_turned = any(leg.end.hold is hold for leg in self._tilting)
        shape = self.scene.objects[hold.object].shape
        if shape.kind == "sphere":  # it would roll away from a fall
            return 0.0
        shifts = self._robot.has_hinged_jaw or shape.is_surface
        return APPROACH.creep if is_tipped or was_turned or shifts else 0.0

    def keep_upright(self, legs: list[Leg]) -> None:
        """Limit the tilt of each object that was picked with `upright`, wherever it is upright."""

        def upright_object(leg: Leg) -> int | None:
            hold, tipped = leg.start.hold, leg.start.is_tipped or leg.end.is_tipped
            applies = hold and hold.max_tilt and leg.end.hold and not tipped
            return leg.start.held if applies and leg not in self._tilting else None

        for index, group in groupby(legs, upright_object):
            if index is not None:
                own, name = list(group), self.scene.names[index]
                hold = own[0].start.hold
                assert hold and hold.max_tilt
                # The tilts about x and y are bounded separately, so each gets 1/√2 of the whole.
                each = f"{numbers(np.degrees(hold.max_tilt) / np.sqrt(2), 3)} deg"
                term = {"target": orientation(hold.taken_at[:3, :3]), "tolerance": but(each, 2)}
                terms = {self.components(f"{name}_rot", "orientation", name): term}
                self.viapoint(
                    own[0].step, "upright", self.time(own[0].begin, own[-1].arrive), terms
                )


def hint(q: Array) -> Tree:
    """A weak term that tells the solver which configuration to start from."""
    return {"q": {"target": numbers(q, 3), "precision": PRECISIONS.hint}}


def _gripper(action: str, opening: float) -> Any:
    if action == "close" or np.isinf(opening):
        return action
    return {"open": numbers(opening)} | ({"action": action} if action != "open" else {})
