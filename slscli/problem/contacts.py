"""Which bodies must stay apart, when, and by how much."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import coal
import numpy as np

from slscli.arrays import Array, Ints
from slscli.model.robot import Robot
from slscli.model.scene import Scene
from slscli.model.shapes import Shape

SELF, SCENE, HELD = "clearance from itself", "clearance from the scene", "held object's clearance"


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

    def placements(self, tip: Array) -> Array:
        """Each body's place in its joint, (B, 4, 4), for the tip's poses at the steps."""
        objects = self.scene.poses(tip)
        placements = np.empty((len(self.bodies), 4, 4))
        for placement, body in zip(placements, self.bodies, strict=True):
            step = min(body.first, len(tip) - 1)
            if body.placement is not None:
                placement[:] = body.placement
            elif body.joint:
                in_tip = np.linalg.solve(tip[step], objects[step, body.object])
                placement[:] = self.robot.tip.placement @ in_tip
            else:
                placement[:] = objects[step, body.object]
        return placements

    def required(self, tip: Array, touch: float, slope: float) -> Array:
        """The distance (N, P) that each pair must keep, and NaN while the pair does not exist.

        Near its touch steps a pair may overlap by `touch`, less `slope` times the tip's distance.
        """
        required = np.full((len(tip), len(self.pairs)), np.nan)
        points, tapers = tip[:, :3, 3], {}
        for steps in {pair.touch_steps for pair in self.pairs}:
            spots = points[[step for step in steps if step < len(tip)]]
            away = np.linalg.norm(points[:, None] - spots, axis=2).min(axis=1, initial=np.inf)
            tapers[steps] = slope * away - touch
        for column, pair in zip(required.T, self.pairs, strict=True):
            span = slice(pair.first, pair.last + 1)
            np.minimum(tapers[pair.touch_steps][span], pair.clearance, out=column[span])
        return required

    def label(self, pair: Pair) -> str:
        return f"{self.bodies[pair.a].name} and {self.bodies[pair.b].name}"


def find_contacts(robot: Robot, scene: Scene, clearance: float, start: Array, steps: int) -> Contacts:
    links = [
        Body(name, robot.frames[name].joint, 0, steps, hulls, robot.frames[name].placement)
        for name, hulls in robot.hulls.items()
    ]
    bodies = (*links, *_object_bodies(robot, scene, steps))
    poses = robot.tree.poses(start[None])[0]
    pairs = []
    for (i, a), (j, b) in itertools.combinations(enumerate(bodies), 2):
        first, last = max(a.first, b.first), min(a.last, b.last)
        between = len(joints_between(robot, a.joint, b.joint))
        if first > last or not between:
            continue
        if a.placement is not None and b.placement is not None:
            if between == 1 or frozenset((a.name, b.name)) in robot.touching:
                continue
            placed = poses[a.joint] @ a.placement, b, poses[b.joint] @ b.placement
            if between > 2 or a.distance(*placed) > clearance + 1e-3:  # else built that close
                pairs.append(Pair(SELF, i, j, first, last, clearance))
            continue
        pair = Pair(SCENE, i, j, first, last, clearance)
        if held := next((body for body in (a, b) if body.shape and body.joint), None):
            pair = replace(pair, kind=HELD, touch_steps=_touch_steps(scene, held.object))
            pair = replace(pair, a=j, b=i) if a.shape and held is b else pair
        elif not len(joints_between(robot, a.joint, robot.tip.joint)):
            pair = _for_the_hand(pair, robot, scene, b)
        pairs.append(pair)
    return Contacts(robot, scene, bodies, tuple(pairs))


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
                    body = Body(thing.name, joint, before + 1, last, hulls, None, thing.shape, index)
                    bodies.append(body)
    return bodies
