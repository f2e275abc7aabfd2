"""How fast the tip moves along a contact's direction, for the force that it feels.

Lengths and forces are along that direction. A law's `offset` is how far it has sent the tip. An
arm gives way under a force, so the tip gets less far than that, as the measured joints show.
"""

from collections.abc import Callable
from enum import Enum, auto
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from slscli.arrays import Array
from slscli.errors import amount
from slscli.model.contact import CONTACT, Contact
from slscli.model.robot import Robot
from slscli.motion.tracking import tip_compliance

Depth = Callable[[Array], float]  # how far the hand is inside the task's surface, for some joints
_BEYOND = 5e-4  # m by which a search passes its far end, so that a surface just there is found
_SOFTEST = 300.0  # N/m: a softer estimate is more likely wrong, and would make the gain too high
_STUCK = 2.0  # times its free stiffness: the force loop must stay stable while the tip sticks
_SLOW = 0.01  # m/s of sliding, below which the tip's motion says little about the slope


class ContactFault(Exception):
    """A touch or a press cannot go on. The message is the cause."""


class Sample(NamedTuple):
    offset: float
    q: Array  # measured
    force: float


def _mean(samples: list[Sample]) -> Sample:
    return Sample(*(np.mean(column, axis=0) for column in zip(*samples, strict=True)))


class Calibration(NamedTuple):
    """What a touch has learnt, for the presses that follow it."""

    zero: Array  # (3,) what the sensor reads with no contact
    stiffness: float  # N for each m of offset: that of the arm and the surface together
    compliance: float  # m that the surface itself gives way for each N

    def sliding(self, robot: Robot, q: Array, contact: Contact) -> "Calibration":
        """For an arm under impedance control. In a touch, friction held it and made it stiffer."""
        if robot.servo:
            return self
        free = 1 / float(contact.direction @ tip_compliance(robot, q) @ contact.direction)
        return self._replace(stiffness=min(self.stiffness, _STUCK * free))


class _Phase(Enum):
    ZEROING = auto()
    SEARCHING = auto()
    DWELLING = auto()
    UNLOADING = auto()


class Search:
    """A guarded move: zero the sensor, advance until the force is felt, and take that force off."""

    def __init__(self, contact: Contact, dt: float, q: Array, depth: Depth) -> None:
        self._contact, self._dt, self._depth = contact, dt, depth
        if not np.isfinite(expected := -depth(q)):
            raise ContactFault("the hand's line of motion does not meet the surface")
        self._expected, self._far = expected, expected + (contact.within or 0.0)
        seconds = (contact.last - contact.first) * dt - CONTACT.touch_rest - 2 * dt
        self._speed = min((self._far + CONTACT.deflection) / seconds, CONTACT.max_search_speed)
        self._phase, self._ticks = _Phase.ZEROING, 0
        self._readings: list[Array] = []
        self._samples: list[Sample] = []
        self._unloading_speed = 0.0
        self.calibration = Calibration(np.zeros(3), _SOFTEST, 0.0)
        self.is_zeroed = self.is_done = False
        self.surface: float | None = None  # how much further on it is than the task has it

    def speed(self, offset: float, travel: float, q: Array, reading: Array) -> float:
        """For the next step. `travel` and `q` are measured, and `reading` is the sensor's force."""
        self._ticks += 1
        if self._phase is _Phase.ZEROING:
            return self._zero(reading)
        if self._phase is _Phase.UNLOADING:
            self.is_done = self._ticks >= self._steps(CONTACT.unloading_time)
            return self._unloading_speed * (self._ticks <= self._steps(CONTACT.unloading_time / 2))
        contact, zero = self._contact, self.calibration.zero
        force = float((zero - reading) @ contact.direction)
        self._samples.append(Sample(offset, q, force))
        if self._phase is _Phase.DWELLING:
            if self._ticks >= self._steps(CONTACT.dwell_time):
                self._conclude()
            return 0.0
        if force >= contact.force:
            self._begin(_Phase.DWELLING)
            return 0.0
        if force < contact.force / 4:
            zero += (reading - zero) * min(self._dt / CONTACT.drift_time, 1.0)
            if travel > self._far + _BEYOND:
                raise self.failure(travel)
        return self._speed

    def failure(self, travel: float) -> ContactFault:
        return ContactFault(
            f"there was no contact with {self._contact.force:g} N in {amount(travel, 'm')} of "
            f"travel, and the surface should be after {amount(self._expected, 'm')}. Check the "
            "object's pose, or raise `within`"
        )

    def _steps(self, seconds: float) -> int:
        return max(int(seconds / self._dt + 1e-6), 1)

    def _begin(self, phase: _Phase) -> None:
        self._phase, self._ticks = phase, 0

    def _zero(self, reading: Array) -> float:
        self._readings.append(reading)
        if self._ticks >= self._steps(CONTACT.zeroing_time):
            settled = np.array(self._readings[self._ticks // 3 :])
            if (
                noise := float((settled @ self._contact.direction).std())
            ) > self._contact.force / 4:
                raise ContactFault(
                    f"the force varies by {noise:.1f} N at rest, so {self._contact.force:g} N "
                    "cannot be detected. Raise `force`"
                )
            self.calibration, self.is_zeroed = (
                Calibration(settled.mean(axis=0), _SOFTEST, 0.0),
                True,
            )
            self._begin(_Phase.SEARCHING)
        return 0.0

    def _conclude(self) -> None:
        """The surface is where the force would be zero, on the line through two samples."""
        contact, high = self._contact, _mean(self._samples[-max(self._ticks // 2, 1) :])
        if high.force < contact.force / 2:  # it was only the impact, or a spike of noise
            self._begin(_Phase.SEARCHING)
            return
        light = [sample for sample in self._samples if sample.force <= high.force / 2]
        light = light or [self._samples[0]._replace(force=0.0)]
        # On a soft surface several of them are in contact, and their mean has less noise.
        low = _mean([*takewhile(lambda s: s.force > high.force / 8, light[::-1])] or light[-1:])
        rise, depth = high.force - low.force, self._depth(high.q)
        if not np.isfinite(sinking := depth - self._depth(low.q)):
            raise ContactFault("the hand touched something beside the surface")
        stiffness = max(rise / max(high.offset - low.offset, self._speed * self._dt), _SOFTEST)
        compliance = max(sinking / rise, 0.0)
        self.calibration = Calibration(self.calibration.zero, stiffness, compliance)
        self.surface = float(depth - compliance * high.force)
        if self.surface < -self._expected - CONTACT.deflection:
            raise ContactFault(
                "the surface gave way, or the object in the hand has slipped. Lower `force`"
            )
        left = 0.0 if contact.releases else CONTACT.holding_force / stiffness
        # Back to the surface. An arm that ran ahead of its offset must go back further, to unload.
        way = left + min(self._expected + self.surface - high.offset, -high.force / stiffness)
        self._unloading_speed = way / (self._steps(CONTACT.unloading_time / 2) * self._dt)
        self._begin(_Phase.UNLOADING)


class ForceControl:
    """Admittance control: the tip gives way in proportion to the force's error.

    It also learns the surface's slope from the measured motion. Without that, it could follow a
    slope only with a steady error.

    Friction bends the arm, and a part of that bending is along the force. Where it digs the tip
    in, more force makes more friction, and the tip jams. So the law takes that part back.
    """

    def __init__(
        self, contact: Contact, dt: float, calibration: Calibration, depth: Depth, robot: Robot
    ) -> None:
        self._contact, self._dt, self._calibration, self._depth = contact, dt, calibration, depth
        self._robot, self._slope, self._lost, self._error = robot, 0.0, 0.0, 0.0
        self._digging: float | None = None  # m that have been taken back
        self._travel: float | None = None
        self._latest: tuple[Array, float] | None = None  # joints and force, in firm contact

    def speed(self, step: int, sliding: float, travel: float, q: Array, reading: Array) -> float:
        """For the next step, in which the plan slides at the speed `sliding`.

        `travel` and `q` are measured, and `reading` is the sensor's force.
        """
        contact, (zero, stiffness, _) = self._contact, self._calibration
        force, wanted = float((zero - reading) @ contact.direction), contact.planned_force(step - 1)
        if wanted > contact.force / 2:
            self._lost = self._lost + self._dt if force < wanted / 4 else 0.0
            self._latest = (q, force) if force > wanted / 2 else self._latest
        if self._lost > CONTACT.lost_time:
            raise ContactFault(f"the contact was lost for {CONTACT.lost_time:g} s")
        # A long step is a delay in the loop, which must then be slower.
        slower = min(1.0, 0.25 / (CONTACT.force_rate * self._dt))
        self._error += min(self._dt / CONTACT.filter_time, 1.0) * (wanted - force - self._error)
        correction = slower * CONTACT.force_rate * self._error / stiffness
        sunk, self._travel = (0.0 if self._travel is None else travel - self._travel), travel
        surprise = sunk - self._slope * sliding * self._dt
        self._slope += slower * CONTACT.slope_rate * surprise * sliding / (sliding**2 + _SLOW**2)
        most = CONTACT.max_yield_speed
        speed = float(np.clip(correction + self._slope * sliding, -most, most))
        return speed + self._undigging_speed(q, zero - reading)

    def _undigging_speed(self, q: Array, force: Array) -> float:
        """`force` (3,) is the tip's on the surface."""
        along = self._contact.direction
        digging = -float(along @ tip_compliance(self._robot, q) @ (force - along * (along @ force)))
        before = digging if self._digging is None else self._digging
        self._digging = before + min(self._dt / CONTACT.digging_time, 1.0) * (digging - before)
        return (before - self._digging) / self._dt

    @property
    def surface(self) -> float | None:
        """How much further on it was than the task has it, where the press ended."""
        if self._latest is None or not np.isfinite(depth := self._depth(self._latest[0])):
            return None
        return depth - self._calibration.compliance * self._latest[1]
