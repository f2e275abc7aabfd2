"""Contact that a task makes on purpose: a touch feels for a surface, and a press slides on it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from slscli.arrays import Array

WRENCH = "wrench"  # the signal: force and torque on the tip from outside, in world axes


@dataclass(frozen=True)
class ContactOptions:
    """`benchmarks.contact` measures the effect of these values."""

    # A touch. The first three are the defaults of a task's keys.
    along: str = "-z"
    within: float = 0.03  # m
    force: float = 5.0  # N
    search_speed: float = 0.004  # m/s: the impact on a rigid surface grows with it
    max_search_speed: float = 0.03  # m/s: at more, the arm cannot stop near the force
    deflection: float = 0.004  # m that a compliant arm is sent beyond a surface, to reach the force
    zeroing_time: float = 0.3  # s at rest, in which the sensor's offset is measured
    dwell_time: float = 0.2  # s in contact, for the force and its estimate to settle
    unloading_time: float = 0.3  # s in which the force is taken off again
    drift_time: float = 1.0  # s: the time constant with which the zero follows a drifting offset
    holding_force: float = 2.0  # N that a touch leaves, so that a press after it begins in contact
    # Nm by which a joint's torque estimate is still wrong after zeroing, a few cm further on.
    torque_error: float = 0.2

    # A press.
    slide_speed: float = 0.06  # m/s at most, so that the force control can follow a slope
    ramp_time: float = 0.4  # s in which the force is built up, and taken off
    force_rate: float = 6.0  # 1/s at which a force error decays; delays of 0.1 s allow no more
    filter_time: float = 0.08  # s on the force's error, or it rings through the joints' dampers
    digging_time: float = 0.25  # s in which friction's bending is taken back; less would ring
    slope_rate: float = 4.0  # 1/s at which the slope is learnt: less than the force's, or it rings
    max_yield_speed: float = 0.03  # m/s along the direction of the force
    lost_time: float = 0.4  # s without force, after which the surface is taken to have ended

    # Both.
    tracking_rate: float = 15.0  # 1/s at which the arm returns to its reference, if it is off it
    excess_force: float = 15.0  # N beyond twice the planned force: the hand has run into something
    back_off: float = 0.006  # m by which a stop leaves the surface, to undo the deflection
    back_off_time: float = 0.2  # s, short enough that the retreat outruns the braking
    max_signal_age: float = 0.2  # s: an older force is of no use to stop by

    @property
    def touch_rest(self) -> float:
        """The seconds of a touch in which it does not search."""
        return self.zeroing_time + self.dwell_time + self.unloading_time


CONTACT = ContactOptions()


@dataclass(frozen=True, eq=False)
class Contact:
    """The hand, or what it holds, pushes an object along `direction`, from `first` to `last`.

    The plan has the surface where the task has it. A run finds out where the surface really is.
    """

    name: str  # of its viapoint
    object: int
    first: int
    last: int
    direction: Array  # a unit vector in the world
    force: float  # N
    within: float | None = None  # m by which the surface may be off. None for a press
    ramp: int = 1  # steps in which a press changes its force
    initial_force: float = 0.0  # N that the contact before it has left
    releases: bool = True  # false if a press follows at once

    @property
    def is_press(self) -> bool:
        return self.within is None

    def planned_force(self, step: int) -> float:
        """What the tip is planned to push with during a step. A touch plans none."""
        if not self.is_press:
            return 0.0
        rise = min((step + 1 - self.first) / self.ramp, 1.0)
        # The last half ramp of the window is for the arm to settle, with no force.
        fall = np.clip((self.last - step) / self.ramp - 0.5, 0, 1) if self.releases else 1.0
        return float((self.initial_force + rise * (self.force - self.initial_force)) * fall)


def contact_at(contacts: Iterable[Contact], step: int) -> Contact | None:
    """The contact in which the control of a step acts."""
    return next((c for c in contacts if c.first <= step < c.last), None)


def planned_forces(contacts: Iterable[Contact], steps: int) -> Array:
    """The force (steps + 1, 3) that the tip is planned to put on its surroundings."""
    forces = np.zeros((steps + 1, 3))
    for contact in contacts:
        for step in range(max(contact.first, 0), min(contact.last, steps) * contact.is_press):
            forces[step] = contact.planned_force(step) * contact.direction
    return forces


def force_uncertainty(jacobian: Array) -> float:
    """By how many newtons a force that is estimated from the joints' torques may be wrong.

    `jacobian` (6, dof) is the tip's. The error grows without bound near a singularity.
    """
    rows = jacobian if jacobian.shape[1] >= 6 else jacobian[:3]
    inverse = np.linalg.solve(rows @ rows.T + 1e-12 * np.eye(len(rows)), rows)
    return CONTACT.torque_error * float(np.linalg.norm(inverse[:3], 2))
