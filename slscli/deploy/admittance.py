"""What is done about the difference between the measured joints and the commanded ones.

An error inside the driver's deadband comes from friction or an unknown load, and an integral term
on the set-point takes it out. Fed to the controller, such an error would stall the arm short of its
target. What goes beyond the deadband is a push. The commanded motion is then moved by that much,
so the arm yields, and the task goes on from there.

A position servo trails its goal. It has no error while it is anywhere on its recent path.
"""

import numpy as np

from slscli.arrays import Array
from slscli.control.loop import Fault
from slscli.deploy.contact import Bending, Yielding
from slscli.deploy.driver import Driver, Measurement
from slscli.deploy.options import DeployOptions
from slscli.deploy.servo import Servo
from slscli.errors import amount, printable
from slscli.model.limits import PositionServo
from slscli.model.rigid_body import RigidBody
from slscli.model.robot import Robot
from slscli.motion.tracking import joint_stiffness

_DOWN = np.array([0.0, 0.0, -1.0])


class Admittance:
    def __init__(self, robot: Robot, driver: Driver, dt: float, options: DeployOptions) -> None:
        self._robot, self._driver, self._dt, self._options = robot, driver, dt, options
        self.integral = np.zeros(len(robot.joints))  # rad, added to the set-point
        self.offset = np.zeros(len(robot.joints))  # rad by which all pushes have moved the motion
        self.error = np.zeros(len(robot.joints))  # of the last measurement

    def update(
        self,
        measured: Measurement,
        servo: Servo,
        body: RigidBody,
        integrates: bool,
        contact: Yielding | None = None,
        is_landing: bool = False,
    ) -> Array | float:
        """Take a new measurement. Returns how far it moves the commanded motion.

        `body` is the arm with its load. The integral term changes only if it `integrates`.
        In a `contact` the deadband is wider, and the integral term leaves the force alone.
        An object that `is_landing` may touch its support early, so the term does not push it down.
        """
        if (segment := servo.segment_at(measured.time)) is None:
            return 0.0
        q, dq = segment.at(measured.time)[:2]
        error, deadband = measured.q - q - (self.offset - segment.offset), self._driver.deadband
        if position_servo := self._driver.position_servo:
            error = self._error_beyond_lag(measured, servo, position_servo)
            self._require_following(error, position_servo)
        deadband = deadband + (contact.deflection if contact else 0.0)
        self.error, small = error, np.clip(error, -deadband, deadband)
        if integrates and (contact is None or contact.integrates):
            rate = self._integral_rate(self._driver.now() - measured.time, q, dq, body)
            gain = np.minimum(rate * self._dt, self._options.max_integral_gain)
            # What was added since this measurement counts as done, or a sticking joint would hunt.
            left = small + self.integral - segment.integral
            kept = contact.bending if contact else None
            if is_landing and not (contact or position_servo):
                jacobian = self._robot.tip_state(q)[1]
                down = Bending.of(jacobian, joint_stiffness(self._robot, q), _DOWN)
                kept = down if down.advance @ left < 0 else None
            change = kept.across(gain * kept.across(left)) if kept else gain * left
            largest = np.maximum(deadband, np.abs(self.integral))  # more, just after a contact
            self.integral = np.clip(self.integral - change, -largest, largest)
        self.offset = self.offset + error - small
        return error - small

    def _error_beyond_lag(self, measured: Measurement, servo: Servo, model: PositionServo) -> Array:
        """How far each joint is outside the positions that it was lately sent, or will soon be."""
        lag = float(model.lag.max())
        times = measured.time + np.array([-self._options.extra_lag - lag, -lag, 0.0, lag])
        path = [
            segment.at(time)[0] + self.offset - segment.offset
            for time in times
            if (segment := servo.segment_at(time))
        ]
        unseen = model.resolution / 2
        return measured.q - np.clip(measured.q, np.min(path, 0) - unseen, np.max(path, 0) + unseen)

    def _require_following(self, error: Array, model: PositionServo) -> None:
        """No push moves a stiff servo. To yield to a wrong measurement would jerk such an arm."""
        if (strays := np.isinf(model.stiffness) & (np.abs(error) > self._driver.deadband)).any():
            i = int(strays.argmax())
            raise Fault(
                f"the arm does not follow: {printable(self._robot.joints[i])} is "
                f"{amount(abs(error[i]), self._robot.units[i])} from its goal. It has stopped "
                "itself, or it lags or sags more than the profile's `servo` says"
            )

    def _integral_rate(self, age: float, q: Array, dq: Array, body: RigidBody) -> Array | float:
        """Lower where the loop would oscillate: on old measurements, and with much inertia."""
        options, robot = self._options, self._robot
        delay = age + self._dt + options.response_time
        if servo := self._driver.position_servo:
            delay += float(servo.lag.max())
        rate = min(options.integral_rate, options.integral_phase / delay)
        if servo or robot.impedance is None:
            return rate
        inertias = np.diag(body.mass(q)) + robot.armatures
        is_fast = np.abs(dq) > options.fast_speed
        share = np.where(is_fast, options.fast_damping_share, options.damping_share)
        return np.minimum(rate, share * robot.impedance[1] / inertias)
