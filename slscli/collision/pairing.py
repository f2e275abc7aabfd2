"""Which bodies of a robot and a scene are paired, and where a pair may come close or touch."""

import itertools

import numpy as np

from slscli.arrays import Array
from slscli.collision.bodies import (
    Body,
    Role,
    joints_between,
    link_bodies,
    object_bodies,
    stands_on,
    with_finger_stages,
)
from slscli.collision.margins import NARROW_CLEARANCE
from slscli.collision.pairs import HELD, PURCHASE, SCENE, SELF, CollisionModel, Pair
from slscli.geometry.shapes import Shape
from slscli.model.robot import Robot
from slscli.model.scene import Scene

_MESH_GAP = 0.004  # m beside an open finger, which a mesh's size does not tell


def build_collision_model(
    robot: Robot, scene: Scene, clearance: float, start: Array, steps: int
) -> CollisionModel:
    """For a motion of `steps` steps from the state `start`."""
    links = with_finger_stages(link_bodies(robot, steps), robot, scene)
    bodies = (*links, *object_bodies(robot, scene, steps))
    data, _ = robot.forward_kinematics(start[: len(robot.joints)])
    poses = [
        data.oMi[body.joint].homogeneous @ body.placement
        if body.is_link
        else scene.objects[body.object].pose
        for body in bodies
    ]
    pairs = []
    for (i, a), (j, b) in itertools.combinations(enumerate(bodies), 2):
        first, last = max(a.first, b.first), min(a.last, b.last)
        if first > last or not (between := len(joints_between(robot, a.joint, b.joint))):
            continue
        if b.is_link and (between == 1 or frozenset((a.name, b.name)) in robot.touching):
            continue
        gap = np.inf if first else a.distance(poses[i], b, poses[j])
        pair = Pair(SCENE, i, j, first, last, clearance)
        if b.is_link:
            # Links that two joints connect are built close together, so they need only not touch.
            if between == 2 and gap <= 1e-3:
                continue
            pair = pair._replace(kind=SELF, clearance=clearance * (between > 2))
        elif held := next((body for body in (a, b) if body.role is Role.HELD), None):
            pair = pair._replace(kind=HELD, touch_steps=_own_grips(scene, held))
            pair = pair._replace(a=j, b=i) if not a.is_link and held is b else pair
        elif (
            gap < clearance and last == steps and stands_on(robot, a.joint, scene.objects[b.object])
        ):
            continue
        elif not len(joints_between(robot, a.joint, robot.tip.joint)):
            pair = _for_the_hand(pair, robot, scene, a, b)
        pair = pair._replace(start_gap=gap) if 0 < gap < pair.clearance else pair
        if pair.kind == HELD or not len(joints_between(robot, a.joint, robot.tip.joint)):
            pair = _with_contacts(pair, scene, bodies[pair.b])
        pairs.append(_with_touching(pair, scene, {a.name, b.name}, steps))
    return CollisionModel(robot, scene, bodies, tuple(pairs))


def is_flat(robot: Robot, shape: Shape, clearance: float) -> bool:
    """Whether fingers that hold the shape may be unable to keep the clearance from what it lies on.

    A mesh may be tall, and still be held by a low part.
    """
    height = 0.0 if shape.is_surface else shape.size.min()
    return bool(robot.gripper and height < robot.gripper.overhang + clearance + PURCHASE)


def _own_grips(scene: Scene, body: Body) -> tuple[int, ...]:
    """The steps at which the hand closes or opens to begin and to end this body."""
    return tuple(s for s in scene.grip_steps(body.object) if s in (body.first - 1, body.last))


def _for_the_hand(pair: Pair, robot: Robot, scene: Scene, link: Body, obj: Body) -> Pair:
    """Open fingers pass an object that they grip as closely as its width makes them."""
    steps = _own_grips(scene, obj)
    low = [
        step
        for step, _, other in scene.gripper_events()
        if obj.first <= step <= obj.last
        if other.solid and other.name != obj.name and is_flat(robot, other.shape, pair.clearance)
    ]
    if link.opening < np.inf:
        pair = pair._replace(clearance=min(pair.clearance, NARROW_CLEARANCE))
    if steps and robot.gripper:
        opening = min(robot.gripper.width, link.opening)
        widths = obj.shape.size[obj.shape.size < opening]
        gap = (opening - widths.max(initial=0.0)) / 2
        gap = min(gap, _MESH_GAP) if obj.shape.is_surface else gap
        pair = pair._replace(clearance=min(pair.clearance, gap / 4))
    return pair._replace(touch_steps=steps, low_steps=tuple(low))


def _with_touching(pair: Pair, scene: Scene, names: set[str], steps: int) -> Pair:
    """The clearance tapers off towards the ends of a window too."""
    windows = tuple((t.first, t.last) for t in scene.touching if t.names == names)
    if pair.kind == SELF or not windows:
        return pair
    ends = {end for window in windows for end in window} - {0, steps}
    return pair._replace(touching=windows, touch_steps=tuple(sorted({*pair.touch_steps, *ends})))


def _with_contacts(pair: Pair, scene: Scene, other: Body) -> Pair:
    """For the hand, or what it holds. The clearance returns as it leaves the end of a contact."""
    own = (c for c in scene.contacts if c.object == other.object and other.role is Role.OBJECT)
    if not (felt := tuple((contact.first, contact.last) for contact in own)):
        return pair
    ends = {*pair.touch_steps, *(last for _, last in felt)}
    return pair._replace(felt=felt, touch_steps=tuple(sorted(ends)))
