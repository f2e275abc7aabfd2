"""`pick`: approach an object, close the hand on it, and lift it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slscli.arrays import Array
from slscli.collision.margins import KEYFRAME
from slscli.collision.pairing import is_flat
from slscli.compiler.sequence.grasps import given_grasp, grasp_rounds
from slscli.compiler.sequence.grasps.base import Grasp, GraspRequest, NoGrasp
from slscli.compiler.sequence.keyframe import Hold, Keyframe, Route, Stuck
from slscli.compiler.sequence.notation import Tree, axis_along, but, numbers, orientation, point_in
from slscli.compiler.sequence.options import APPROACH, PRECISIONS, SEARCH
from slscli.compiler.sequence.schedule import Leg
from slscli.compiler.sequence.script import Script, hint
from slscli.compiler.sequence.steps.approach import above, way_out, with_room_for_fingers
from slscli.compiler.sequence.steps.base import HandState, Step, object_to_grip
from slscli.compiler.sequence.steps.grasp_search import Ways, best_route
from slscli.compiler.sequence.steps.gripper import take
from slscli.compiler.sequence.workspace import Workspace
from slscli.compiler.values import rotation
from slscli.errors import quoted
from slscli.geometry.rotations import from_rotation_vector, placement, rotation_vector
from slscli.model import supports
from slscli.model.robot import Robot
from slscli.model.scene import Scene
from slscli.spec import sequence as spec
from slscli.spec.text.document import Diagnostic, Location


@dataclass(frozen=True, eq=False, kw_only=True)
class Pick(Step):
    verb = "pick"
    keys = frozenset({"from", "grasps", "upright", "speed"})

    object: int
    side: str | None = None  # "above" or "side"
    grasps: tuple[Array, ...] = ()  # the user's poses of the tip, in the object's frame
    max_tilt: float | None = None
    lifts: bool = True
    is_guided: bool = False  # whether something outside the scene bears the object
    exact: bool = False  # whether the hand must close just where the grasp was planned

    @classmethod
    def read(cls, given: spec.Step, robot: Robot, scene: Scene, location: Location) -> Step:
        index = object_to_grip(given.pick or "", robot, scene, location / "pick")
        if given.grasps is not None and (given.side or not given.grasps):
            raise (location / "grasps").diagnostic("list at least one grasp, and remove `from`")
        if given.upright is not None and not 0 < given.upright < np.pi / 2:
            raise (location / "upright").diagnostic(
                f"this is {given.upright:g} rad. Give an angle from 0 to 90°, such as `5 deg`"
            )
        grasps = tuple(
            placement(grasp.position, rotation(grasp.orientation, location / "grasps" / i))
            for i, grasp in enumerate(given.grasps or ())
        )
        return cls(
            location=location, object=index, side=given.side, grasps=grasps, max_tilt=given.upright
        )

    def in_turn(self, hand: HandState) -> list[Step]:
        return take(self, hand)

    @property
    def meets(self) -> int:
        return self.object

    def keyframes(self, space: Workspace, before: Keyframe) -> list[Keyframe]:
        return self.route(space, before, ())[0]

    def route(self, space: Workspace, before: Keyframe, later: Sequence[Step]) -> Route:
        """The grasp is chosen together with every step until the hand opens."""
        self.require_known(space, before, self.object)
        before = space.as_found_by(self.name, before)
        last = next((i for i, step in enumerate(later) if step.releases), len(later))
        steps, supported = [self, *later[: last + 1]], self._is_supported(space, before.poses)
        pick = replace(self, exact=any(step.needs_exact_grasp for step in steps))

        def search(lifts: bool) -> Route:
            rounds = replace(pick, lifts=lifts, is_guided=not (lifts or supported))._rounds(
                space, before, supported
            )
            return best_route(space, steps, before, rounds, in_order=bool(self.grasps))

        if later and later[0].starts_at_the_grasp(supported):
            try:
                return search(lifts=False)
            except Diagnostic:
                if not supported:  # it may be fixed to something, as a handle is
                    raise
        return search(lifts=True)

    def _is_supported(self, space: Workspace, poses: Array) -> bool:
        """Whether the object stands on another of the scene. Raises if it cannot be taken."""
        objects, location = space.scene.objects, self.location / "pick"
        name = quoted(objects[self.object].name)
        foot = supports.bottom(objects[self.object].shape, poses[self.object])
        for i, other in enumerate(objects):
            if other.solid and supports.bottom(other.shape, poses[i]) > foot + 1e-6:
                under, gap = supports.highest_under(objects, poses, i) or (None, 0.0)
                if under == self.object and abs(gap) <= supports.RESTING:
                    raise location.diagnostic(
                        f"{quoted(other.name)} stands on {name}. Move it first"
                    )
        why = supports.why_it_falls(objects, poses, self.object)
        if why and space.crowding(self.object, poses):
            raise location.diagnostic(f"{name} does not stand: {why}")
        return not why

    def _rounds(self, space: Workspace, before: Keyframe, supported: bool) -> Iterator[Ways]:
        """The ways to pick, in rounds. The likeliest round comes first."""
        ik, obj, pose = space.ik, space.scene.objects[self.object], before.poses[self.object]
        flat = is_flat(space.robot, obj.shape, space.clearance)
        hover = APPROACH.hover if flat else float(KEYFRAME.kept(space.clearance))
        middle = supports.middle(obj.shape, pose)
        aims = self.side, ik.bearing(middle), hover, APPROACH.tall * ik.size
        request = GraspRequest(space.gripper, obj.shape, pose, *aims, supported)
        few, many = (ik.seeds(before.q, middle, n) for n in (0, SEARCH.grasp_seeds))
        rounds: list[list[Grasp]] = []
        try:
            if given := [given_grasp(request, tip) for tip in self.grasps]:
                yield from (self._ways(space, before, [grasp], many) for grasp in given)
                return
            for grasps in grasp_rounds(request):
                rounds.append(grasps)
                yield self._ways(space, before, grasps, few)
        except NoGrasp as reason:
            raise (self.location / "pick").diagnostic(f"{quoted(obj.name)} {reason}") from None
        for grasps in rounds if space.is_last_resort else rounds[:2] + rounds[2:][-1:]:
            yield self._ways(space, before, grasps, many[len(few) :])

    def _ways(self, space: Workspace, before: Keyframe, grasps: list[Grasp], seeds: Array) -> Ways:
        """The keyframes for each grasp that the arm reaches, the nearest first."""
        pose, rejected = before.poses[self.object], space.rejected.get(self.name, ())
        grasps = [g for g in grasps if not any(_is_like(g.pose, pose @ old) for old in rejected)]
        if not grasps:
            yield Stuck("no plan was found with it")
            return
        if self.exact:
            grasps = [replace(grasp, slide=None, spins=False) for grasp in grasps]
        grasps = [grasp for grasp in grasps for _ in seeds]
        tips = np.array([g.pose @ np.linalg.inv(space.gripper.frame(g.width)) for g in grasps])
        found = space.ik.solve(np.resize(seeds, (len(tips), seeds.shape[1])), tips)
        costs = np.array([SEARCH.tight_cost * grasp.tightness for grasp in grasps])
        reached, askew = found.within(5e-4, 1.0), np.full(len(grasps), np.nan)
        if len(before.q) < 6:  # such an arm cannot always turn its hand about the vertical
            for i in np.flatnonzero(~reached & found.within(5e-4, 180.0)).tolist():
                askew[i], grasps[i] = _yawed(grasps[i], tips[i], space.ik.tips(found.q[i])[0])
            reached |= askew <= APPROACH.askew
        if not (order := space.ranked(found.q, reached, before.q, costs)):
            yield Stuck("it is out of reach")
            if np.isfinite(askew).any():
                yield Stuck(
                    f"it is turned by {np.degrees(np.nanmin(askew)):.0f}° from the jaws, and an "
                    f"arm with {len(before.q)} joints cannot turn its hand to match",
                    1,
                )
        for i in order:
            hold = Hold(self.object, pose, grasps[i], self.max_tilt, self.is_guided)
            grip = replace(space.at(before, "", found.q[i]), hold=hold)
            try:
                attempt = partial(self._keyframes_of, space, before, grip)
                yield with_room_for_fingers(space, grasps[i].width, attempt)
            except Stuck as stuck:
                yield stuck

    def _keyframes_of(
        self, space: Workspace, before: Keyframe, grip: Keyframe, opening: float
    ) -> list[Keyframe]:
        grip = space.require_clear(replace(grip, opening=opening), self.object, 0.0)
        keyframes = [*way_out(space, grip, "approach")[::-1], grip]
        if opening != before.opening:  # the fingers move first, while the arm is still at rest
            keyframes.insert(0, replace(before.stayed(), role="fingers", opening=opening))
        if opening > before.opening:
            space.require_clear(keyframes[0], where="as the fingers open before the approach, ")
        return [*keyframes, above(space, grip, "lift")] if self.lifts else keyframes

    def legs(self, space: Workspace, before: Keyframe, keyframes: list[Keyframe]) -> list[Leg]:
        if keyframes[0].role != "fingers":
            return super().legs(space, before, keyframes)
        fingers = Leg(self, before, keyframes[0], 0.0, space.gripper.time)
        return [fingers, *super().legs(space, keyframes[0], keyframes[1:])]

    def rest_time(self, space: Workspace) -> float:
        return space.gripper.time

    def emit(self, script: Script, legs: list[Leg]) -> None:
        """The grasp is written in the object's frame, so it follows a new pose of the object."""
        count = next(i for i, leg in enumerate(legs) if not leg.end.role)
        leg, tolerances = legs[count], script.tolerances
        assert leg.end.hold and leg.end.hold.grasp
        grasp, pose = leg.end.hold.grasp, leg.end.poses[self.object]
        name, anchor = script.scene.names[self.object], point_in(pose, grasp.anchor)
        spin = axis_along(pose[2, :3]) if grasp.spins else None
        slide = axis_along(grasp.slide[0] @ pose[:3, :3]) if grasp.slide else None
        facing = script.tip_component("orientation", self.object)

        def aim(stem: str, tip: Array, key: str, near: str, turned: str, free: str) -> Tree:
            point = point_in(tip, grasp.anchor)
            at = script.components(f"{stem}_in_{name}", "position", "tip", point, name)
            target = orientation(pose[:3, :3].T @ tip[:3, :3])
            return {
                at: {"target": numbers(anchor), key: but(near, slide, free)},
                facing: {"target": target, key: but(turned, spin, free)},
            }

        for way in legs[:count]:
            if way.end.role == "fingers":
                script.set_opening(way)
                continue
            stem = "ahead" if way.end.role == "approach" else way.end.role
            weights = PRECISIONS.waypoint, PRECISIONS.facing
            script.waypoint(way, aim(stem, way.end.tip, "precision", *weights, "0"))
        terms = aim("grip", leg.end.tip, "tolerance", tolerances.position, tolerances.angle, "free")
        if grasp.slide and slide is not None:
            direction, *room = grasp.slide
            ends = anchor[slide] + (direction @ pose[:3, slide]) * np.array(room)
            lowest, highest = numbers(np.sort(ends))
            pull = PRECISIONS.vertical_slide if abs(direction[2]) > 0.7 else PRECISIONS.level_slide
            precision = numbers(pull / np.abs(room).min(), -1)
            along = {"target": numbers(anchor[slide]), "precision": precision}
            terms[f"{next(iter(terms))}.{'xyz'[slide]}"] = along | {"min": lowest, "max": highest}
        script.use_gripper(leg, "close", terms | hint(leg.end.q))
        for lift in legs[count + 1 :]:
            lifted = script.waypoint(lift, {})
            script.correlation(self, lifted, self.name, lifted, script.shift(leg.end, lift.end))
        script.grip = self.name, point_in(leg.end.tip, grasp.anchor)


def _yawed(grasp: Grasp, wanted: Array, reached: Array) -> tuple[float, Grasp]:
    """The angle between the jaws and the object's faces, and the grasp as the tip has reached it.

    The angle is NaN if the two poses of the tip differ by more than a turn about the vertical.
    """
    turn = rotation_vector(reached[:3, :3] @ wanted[:3, :3].T)
    is_vertical = abs(grasp.pose[2, 2]) > supports.LEVEL
    if np.linalg.norm(turn[:2]) > np.radians(1.0) or not is_vertical:
        return np.nan, grasp
    pose = placement(grasp.pose[:3, 3], from_rotation_vector(turn) @ grasp.pose[:3, :3])
    return 0.0 if grasp.spins or grasp.any_roll else abs(turn[2]), replace(grasp, pose=pose)


def _is_like(pose: Array, other: Array) -> bool:
    turn = rotation_vector(pose[:3, :3] @ other[:3, :3].T)
    return bool(np.linalg.norm(turn) < SEARCH.same_grasp)
