"""A hand with two opposed jaws: where it holds an object, and how its fingers then stand."""

from dataclasses import dataclass

import numpy as np

from slscli.arrays import Array
from slscli.geometry.rotations import placement


@dataclass(frozen=True, eq=False)
class Gripper:
    """Plans treat it as locked open. Its tables have a row for each of K widths, the open last.

    The grasp frame has z along the approach, from the palm to the fingertips, and y along the
    closing. Its origin is the grasp point: midway between the pads, when they hold an object.
    """

    joints: tuple[int, ...]  # those of the tree that move the fingers
    widths: Array  # (K,) m between the pads, rising
    stances: Array  # (K, joints) their positions
    points: Array  # (K, 3) the grasp point, in the tip frame
    axes: Array  # (3, 3) the grasp frame's, as columns in the tip frame
    depth: float  # m that an object may reach behind the grasp point, before it meets the hand
    overhang: float  # m that the fingertips reach beyond the grasp point, at most
    breadth: float  # m of the fingertips along x
    time: float = 1.0  # s to close or open
    force: float = 40.0  # N
    relief: float = 0.0  # m by which the fingers stand back behind their pads, clear of a mug's lip

    @property
    def width(self) -> float:
        """Between the open fingers: the widest object that fits."""
        return float(self.widths[-1])

    @property
    def closing(self) -> Array:
        """The direction in which the jaws close, in the tip frame."""
        return self.axes[:, 1]

    def frame(self, width: float) -> Array:
        """The grasp frame (4, 4) in the tip frame, for an object this wide."""
        return placement(self._at(width, self.points), self.axes)

    def sidestep(self, width: float, opening: float = np.inf) -> float:
        """How far along the grasp frame's y the middle of the open jaws is from the grasp point.

        It is zero if both jaws move. A fixed jaw must pass the object at a distance, and then
        step up to it, or the other jaw would push the object across.
        """
        middle, grasp_point = (self._at(apart, self.points) for apart in (opening, width))
        return float((middle - grasp_point) @ self.closing)

    def stance(self, width: float) -> Array:
        """The positions of `joints` that hold an object this wide."""
        return self._at(width, self.stances)

    def _at(self, width: float, table: Array) -> Array:
        return np.array([np.interp(width, self.widths, column) for column in table.T])
