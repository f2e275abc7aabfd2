"""Grasps with two fingers on a box, a cylinder or a sphere."""

from collections.abc import Iterator

import numpy as np

from slscli.arrays import Array
from slscli.compiler.sequence.grasps.base import (
    PLAY,
    Grasp,
    GraspRequest,
    require_fit,
    tightness_of,
)
from slscli.geometry.rotations import from_rpy, placement
from slscli.geometry.shapes import Shape
from slscli.model import supports
from slscli.model.gripper.parallel import Gripper

_PALM_GAP = 0.01  # m between an object and the palm
_LEAST_HOLD = 0.0015  # m of an object's side that the fingertips must reach
_EDGE = 0.015  # m that a grasp keeps from the end of an object
_LONGEST_SLIDE = 0.02  # m each way along a level object: further, its weight would twist it
_UP = np.array([0.0, 0.0, 1.0])
# Rounds of styles. A style is how steeply the hand comes down, in degrees; how far up the object
# it closes, as a share of its height; and how deep the object is in the hand, as a share too.
_ABOVE = [[(90, 1.0, 1.0)], [(90, 1.0, 0.5), (65, 1.0, 0.6)]]
_SIDE = [
    [(0, 0.6, 1.0), (0, 0.8, 1.0)],
    [(20, 0.65, 0.7), (45, 0.9, 0.6)],
    [(0, 0.9, 0.5), (20, 0.9, 0.5), (45, 0.9, 0.25), (0, 0.4, 1.0)],
]
# Through the centre of mass, for an object whose weight would twist it out of the other grasps.
_CENTRED = [(0, 0.5, 1.0), (20, 0.5, 1.0), (45, 0.5, 1.0), (45, 0.6, 1.0)]
# Rounds of rad by which a level hand may come askew, with one finger under the object.
_YAWS = [[0.0], [-0.4, 0.4]]


def primitive_grasps(request: GraspRequest) -> Iterator[list[Grasp]]:
    """A tilted object is taken as if the world tilted with it."""
    gripper, shape, side = request.gripper, request.shape, request.side
    pose = supports.levelled(shape, request.pose)
    tilt, headings = request.pose @ np.linalg.inv(pose), _headings(shape, pose, request.bearing)
    widths = [shape.width(np.cross(_UP, heading) @ pose[:3, :3]) for heading in headings]
    widths += [] if request.supported else [supports.height(shape, pose)]
    require_fit(gripper, min(widths), "as it stands")
    is_tall = supports.height(shape, pose) > request.tall
    first, second = (_SIDE, _ABOVE) if is_tall else (_ABOVE, _SIDE)
    mixed = [first[0], second[0], *first[1:], *second[1:]]
    rounds = {"above": _ABOVE, "side": _SIDE}.get(side or "", mixed) + [_CENTRED] * (
        side != "above"
    )
    for count, styles in enumerate(rounds):
        yield [
            grasp.moved(tilt)
            for style in styles
            for heading in headings
            for grasp in _grasps(gripper, shape, pose, heading, *style, request.hover)
        ]
        if not (count or request.supported or side == "above"):
            for yaws in _YAWS:
                ways = np.vstack([headings @ from_rpy(np.array([0, 0, yaw])) for yaw in yaws])
                level = (g for way in ways for g in _over_and_under(gripper, shape, pose, way))
                yield [grasp.moved(tilt) for grasp in level]


def _over_and_under(gripper: Gripper, shape: Shape, pose: Array, heading: Array) -> Iterator[Grasp]:
    """A level hand with one finger under the object, such as a drawer's handle."""
    width, length = (shape.width(way @ pose[:3, :3]) for way in (_UP, heading))
    entry = min(length / 2, max(gripper.depth - _PALM_GAP, gripper.depth / 2))
    point = pose[:3, 3] - (length / 2 - entry) * heading
    for y in (_UP, -_UP) if width <= gripper.width - PLAY else ():
        frame = placement(point, np.column_stack([np.cross(y, heading), y, heading]))
        yield Grasp(frame, width, point, entry, tightness=tightness_of(gripper, width))


def _headings(shape: Shape, pose: Array, bearing: float) -> Array:
    """The level directions (N, 3) in which the hand can come."""
    if supports.is_round(shape, pose):
        angles = bearing + np.arange(8) * np.pi / 4
    else:
        axis = 2 if shape.kind == "cylinder" else supports.level_axes(pose)[0]
        angles = np.arctan2(pose[1, axis], pose[0, axis]) + np.arange(4) * np.pi / 2
    return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


def _grasps(
    gripper: Gripper,
    shape: Shape,
    pose: Array,
    heading: Array,
    pitch: float,
    rise: float,
    depth: float,
    hover: float,
) -> Iterator[Grasp]:
    """The grasp of one style from one heading, with the hand either way up."""
    closing, centre = np.array([-heading[1], heading[0], 0.0]), pose[:3, 3]
    width, length, height = (shape.width(way @ pose[:3, :3]) for way in (closing, heading, _UP))
    if width > gripper.width - PLAY:
        return
    sine, cosine = np.sin(np.radians(pitch)), np.cos(np.radians(pitch)).round(12)
    deepest = depth * max(gripper.depth - _PALM_GAP, gripper.depth / 2)
    # A ball, or a cylinder that lies across the fingers, is held by its middle.
    curved = shape.kind == "sphere" or (
        shape.kind == "cylinder" and abs(heading @ pose[:3, 2]) > 0.5
    )
    z = min((rise - 0.5) * height, height / 2 - (deepest if pitch > 60 else _EDGE))
    z = max(z, 0.0) if not curved else max(height / 2 - gripper.depth + PLAY, 0.0)
    z = max(z, hover + gripper.overhang * sine + gripper.breadth / 2 * cosine - height / 2)
    if z - gripper.overhang * sine > height / 2 - _LEAST_HOLD:
        return
    # Fingers that do not reach the middle of a round object would squeeze it out.
    if curved and (z * sine > gripper.overhang - _LEAST_HOLD or z * cosine > gripper.breadth / 2):
        return
    approach, anchor = cosine * heading - sine * _UP, centre + z * _UP
    entry = min(length / 2 / max(cosine, 1e-9), (height / 2 - z) / max(sine, 1e-9))
    is_round = supports.is_round(shape, pose)
    deepest = max(deepest, gripper.depth - PLAY) if is_round else deepest
    point = anchor - max(entry - deepest, 0.0) * approach
    slide = None
    if pitch < 30 and not curved and height > 4 * _EDGE and z < height / 2 - 0.9 * _EDGE:
        slide = _UP, -0.25 * height - z, height / 2 - _EDGE / 2 - z
    elif pitch == 90 and not is_round and length > 3 * _EDGE:
        slide = heading, -(half := min(length / 2 - _EDGE, _LONGEST_SLIDE)), half
    anchor, tightness = anchor if is_round else point, tightness_of(gripper, width)
    for y in (closing,) if pitch == 90 else (closing, -closing):
        frame = placement(point, np.column_stack([np.cross(y, approach), y, approach]))
        yield Grasp(frame, width, anchor, min(entry, deepest), slide, is_round, tightness)
