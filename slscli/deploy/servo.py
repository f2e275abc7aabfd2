"""Set-points for the impedance loop between ticks, and the watchdog that the client lacks."""

from collections import deque
from typing import NamedTuple

import numpy as np

from slscli.arrays import Array
from slscli.model.limits import Limits

PERIOD = 0.004  # s between set-points; held for a whole tick, they would jolt the torque
STALL = 0.1  # s without a command after which the arm is brought to a hold
_REACH = 0.05  # rad that a set-point may be from the arm, which bounds the spring's torque
_SHORTEST_STOP = 0.2  # s


class Segment(NamedTuple):
    """One tick of motion, from (q, dq) to (next_q, next_dq)."""

    time: float
    length: float
    q: Array
    dq: Array
    next_q: Array
    next_dq: Array
    torque: Array  # feed-forward, without gravity and Coriolis
    bias: Array  # added to the set-point, against friction and unknown loads
    yielded: Array  # how far pushes had moved the motion by then

    def at(self, time: float) -> tuple[Array, Array]:
        """Beyond its end, it coasts."""
        s = min(max((time - self.time) / self.length, 0.0), 1.0)
        change, beyond = self.next_dq - self.dq, max(time - self.time - self.length, 0.0)
        q = self.q + s * (self.next_q - self.q) + change * self.length * s * (s - 1) / 2
        return q + beyond * self.next_dq, self.dq + s * change


class Servo:
    """One thread adds segments and another samples them. Once it holds, it never moves on."""

    def __init__(self, q: Array, limits: Limits) -> None:
        self._limits, self._segments = limits, deque[Segment](maxlen=32)
        self._lower, self._upper = np.minimum(limits.lower, q), np.maximum(limits.upper, q)
        self._sent = q.copy(), np.zeros_like(q)
        self._stop: tuple[float, float, Array, Array] | None = None
        self._holding = False
        self.stalled = False
        self.at_rest = False  # the hold is complete

    def add(self, segment: Segment) -> None:
        self._segments.append(segment)

    def segment_at(self, time: float) -> Segment | None:
        segments = tuple(self._segments)
        return next(
            (s for s in reversed(segments) if s.time <= time), segments[0] if segments else None
        )

    def hold(self) -> None:
        """Safe to call from a signal handler."""
        self._holding = True

    def sample(self, time: float, measured: Array) -> tuple[Array, Array, Array]:
        """Position, velocity and feed-forward torque: always finite, and inside the limits."""
        segment, torque = self.segment_at(time), np.zeros_like(measured)
        if segment and not self._holding and time > segment.time + segment.length + STALL:
            self.stalled = self._holding = True
        if self._holding:
            q, dq = self._braking(time)
        elif segment is None:
            q, dq = self._sent
        else:
            q, dq = segment.at(time)
            q, torque = q + segment.bias, segment.torque * (time < segment.time + segment.length)
        q = np.clip(np.clip(q, measured - _REACH, measured + _REACH), self._lower, self._upper)
        limits = self._limits
        self._sent = q, np.clip(dq, -limits.velocity, limits.velocity)
        return *self._sent, np.clip(torque, -limits.torque, limits.torque)

    def _braking(self, time: float) -> tuple[Array, Array]:
        """From the last set-point to rest, with no jump in acceleration at either end."""
        if self._stop is None:
            q, dq = self._sent
            length = max(_SHORTEST_STOP, 2 * float((np.abs(dq) / self._limits.acceleration).max()))
            self._stop = time - PERIOD, length, q, dq
        began, length, q, dq = self._stop
        s = min((time - began) / length, 1.0)
        self.at_rest = s == 1.0
        return q + dq * length * (s - s**3 + s**4 / 2), dq * (1 - 3 * s**2 + 2 * s**3)
