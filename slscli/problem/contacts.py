"""Which bodies must stay apart, when, and by how much."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import coal
import numpy as np

from slscli.arrays import Array, Ints
from slscli.model.components import Position
from slscli.model.robot import Robot
from slscli.model.scene import Scene
from slscli.model.shapes import Shape
from slscli.problem.residuals import Recall
from slscli.problem.terms import Cost

SELF, SCENE, HELD = "clearance from itself", "clearance from the scene", "held object's clearance"
CLEARANCES = SELF, SCENE, HELD
_FIRM = 100.0  # 1/m: an axis with a tolerance of 1 cm or less


@dataclass(frozen=True, eq=False)
class Body:
    """A link, or an object for as long as it stays put or stays in the hand."""

    name: str
    joint: int
    first: int
    last: int
    hulls: list[Array]
    placement: Array | None = None  # of a link, in its joint
    shape: Shape | None = None
    object: int = -1

    @cached_property
    def solids(self) -> list[Any]:
        """Its shapes for coal."""
        if self.shape is None:
            return [_convex(hull) for hull in self.hulls]
        size = self.shape.size
        if self.shape.kind == "cylinder":
            return [coal.Cylinder(size[0] / 2, size[2])]
        return [coal.Box(*size) if self.shape.kind == "box" else coal.Sphere(size[0] / 2)]

    def distance(self, pose: Array, other: "Body", other_pose: Array) -> float:
        """Between the collision shapes at two poses; negative where they overlap."""
        here = coal.Transform3s(pose[:3, :3], pose[:3, 3])
        there = coal.Transform3s(other_pose[:3, :3], other_pose[:3, 3])
        return min(
            coal.distance(mine, here, theirs, there, _REQUEST, coal.DistanceResult())
            for mine in self.solids
            for theirs in other.solids
        )


_REQUEST = coal.DistanceRequest()


def _convex(corners: Array) -> Any:
    points = coal.StdVec_Vec3s()
    points.extend(list(corners))
    return coal.Convex.convexHull(points, False, "Qt")


@dataclass(frozen=True)
class Pair:
    kind: str  # SELF, SCENE or HELD
    a: int
    b: int
    first: int
    last: int
    clearance: float
    # An object touches its support, and the hand, where it is picked up and put down. So its
    # clearance tapers off as the tip nears the places that it has at these steps.
    touch_steps: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Contacts:
    robot: Robot
    scene: Scene
    bodies: tuple[Body, ...]
    pairs: tuple[Pair, ...]
    tip: Position
    # While an object is held: the tip's position at the grip, on the axes that the task left loose.
    recalls: tuple[Recall, ...] = ()

    @cached_property
    def indices(self) -> Ints:
        """Each pair's two bodies, (P, 2)."""
        return np.array([(pair.a, pair.b) for pair in self.pairs], dtype=np.int64)

    @cached_property
    def _schedule(self) -> tuple[Array, dict[tuple[int, ...], Ints]]:
        """Each pair's full clearance at each step, and the pairs that share their touch steps."""
        full = np.full((max(pair.last for pair in self.pairs) + 1, len(self.pairs)), np.nan)
        groups: dict[tuple[int, ...], list[int]] = {}
        for p, pair in enumerate(self.pairs):
            full[pair.first : pair.last + 1, p] = pair.clearance
            groups.setdefault(pair.touch_steps, []).append(p)
        return full, {steps: np.array(pairs) for steps, pairs in groups.items() if steps}

    @cached_property
    def _widest(self) -> float:
        return max(pair.clearance for pair in self.pairs)

    def placements(self, tip: Array) -> Array:
        """Each body's place in its joint, (B, 4, 4), for the tip's poses at the steps."""
        placements = self._link_placements.copy()
        previous = np.eye(4)
        for index, body in enumerate(self.bodies):
            if body.shape:  # an object's stages follow each other, and alternate with the hand
                if index == 0 or self.bodies[index - 1].object != body.object:
                    previous = self.scene.objects[body.object].pose
                if body.first:
                    hand = tip[min(body.first, len(tip)) - 1] @ self._tip_inverse
                    previous = np.linalg.solve(hand, previous) if body.joint else hand @ previous
                placements[index] = previous
        return placements

    @cached_property
    def _link_placements(self) -> Array:
        return np.array([np.eye(4) if b.placement is None else b.placement for b in self.bodies])

    @cached_property
    def _tip_inverse(self) -> Array:
        return np.linalg.inv(self.robot.tip.placement)

    def required(self, tip: Array, touch: float, slope: float) -> Array:
        """The distance (N, P) that each pair must keep, and NaN while the pair does not exist.

        Near its touch steps a pair may overlap by `touch`, less `slope` times the tip's distance.
        """
        full, groups = self._schedule
        required = full[: len(tip)].copy()
        for steps, pairs in groups.items():
            if steps[0] < len(tip):
                taper = slope * np.linalg.norm(away_from(tip, steps), axis=1) - touch
                near = np.flatnonzero(taper < self._widest)[:, None]
                required[near, pairs] = np.minimum(required[near, pairs], taper[near])
        return required

    def label(self, pair: Pair) -> str:
        return f"{self.bodies[pair.a].name} and {self.bodies[pair.b].name}"


def away_from(tip: Array, steps: tuple[int, ...]) -> Array:
    """The tip's offsets (N, 3) from the nearest of the places that it has at `steps`."""
    points = tip[:, :3, 3]
    offsets = points[:, None] - points[[step for step in steps if step < len(tip)]]
    return offsets[np.arange(len(tip)), (offsets**2).sum(axis=2).argmin(axis=1)]


def find_contacts(
    robot: Robot, scene: Scene, clearance: float, start: Array, steps: int, costs: Sequence[Cost]
) -> Contacts:
    links = [
        Body(name, robot.frames[name].joint, 0, steps, hulls, robot.frames[name].placement)
        for name, hulls in robot.hulls.items()
    ]
    bodies = (*links, *_object_bodies(robot, scene, steps))
    data, _ = robot.placed(start[: len(robot.joints)])
    poses = [placement.homogeneous for placement in data.oMi]
    pairs = []
    for (i, a), (j, b) in itertools.combinations(enumerate(bodies), 2):
        first, last = max(a.first, b.first), min(a.last, b.last)
        between = len(joints_between(robot, a.joint, b.joint))
        if first > last or not between:
            continue
        if a.placement is not None and b.placement is not None:
            if between == 1 or frozenset((a.name, b.name)) in robot.touching:
                continue
            # Links that two joints connect are built close together, so they need only not touch.
            placed = poses[a.joint] @ a.placement, b, poses[b.joint] @ b.placement
            if between > 2 or a.distance(*placed) > 1e-3:
                pairs.append(Pair(SELF, i, j, first, last, clearance * (between > 2)))
            continue
        pair = Pair(SCENE, i, j, first, last, clearance)
        if held := next((body for body in (a, b) if body.shape and body.joint), None):
            pair = replace(pair, kind=HELD, touch_steps=_touch_steps(scene, held.object))
            pair = replace(pair, a=j, b=i) if a.shape and held is b else pair
        elif not len(joints_between(robot, a.joint, robot.tip.joint)):
            pair = _for_the_hand(pair, robot, scene, b)
        pairs.append(pair)
    known = (cost.residual.component for cost in costs)
    tip = next((c for c in known if isinstance(c, Position) and c.frame.is_at(robot.tip)), None)
    tip = tip or Position(robot, robot.tip)
    return Contacts(
        robot, scene, bodies, tuple(pairs), tip, _grip_recall(tip, bodies, steps, costs)
    )


def _grip_recall(
    tip: Position, bodies: Sequence[Body], steps: int, costs: Sequence[Cost]
) -> tuple[Recall, ...]:
    """Gripping an object higher up makes it hang lower, so its clearance depends on the past."""
    closes, loose = np.full(steps + 1, -1), np.zeros(3, dtype=bool)
    for body in bodies:
        if body.shape and body.joint and body.first > 1:
            closes[body.first : body.last + 1], firm = body.first - 1, np.zeros(3, dtype=bool)
            for cost in costs:
                if cost.residual.component is tip and body.first - 1 in cost.residual.steps:
                    firm[cost.residual.axes] |= np.linalg.norm(cost.root, axis=0) >= _FIRM
            loose |= ~firm
    return (Recall(tip, np.eye(3)[loose], np.maximum(closes, 0), closes),) if loose.any() else ()


def joints_between(robot: Robot, a: int, b: int) -> Ints:
    """The moving joints on the way from one joint's link to another's."""
    joints = np.setxor1d(robot.tree.chain(a), robot.tree.chain(b), assume_unique=True)
    return joints[robot.tree.driver[joints] >= 0]


def _touch_steps(scene: Scene, index: int) -> tuple[int, ...]:
    grips = [grip for grip in scene.grips if grip.object == index]
    return tuple(step for grip in grips for step in (grip.close, grip.open) if step is not None)


def _for_the_hand(pair: Pair, robot: Robot, scene: Scene, thing: Body) -> Pair:
    """Open fingers pass an object that they grip as closely as its width makes them."""
    steps = _touch_steps(scene, thing.object)
    if steps and robot.gripper and thing.shape:
        widths = thing.shape.size[thing.shape.size < robot.gripper.width]
        gap = (robot.gripper.width - widths.max(initial=0.0)) / 2
        pair = replace(pair, clearance=min(pair.clearance, gap / 4))
    return replace(pair, touch_steps=steps)


def _object_bodies(robot: Robot, scene: Scene, steps: int) -> list[Body]:
    bodies = []
    for index, thing in enumerate(scene.objects):
        if thing.solid:
            ends = [-1, *_touch_steps(scene, index), steps]
            hulls = [thing.shape.corners()]
            for stage, (before, last) in enumerate(itertools.pairwise(ends)):
                joint = robot.tip.joint if stage % 2 else 0
                if before < last:
                    body = Body(
                        thing.name, joint, before + 1, last, hulls, None, thing.shape, index
                    )
                    bodies.append(body)
    return bodies
