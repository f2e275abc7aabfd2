"""One touch or press in a run: from the measured force to the command.

The plan knows no contact. So through the window the policy is given no measurement, and moves as
it would with the surface where the task has it. The arm follows a reference instead: the pose at
the window's start in a touch, or the policy's motion in a press, with an offset along the
contact's direction. At the window's end the policy measures again, and its memory has the result.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from slscli.arrays import Array
from slscli.collision.casting import Probe
from slscli.control.contact.laws import Calibration, ContactFault, ForceControl, Search
from slscli.errors import RunError
from slscli.model.contact import CONTACT, Contact
from slscli.model.trajectory import Trajectory
from slscli.motion.differential_ik import joint_rates, turn_between
from slscli.problem.problem import ArmProblem


class Sensed(NamedTuple):
    """What a tick measures besides the state."""

    wrench: Array | None = None
    q: Array | None = None  # the joints, if the state is only the one that was commanded

    @classmethod
    def checked(cls, wrench: ArrayLike | None) -> "Sensed":
        """From a user's own loop."""
        try:
            values = None if wrench is None else np.array(wrench, dtype=float)
        except (TypeError, ValueError) as error:
            raise RunError(f"the wrench must be 6 numbers: {error}") from None
        if values is not None and not (values.shape == (6,) and np.isfinite(values).all()):
            raise RunError(f"the wrench must be 6 finite numbers, force and torque, not {values}")
        return cls(values)


NOTHING_ELSE = Sensed()


class Episode:
    def __init__(
        self, contact: Contact, problem: ArmProblem, past: Trajectory, touched: Calibration | None
    ) -> None:
        """`past` ends with the measured state at the window's first step."""
        self.contact, self._robot, self._dynamics = contact, problem.robot, problem.dynamics
        self._dof, self._dt = problem.dynamics.size, problem.dt
        self.z = past.z.copy()  # the real states and inputs, which the policy does not see
        self._reference = past.x[contact.first].copy()
        q, so_far = self._reference[: self._dof], past.x[: contact.first + 1]
        self._shape = problem.scene.objects[contact.object].shape
        self.poses = problem.scene.poses(self._robot.tip_pose(so_far))[-1]  # of all objects
        self._start = q.copy()
        self._probe = Probe.at_end_of(self._robot, problem.scene, so_far)
        self._touched = touched
        self._law: Search | ForceControl | None = None
        self._offset = self._speed = self._backed_off = 0.0
        self.fault = ""

    @property
    def law(self) -> Search | ForceControl:
        if self._law is None:
            if self.contact.is_press:
                assert self._touched
                self._law = ForceControl(
                    self.contact, self._dt, self._touched, self._depth, self._robot
                )
            else:
                self._law = Search(self.contact, self._dt, self._start, self._depth)
        return self._law

    def input(self, t: int, x: Array, sensed: Sensed, planned: Array, may_move: bool) -> Array:
        """The input of the dynamics at step `t`. `planned` is the policy's row [x, u] there."""
        dof, still = self._dof, np.zeros(self._dof)
        q, dq = self._start, still  # the motion that the offset is added to
        is_last = t == self.contact.last - 1  # in which the policy measures again
        if self.contact.is_press and not (self.fault or is_last):
            n = self._dynamics.states
            following = np.append(self._dynamics.step(t, planned[:n], planned[n:]), planned[n:])
            q = self._start = planned[:dof].copy()
            dq = following[dof : 2 * dof]
        pose, jacobian = self._robot.tip_state(q)
        twist, speed = jacobian @ dq, 0.0
        if not self.fault:
            try:
                measured = x[:dof] if sensed.q is None else sensed.q
                speed = (
                    self._speed_for(t, measured, sensed, pose, twist[:3])
                    if may_move and not is_last
                    else 0.0
                )
            except ContactFault as fault:
                self.fault = str(fault)
        if self.fault:
            speed = (
                -CONTACT.back_off / CONTACT.back_off_time * (self._backed_off < CONTACT.back_off)
            )
            self._backed_off -= speed * self._dt
        return self._track(t, x, self._rates(pose, twist, dq, speed))

    def _speed_for(self, t: int, q: Array, sensed: Sensed, pose: Array, velocity: Array) -> float:
        """`pose` and `velocity` are the tip's without the offset."""
        assert sensed.wrench is not None
        law, along, reading = self.law, self.contact.direction, sensed.wrench[:3]
        travel = float((self._robot.tip_state(q)[0] - pose)[:3, 3] @ along)
        if isinstance(law, ForceControl):
            sliding = float(np.linalg.norm(np.cross(velocity, along)))
            speed, zeroed = law.speed(t, sliding, travel, q, reading), self._touched
        else:
            speed = law.speed(self._offset, travel, q, reading)
            zeroed = law.calibration if law.is_zeroed else None
            if t == self.contact.last - 2 and law.surface is None:
                raise law.failure(travel)
        force = np.linalg.norm(reading - zeroed.zero) if zeroed else 0.0
        if force > 2 * max(self.contact.force, self.contact.initial_force) + CONTACT.excess_force:
            raise ContactFault(f"the force rose to {force:.0f} N")
        return speed

    def _rates(self, pose: Array, twist: Array, dq: Array, speed: float) -> Array:
        """The reference's joint velocities, which add `speed` to a motion of the tip."""
        along, rate = self.contact.direction, min(CONTACT.tracking_rate, 0.3 / self._dt)
        now, jacobian = self._robot.tip_state(self._reference[: self._dof])
        error = np.append((pose - now)[:3, 3] + self._offset * along, turn_between(now, pose))
        missing = twist - jacobian @ dq + rate * error
        self._offset += self._dt * (self._speed + self._dynamics.lead * (speed - self._speed))
        self._speed, fastest = speed, self._robot.limits.velocity
        if not (speed or dq.any()) and np.abs(error).max() < 1e-5:
            return dq
        linear = missing[:3] + speed * along
        return dq + joint_rates(jacobian, linear, missing[3:], -fastest, fastest)

    def _track(self, t: int, x: Array, dq: Array) -> Array:
        """Move the reference on at `dq`. Returns its input, with feedback on the arm's error."""
        dof, rate = self._dof, min(CONTACT.tracking_rate, 0.3 / self._dt)
        error, u = self._reference - x, dq
        feedback = rate * error[:dof]
        if self._dynamics.order == 2:
            u = (dq - self._reference[dof:]) / self._dt
            feedback = rate * (feedback + 2 * error[dof:])
        self._reference = self._dynamics.step(t, self._reference, u)
        return u + feedback

    def _depth(self, q: Array) -> float:
        tip, pose = self._robot.tip_state(q)[0], self.poses[self.contact.object]
        return -self._probe.travel(tip, self.contact.direction, self._shape, pose)
