"""`place`: lower the held object on a support, open the hand, and retreat."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from slscli.arrays import Array
from slscli.compiler.sequence.keyframe import Keyframe, Stuck
from slscli.compiler.sequence.notation import Tree, but, numbers, orientation
from slscli.compiler.sequence.options import PRECISIONS, SEARCH
from slscli.compiler.sequence.schedule import Leg
from slscli.compiler.sequence.script import Script, hint
from slscli.compiler.sequence.steps.approach import (
    above,
    held_width,
    way_out,
    with_room_for_fingers,
)
from slscli.compiler.sequence.steps.base import HandState, Step, object_to_grip, solid_object
from slscli.compiler.sequence.steps.gripper import let_go
from slscli.compiler.sequence.steps.touch import GuardedMove, shifted, still
from slscli.compiler.sequence.workspace import Workspace
from slscli.compiler.values import rotation
from slscli.errors import quoted
from slscli.geometry.rotations import from_rpy, placement
from slscli.model import supports
from slscli.model.robot import Robot
from slscli.model.scene import TABLE, Scene
from slscli.model.stability import contacts_under, topples
from slscli.spec import sequence as spec
from slscli.spec.fields import is_switch, parse_switch
from slscli.spec.text.document import Location


@dataclass(frozen=True, eq=False, kw_only=True)
class Place(Step):
    verb, releases = "place", True
    keys = frozenset({"on", "at", "orientation", "speed", "touch", "within", "force"})

    object: int
    support: int
    at: Array | None = None
    rotation: Array | None = None  # of the object, in the world
    guarded_move: GuardedMove | None = None  # if it feels for the support

    @classmethod
    def read(cls, given: spec.Step, robot: Robot, scene: Scene, location: Location) -> Step:
        index = object_to_grip(given.place or "", robot, scene, location / "place")
        if given.on is None and TABLE not in scene.names:
            raise location.diagnostic(
                "there would be nothing under it. Add a `table`, or name a support with `on`"
            )
        support = solid_object(given.on or TABLE, scene, location / "on")
        if support == index:
            raise (location / "on").diagnostic("an object cannot be placed on itself")
        turned = given.orientation and rotation(given.orientation, location / "orientation")
        step = cls(location=location, object=index, support=support, at=given.at, rotation=turned)
        if not is_switch(given.touch or "false"):
            raise (location / "touch").diagnostic("in a `place`, this must be true or false")
        if parse_switch(given.touch or "false"):
            return replace(step, guarded_move=GuardedMove.read(given, support, location))
        if given.within or given.force:
            raise location.diagnostic("`within` and `force` need `touch: true`")
        return step

    @property
    def makes_contact(self) -> bool:
        return self.guarded_move is not None

    def in_turn(self, hand: HandState) -> list[Step]:
        return let_go(self, hand)

    @property
    def meets(self) -> int:
        return self.support

    def meeting_point(self, scene: Scene) -> Array | None:
        shape, pose = scene.objects[self.support].shape, scene.objects[self.support].pose
        at = np.zeros(2) if self.at is None else self.at
        spot = pose[:2, 3] + pose[:2, supports.level_axes(pose)] @ at
        return spot if supports.is_over(spot, shape, pose) else None

    def keyframes(self, space: Workspace, before: Keyframe) -> list[Keyframe]:
        self.require_known(space, before, self.support)
        ik, stuck = space.ik, Stuck("it is out of reach")
        goals, costs = self._goals(space, before)
        room = self._with_room(space, goals, before.poses)
        in_hand = np.linalg.solve(before.tip, before.poses[self.object])
        seeds = ik.seeds(before.q, goals[0, :3, 3], SEARCH.grasp_seeds * space.is_last_resort)
        goals, costs = goals[room].repeat(len(seeds), axis=0), costs[room].repeat(len(seeds))
        found = ik.solve(np.resize(seeds, (len(goals), seeds.shape[1])), goals, in_hand)
        reached = found.within(5e-4, 0.2)
        if self.rotation is None and (len(before.q) < 6 or not reached.any()):
            turned = ik.solve(found.q, goals, in_hand, axes=2)  # whichever yaw the arm can reach
            costs = costs + SEARCH.untidy_cost * ~reached
            found.q[~reached], reached = turned.q[~reached], reached | turned.within(5e-4, 0.2)
        for i in space.ranked(found.q, reached, before.q, costs):
            try:
                attempt = partial(self._keyframes_of, space, space.at(before, "", found.q[i]))
                return with_room_for_fingers(space, held_width(space, before), attempt)
            except Stuck as failure:
                stuck = stuck.or_nearer(failure)
        raise stuck

    def _keyframes_of(self, space: Workspace, down: Keyframe, opening: float) -> list[Keyframe]:
        down = space.require_clear(replace(down, opening=opening), self.object, 0.0)
        return [*self._way_down(space, down), down, *way_out(space, down, "retreat")]

    def _way_down(self, space: Workspace, down: Keyframe) -> list[Keyframe]:
        """Above the place, and with `touch` also where the search for the support begins."""
        over = above(space, down, "approach")
        if not self.guarded_move:
            return [over]
        self.guarded_move.check_far_end(space, down)
        if (spare := (over.tip - down.tip)[2, 3] - self.guarded_move.within) < -1e-3:
            raise Stuck(
                "the hand must begin its search `within` above the place, and has no room there. "
                "Lower `within`",
                2,
            )
        near = shifted(space.touching(self.support), over, np.array([0, 0, -spare]))
        return [over, replace(near, role="near")]

    def legs(self, space: Workspace, before: Keyframe, keyframes: list[Keyframe]) -> list[Leg]:
        legs = super().legs(space, before, keyframes)
        if self.guarded_move:
            legs[2].moving = self.guarded_move.seconds(legs[2].start, legs[2].end, self.speed)
        return legs

    def _with_room(self, space: Workspace, goals: Array, poses: Array) -> list[int]:
        """The goals at which the object fits and stands. If none does, no grasp would help."""
        shape = space.scene.objects[self.object].shape
        size = float(np.linalg.norm(shape.size))
        middles = (supports.middle(shape, goal) for goal in goals)
        if all(space.ik.is_beyond(middle, size) for middle in middles):
            raise self.location.diagnostic("the arm cannot do this: it is out of reach")
        there = np.repeat(poses[None], len(goals), axis=0)
        there[:, self.object] = goals
        whys = [space.crowding(self.object, scene) for scene in there]
        if all(whys):
            raise self.location.diagnostic(f"there is no room: {whys[0]}")
        room = [i for i, why in enumerate(whys) if not why]
        # The goals differ in their yaw, which matters only if that moves the centre of mass.
        centres = [tuple((goal[:3] @ [*shape.centre_of_mass, 1]).round(3)) for goal in goals]
        firsts = {centres[i]: i for i in reversed(room)}
        verdicts = {centre: self._toppling(space, there[i]) for centre, i in firsts.items()}
        falling = {i: verdicts[centres[i]] for i in room}
        if None not in falling.values():
            names = [quoted(space.scene.names[i or 0]) for i in (falling[room[0]], self.object)]
            what = f"{names[0]} would topple" + (
                f" under {names[1]}" if len(set(names)) > 1 else ""
            )
            raise self.location.diagnostic(
                f"{what}: the centre of mass would be too near the edge of its support, or beyond "
                "it. Put the object nearer to the middle of the stack"
            )
        return [i for i in room if falling[i] is None]

    def _toppling(self, space: Workspace, poses: Array) -> int | None:
        """The object that would tip, among this one and the movable ones that bear it."""
        objects, stack = space.scene.objects, [self.object]
        shape, pose = objects[self.support].shape, poses[self.support]
        own = objects[self.object].shape
        middle = supports.middle(own, poses[self.object])
        is_well_inside = not shape.is_surface and supports.is_over(middle, shape, pose, own.radius)
        if is_well_inside and self.support not in space.movable:
            return None
        under = {i: set(contacts_under(objects, poses, i)) for i in space.movable}
        for index in stack:  # which grows, until it has all that touch each other
            touching = (i for i in under if under[i] and (index in under[i] or i in under[index]))
            stack += [i for i in touching if i not in stack]
        return topples(objects, poses, stack)

    def _goals(self, space: Workspace, before: Keyframe) -> tuple[Array, Array]:
        """The poses (N, 4, 4) in which the object may be put down, and the cost of each."""
        assert before.hold
        shape, support = space.scene.objects[self.object].shape, space.scene.objects[self.support]
        standing, under = placement(None, self.rotation), before.poses[self.support]
        if self.rotation is None:
            standing = placement(None, supports.levelled(shape, before.hold.taken_at)[:3, :3])
        elif not supports.can_rest(shape, standing):
            raise (self.location / "orientation").diagnostic(
                "it would tip over. Give an `orientation` in which it stands or lies level"
            )
        elif shape.is_surface:  # a scan's faces are not quite along its axes
            standing = supports.levelled(shape, standing)
        yaws, costs = np.zeros(1), np.zeros(1)
        if self.rotation is None:
            square = 0.0  # a box keeps its yaw on the table, and is squared with another box
            if support.name != TABLE and support.shape.kind == "box":
                square = (_yaw(under) - _yaw(standing) + np.pi / 4) % (np.pi / 2) - np.pi / 4
            yaws = square + np.arange(12) * np.pi / 6
            askew = np.array([0, *[1, 1, 0.5] * 4][:12])  # a quarter turn is half as untidy
            costs = SEARCH.untidy_cost * askew * (not supports.is_round(shape, standing))
        spot, goals, why = self._spot(space, under), [], ""
        for yaw, cost in zip(yaws, costs, strict=True):
            turned = from_rpy(np.array([0, 0, yaw])) @ standing[:3, :3]
            try:
                goals += [
                    (p, cost) for p in supports.resting_poses(shape, turned, support, under, spot)
                ]
            except supports.NoSupport as reason:
                why = str(reason)
        if not goals:
            raise self.location.diagnostic(why)
        return np.array([pose for pose, _ in goals]), np.array([cost for _, cost in goals])

    def _spot(self, space: Workspace, pose: Array) -> Array:
        """Where in the world the object is to stand, on a support at `pose`."""
        support = space.scene.objects[self.support]
        try:
            spot = supports.spot(support, pose, self.at)
        except supports.NoSupport as why:
            is_level = self.at is not None and supports.can_bear(support.shape, pose)
            raise (self.location / ("at" if is_level else "on")).diagnostic(str(why)) from None
        if self.at is None and np.linalg.norm(spot - space.ik.base[:2]) < 0.1 * space.ik.size:
            raise self.location.diagnostic(
                f"the robot stands at the middle of {quoted(support.name)}. Say where, with `at`"
            )
        return spot

    def rest_time(self, space: Workspace) -> float:
        return space.gripper.time

    def emit(self, script: Script, legs: list[Leg]) -> None:
        """The place is written in the support's frame, so it follows a new pose of the support."""
        near = legs[1] if self.guarded_move else None
        over, leg, *ways_out = (each for each in legs if each is not near)
        self._emit_carry(script, over)
        obj, support = script.scene.objects[self.object], script.scene.names[self.support]
        frame: Any
        frame, suffix = (None, "") if support == TABLE else (support, f"_in_{support}")
        basis = np.eye(4) if frame is None else leg.end.poses[self.support]
        if near and self.guarded_move:
            name = script.viapoint(
                self, "near", script.time(near.arrive), hint(near.end.q) | still(script)
            )
            script.correlation(self, name, name, self.name, script.shift(near.end, leg.end))
            self.guarded_move.emit(script, leg)
        if frame is None and script.table_frame:
            frame, suffix = script.table_frame, "_on_table"
        pose, up = np.linalg.solve(basis, leg.end.poses[self.object]), supports.up_axis(basis)
        level, tolerances, own = supports.level_axes(basis), script.tolerances, script.components
        at = own(f"{obj.name}_pos{suffix}", "position", obj.name, obj.shape.centre, frame)
        turned = own(f"{obj.name}_rot{suffix}", "orientation", obj.name, None, frame)
        target, free = {"target": orientation(pose[:3, :3])}, up if self.rotation is None else None
        terms = {
            f"{at}.{''.join('xyz'[axis] for axis in level)}": {
                "target": numbers(supports.middle(obj.shape, pose)[level]),
                "tolerance": tolerances.position,
            },
            turned: target | {"tolerance": but(tolerances.angle, free)},
        }
        if free is not None and not supports.is_round(obj.shape, leg.end.poses[self.object]):
            terms[f"{turned}.{'xyz'[up]}"] = target | {"precision": PRECISIONS.preferred}
        approach = script.waypoint(over, {})
        gap = 0.0 if self.guarded_move else script.release_gap(leg)
        script.use_gripper(leg, "open", terms | hint(leg.end.q), in_the_air=gap > 0)
        script.correlation(self, approach, approach, self.name, script.shift(over.end, leg.end))

        # The hand opens as far above the support as it closed above the object's foot.
        gripped, point = script.grip
        height: Tree = {"of": own(f"grip_in_{obj.name}", "position", "tip", point, obj.name)}
        if numbers(pose[up, :3], 3) != numbers(np.eye(3)[up]):
            height["matrix"] = [numbers(pose[up, :3])]
        offset = numbers(pose[up, 3] + np.sign(basis[2, up]) * gap)
        height |= {"offset": offset, "tolerance": tolerances.height}
        hand = f"{own(f'grip{suffix}', 'position', 'tip', point, frame)}.{'xyz'[up]}"
        script.correlation(self, f"{self.name}_height", gripped, self.name, {hand: height})
        script.retreat(leg, ways_out)

    def _emit_carry(self, script: Script, over: Leg) -> None:
        """What goes straight from a lift to a place stays level, unless it is to be tipped."""
        start, end = over.start.poses[self.object], over.end.poses[self.object]
        if over.start.role == "lift" and start[2, :3] @ end[2, :3] > supports.LEVEL:
            name = script.scene.names[self.object]
            level = {"target": orientation(end[:3, :3]), "precision": but(PRECISIONS.level, 2, "0")}
            terms = {script.components(f"{name}_rot", "orientation", name): level}
            script.viapoint(self, "carry", script.time(over.begin, over.arrive), terms)


def _yaw(pose: Array) -> float:
    axis = supports.level_axes(pose)[-1]
    return float(np.arctan2(pose[1, axis], pose[0, axis]))
