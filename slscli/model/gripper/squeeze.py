"""What two flat pads meet as they close on a mesh."""

from typing import NamedTuple

import numpy as np

from slscli.arrays import Array
from slscli.geometry.shapes import Shape
from slscli.geometry.surfaces import Mesh
from slscli.model.gripper.parallel import Gripper

_CONTACT = 3e-4  # m by which a pad gives, so that it touches more than one point
_TURNS = np.linspace(-0.3, 0.3, 31)  # rad
_HEADINGS = np.linspace(0, np.pi, 12, endpoint=False)  # rad, in the pads' plane
_THINNEST = 0.004  # m: a thinner wall is given this width, since a grip is no more exact
_FEWEST = 8  # samples between the pads that make a grasp


class Squeeze(NamedTuple):
    """In the grasp frame: x across the fingers, y along their closing, and z their approach."""

    low: float  # the y at which one pad stops
    high: float  # and the other
    entry: float  # m that the object reaches behind the grasp point
    contact: float  # the z of the contacts
    # rad between the closing direction and the line from one contact to the other, or the surface's
    # normal at a contact. Friction keeps the object still if both are small.
    offset: float
    slope: float
    turn: Array  # the rotation vector that would lay the pads flat on the object
    spread: float  # m across the contacts where they are narrowest: on a line, an object can pivot

    @property
    def width(self) -> float:
        return self.high - self.low


def squeeze(gripper: Gripper, points: Array, normals: Array) -> Squeeze | None:
    """For samples (N, 3) of a surface in the grasp frame, and the y (N,) of their normals.

    None if there is nothing between the open fingers.
    """
    x, y, z = points.T
    between = (np.abs(x) <= gripper.breadth / 2) & (np.abs(y) <= gripper.width / 2)
    between &= (z <= gripper.overhang) & (z >= -gripper.depth)
    if between.sum() < _FEWEST:
        return None
    points, normals, y = points[between], np.abs(normals[between]), y[between]
    relief = gripper.relief * (points[:, 2] < -gripper.overhang)
    lows, highs = y + relief, y - relief
    low, high = float(lows.min()), float(highs.max())
    if high <= low - _CONTACT:
        return None
    sides = lows < low + _CONTACT, highs > high - _CONTACT
    first, second = (points[side][:, ::2] for side in sides)
    begins, ends = np.maximum(first.min(0), second.min(0)), np.minimum(first.max(0), second.max(0))
    offset = np.arctan2(np.linalg.norm(np.maximum(begins - ends, 0)), high - low)
    slope = np.arccos(min(1.0, *(normals[side].max() for side in sides)))
    x, z = points[:, 0, None], points[:, 2, None]
    about_x, about_z = (
        _TURNS[((highs[:, None] + tilt).max(axis=0) - (lows[:, None] + tilt).min(axis=0)).argmin()]
        for tilt in (_TURNS * z, -_TURNS * x)
    )
    turn = np.array([about_x, 0.0, about_z])
    across = np.vstack([first, second]) @ [np.cos(_HEADINGS), np.sin(_HEADINGS)]
    entry, contact, spread = float(-z.min()), float(ends[1]), float(np.ptp(across, axis=0).min())
    return Squeeze(low, high, entry, contact, float(offset), float(slope), turn, spread)


def gripped_width(gripper: Gripper | None, shape: Shape, in_tip: Array) -> float:
    """The distance between the pads as they hold a shape at a pose (4, 4) in the tip frame."""
    if gripper and gripper.joints and isinstance(shape, Mesh):
        pose, (points, normals) = (
            np.linalg.solve(gripper.frame(gripper.width), in_tip),
            shape.samples,
        )
        if found := squeeze(gripper, points @ pose[:3, :3].T + pose[:3, 3], normals @ pose[1, :3]):
            return max(found.width, _THINNEST)
    return shape.width(gripper.closing @ in_tip[:3, :3] if gripper else in_tip[1, :3])
