"""What changes for an arm while it touches or presses on purpose."""

from typing import NamedTuple

import numpy as np

from slscli.arrays import Array
from slscli.model.contact import CONTACT, Contact
from slscli.model.robot import Robot
from slscli.motion.differential_ik import joint_rates
from slscli.motion.setpoints import StopTrajectory, slowing
from slscli.motion.tracking import joint_stiffness

_LEVER = 0.15  # m from the tip to the point of contact, at most, as on a held tool


class Bending(NamedTuple):
    """How the arm gives way to a force on its tip, along one direction."""

    advance: Array  # the tip's motion along that direction, for each joint's
    bend: Array  # the joints' motion under the force, for each m of the tip's

    @classmethod
    def of(cls, jacobian: Array, stiffness: Array, along: Array) -> "Bending":
        """`jacobian` (6, dof) is the tip's, and `stiffness` the joints'."""
        advance = along @ jacobian[:3]
        return cls(advance, advance / stiffness / (advance**2 / stiffness).sum())

    def across(self, motion: Array) -> Array:
        """The part of a joint motion that leaves the force alone."""
        return motion - self.bend * (self.advance @ motion)


class Yielding(NamedTuple):
    """The arm in one configuration of a contact."""

    torque: Array  # feed-forward, for the planned force
    deflection: Array  # rad by which the contact may bend each joint, which is then no push
    bending: Bending  # along the contact's direction
    integrates: bool  # in a search friction holds the tip, and the integral term would wedge it
    retreat: Array  # the joints' motion that takes the tip straight off the surface

    @classmethod
    def of(cls, robot: Robot, contact: Contact, step: int, q: Array) -> "Yielding":
        jacobian, along = robot.tip_state(q)[1], contact.direction
        stiffness = joint_stiffness(robot, q)
        levers = np.linalg.norm(jacobian[:3], axis=0) + _LEVER * np.linalg.norm(
            jacobian[3:], axis=0
        )
        bending, free = Bending.of(jacobian, stiffness, along), np.full(len(q), np.inf)
        return cls(
            torque=contact.planned_force(step) * bending.advance,
            # Friction adds about as much force again, across the direction.
            deflection=2 * max(contact.force, contact.initial_force) * levers / stiffness,
            bending=bending,
            integrates=contact.is_press,
            retreat=joint_rates(jacobian, -CONTACT.back_off * along, np.zeros(3), -free, free),
        )

    def backing_off(self, stop: StopTrajectory) -> StopTrajectory:
        """The same stop, which also takes the force off and leaves the surface.

        Then the force cannot rise in it, and no spring is left tense for the arm's release.
        """
        duration = max(stop.duration, CONTACT.back_off_time)
        times = np.linspace(0, duration, len(slowing(1.0)[0]))
        q, dq, torque, weight = map(np.array, zip(*map(stop.at, times), strict=True))
        s = np.minimum(times / CONTACT.back_off_time, 1.0)[:, None]
        q += s * s * (3 - 2 * s) * self.retreat
        dq += 6 * s * (1 - s) / CONTACT.back_off_time * self.retreat
        return StopTrajectory(duration, q, dq, torque + (1 - s) * self.torque, weight)
