"""Set-points between the ticks of the controller, and a watchdog that stops the arm.

A `Servo` runs in the driver's own process, so it works even if the controller hangs or dies.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from slscli.arrays import Array
from slscli.model.limits import Limits, PositionServo
from slscli.motion.setpoints import TAKE_UP, StopTrajectory, between

PERIOD = 0.004  # s between the readings of an arm that follows its servo
STALL = 0.1  # s without a command after which the arm is stopped for good
_HISTORY = 300  # segments that are kept: more than a second of the shortest ticks
_MAX_STRETCH = 0.05  # rad that a set-point may be from the arm, which bounds the spring's torque
_RANGE_MARGIN = 5e-4  # rad that a set-point stays inside a joint's range


class Segment(NamedTuple):
    """One tick of motion, from (q, dq) to (next_q, next_dq), and the way to rest from there."""

    time: float
    length: float
    q: Array
    dq: Array
    next_q: Array
    next_dq: Array
    torque: Array  # feed-forward, without gravity: one row, or several in turn
    integral: Array  # added to the set-point, against friction and unknown loads
    offset: Array  # how far pushes had moved the motion by then
    weight: Any = 0.0  # the torques that hold up the object in the hand
    stop: StopTrajectory | None = None  # without one, the servo brakes in a straight line
    sag: Array | float = 0.0  # of a position servo under the arm's own weight

    def at(self, time: float) -> tuple[Array, Array, Array, Array]:
        """Position, velocity, torque and weight. Beyond its end, it is on its way to rest."""
        if self.stop and (beyond := time - self.time - self.length) > 0:
            return self.stop.at(beyond)
        s = min(max((time - self.time) / self.length, 0.0), 1.0)
        motion = between(self.q, self.dq, self.next_q, self.next_dq, self.length, s)
        rows = np.atleast_2d(self.torque)
        return *motion, rows[min(int(s * len(rows) + 1e-6), len(rows) - 1)], self.weight


class Servo:
    """Follows segments in turn. If no other comes in time, it follows the last one's stop."""

    def __init__(
        self,
        q: Array,
        limits: Limits,
        weight: Array | None = None,
        position_servo: PositionServo | None = None,
    ) -> None:
        """`q` is the first set-point, and `weight` that of an object already in the hand."""
        self._limits, self._position_servo = limits, position_servo
        self._segments = deque[Segment](maxlen=_HISTORY)
        self._lower = np.minimum(limits.lower + _RANGE_MARGIN, q)
        self._upper = np.maximum(limits.upper - _RANGE_MARGIN, q)
        self._start = q.copy(), 0 * q, 0 * q if weight is None else weight
        self._last: Segment | None = None  # the one whose stop ends the run
        self._stopping, self.carrying = False, weight is not None
        self._share, self._sampled = float(self.carrying), np.inf
        self.stalled = False
        self.at_rest = False  # a stop that was requested, or that the watchdog began, is complete
        # If a copy of this servo runs in another process, each call is passed on to it by name.
        self.relay: Callable[..., None] | None = None

    def add(self, segment: Segment) -> None:
        if segment.stop is None:
            stop = StopTrajectory.straight(segment.next_q, segment.next_dq, self._limits)
            segment = segment._replace(stop=stop)
        self._segments.append(segment)
        if self.relay:
            self.relay("add", segment)

    def request_stop(self) -> None:
        """Finish the present segment, and follow its stop for good. Safe in a signal handler."""
        self._stopping = True
        if self.relay:
            self.relay("request_stop")

    def carry(self, carrying: bool) -> None:
        """Begin to take up the weight that the segments give, or to give it up."""
        self.carrying = carrying
        if self.relay:
            self.relay("carry", carrying)

    def segment_at(self, time: float) -> Segment | None:
        segments = tuple(self._segments)
        return next(
            (s for s in reversed(segments) if s.time <= time), segments[0] if segments else None
        )

    def sample(self, time: float, measured: Array) -> tuple[Array, Array, Array]:
        """The set-point for this moment: position, velocity and feed-forward torque.

        Call it in every cycle, since it also runs the watchdog. An arm that takes positions needs
        only the first of the three.
        """
        most, self._sampled = max(time - self._sampled, 0.0) / TAKE_UP, time
        self._share += min(max(self.carrying - self._share, -most), most)
        segment, limits = self._last or self.segment_at(time), self._limits
        if segment is None:
            (q, dq, torque), self.at_rest = self._start, self._stopping
        else:
            assert segment.stop
            beyond = time - segment.time - segment.length
            if not self._stopping and beyond > STALL:
                self.stalled = self._stopping = True
            if self._stopping:
                self._last = segment
                self.at_rest = beyond >= segment.stop.duration and self._share == self.carrying
            q, dq, torque = self.setpoint(segment, time)
        if not self._position_servo:
            q = self._in_range(_within(q, measured - _MAX_STRETCH, measured + _MAX_STRETCH))
        torque = _within(torque, -limits.torque, limits.torque)
        return q, _within(dq, -limits.velocity, limits.velocity), torque

    def setpoint(self, segment: Segment, time: float) -> tuple[Array, Array, Array]:
        """Position, velocity and torque at any time of a segment or of its stop."""
        q, dq, torque, weight = segment.at(time)
        q, torque = q + segment.integral, torque + self._share * weight
        if servo := self._position_servo:  # aim beyond, by as much as the joint will fall short
            q = self._in_range(q + servo.lag * dq + torque / servo.stiffness + segment.sag)
        return q, dq, torque

    def _in_range(self, q: Array) -> Array:
        return _within(q, self._lower, self._upper)


def _within(values: Array, lower: Array, upper: Array) -> Array:
    return np.minimum(np.maximum(values, lower), upper)  # a third of np.clip's time
