"""An arm under impedance control, as a plant for the control loop.

The controller acts on a nominal state, which its own commands move and the servo plays one tick
later. The measurement comes in by two ways. A small error is friction or an unknown load, and an
integral term takes it out; fed to the controller, it would stall the arm short of its target. What
goes beyond the leash is a push: the nominal state yields by that much, and the task goes on from
there.
"""

from collections.abc import Callable

import numpy as np

from slscli.arrays import Array
from slscli.deploy.arm import Arm, Reading
from slscli.deploy.servo import STALL, Segment, Servo
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import ArmProblem
from slscli.sim.loop import Fault

_LEASH = _LARGEST_BIAS = 0.007  # rad
_INTEGRAL_RATE = 7.0  # 1/s; much faster, and it would swing with the arm's own inertia
_AT_REST = 0.03  # rad/s
_GRIPPER_PATIENCE, _SETTLING = 4.0, 0.3  # s


class ArmPlant:
    def __init__(
        self, problem: ArmProblem, arm: Arm, grips: dict[int, float | None], departure: float
    ) -> None:
        """`grips` has, by step, the width to close on, or None to open."""
        self._problem, self._robot, self._arm = problem, problem.robot, arm
        self._grips, self._departure = grips, departure
        self._q = arm.read().q
        self._dq, self._bias, self._yielded = np.zeros((3, len(self._q)))
        self.servo = Servo(self._q, arm.limits)
        self.interruption = ""  # a signal handler sets it
        self.clock = arm.now()  # when the last command ends
        self.late, self.held = 0, False
        self.times: list[float] = []  # at which each step began
        self.readings: list[Reading] = []
        self._inputs: list[Array] = []
        self._nominal: list[Array] = []

    def move_to_start(self, path: Array, opens: bool) -> None:
        """Along joint positions (N, dof), one for each tick, and wait there until all is still."""
        self._arm.follow(self.servo)
        if opens:
            self._arm.grip(None)
        self.clock = self._arm.now() + self._problem.dt
        for q, dq in zip(path[1:], np.gradient(path, self._problem.dt, axis=0)[1:], strict=True):
            self._observe()
            self._send(q + self._yielded, dq)
        self._rest(_SETTLING)
        self._await_gripper(self._rest)
        if np.abs(self._yielded).max() > 0.05:
            raise Fault("something held the arm back on its way to the start")
        self.late = 0

    def sense(self) -> Array:
        self._observe()
        return np.append(self._q, self._dq)[: self._problem.dynamics.states]

    def act(self, u: Array) -> None:
        problem, t, dof = self._problem, len(self._inputs), len(self._q)
        x = np.append(self._q, self._dq)[: problem.dynamics.states]
        command = problem.input_for(x, u)
        following = np.append(problem.dynamics.step(t, x, command), command)
        if not np.isfinite(following).all():
            raise Fault("the policy gave a command that is not finite")
        q, dq = following[:dof], following[dof : 2 * dof]
        if np.abs(self._dq).max() <= _AT_REST:
            before = self._q
            if t in self._grips:
                self._await_gripper(self._rest)
                self._arm.grip(self._grips[t])
            if np.abs(dq).max() > _AT_REST:
                self._await_gripper(self._rest)
            q = q + self._q - before
        elif t in self._grips:
            self._arm.grip(self._grips[t])
        self.times.append(self.clock)
        self._inputs.append(command)
        self._nominal.append(self._q)
        self._send(q, dq)

    def finish(self) -> None:
        """Play the last command, and do what the gripper has left to do."""
        self.times.append(self.clock)
        self._nominal.append(self._q)
        self._observe()
        self._wait(self.clock)
        self.readings.append(self._arm.read())
        self.servo.hold()
        if (last := self._problem.steps) in self._grips:
            self._await_gripper(self._idle)
            self._arm.grip(self._grips[last])
        self._await_gripper(self._idle)

    def come_to_rest(self) -> None:
        """A smooth hold, whatever was being done."""
        self.servo.hold()
        while not self.servo.at_rest:
            self._idle()
        end = self._arm.now() + _SETTLING
        while self._arm.now() < end:
            self._idle()
        self.held = True

    def _idle(self) -> None:
        self._arm.pass_time(self._arm.now() + 0.005)
        self.readings.append(self._arm.read())

    def _await_gripper(self, meanwhile: Callable[[], None]) -> None:
        end = self._arm.now() + _GRIPPER_PATIENCE
        while self._arm.gripping():
            meanwhile()
            self._check(end)

    def _check(self, gripper_deadline: float = np.inf) -> None:
        if self.interruption:
            raise Fault(self.interruption)
        if self.servo.stalled:
            raise Fault(f"the policy stalled, with no command for {STALL:g} s")
        if self._arm.now() > gripper_deadline:
            raise Fault(f"the gripper did not finish within {_GRIPPER_PATIENCE:g} s")

    def _rest(self, seconds: float = 0.0) -> None:
        """Command the arm to stay where it is, for one tick or more."""
        for _ in range(max(round(seconds / self._problem.dt), 1)):
            self._send(self._q, np.zeros_like(self._dq))
            self._observe()

    def _wait(self, time: float) -> None:
        self._check()
        while self._arm.now() < time - 1e-9:
            self._arm.pass_time(time)
            self._check()

    def _observe(self) -> None:
        """Wait until the last command has begun, and compare the arm with the nominal motion."""
        self._wait(self.clock - self._problem.dt)
        self._arm.gripping()  # a failed grasp ends the run at once
        reading = self._arm.read()
        is_new = not self.readings or reading.time > self.readings[-1].time
        self.readings.append(reading)
        if not is_new or (segment := self.servo.segment_at(reading.time)) is None:
            return
        error = reading.q - segment.at(reading.time)[0] - (self._yielded - segment.yielded)
        small = np.clip(error, -_LEASH, _LEASH)
        gain = min(_INTEGRAL_RATE * self._problem.dt, 0.25)
        self._bias = np.clip(self._bias - gain * small, -_LARGEST_BIAS, _LARGEST_BIAS)
        self._q, self._yielded = self._q + (error - small), self._yielded + (error - small)
        if (away := np.abs(self._yielded)).max() > self._departure:
            joint = self._robot.joints[int(away.argmax())]
            raise Fault(
                f"the arm departed from its plan: {joint} was moved by {away.max():.2f} rad"
            )

    def _send(self, q: Array, dq: Array) -> None:
        dt = self._problem.dt
        torque = self._robot.weightless_body.torque(self._q, np.zeros_like(q), (dq - self._dq) / dt)
        self.servo.add(
            Segment(self.clock, dt, self._q, self._dq, q, dq, torque, self._bias, self._yielded)
        )
        self.late += self._arm.now() > self.clock
        self._q, self._dq, self.clock = q, dq, self.clock + dt

    def history(self) -> Trajectory:
        """The measured states at the steps that were reached, with the commands."""
        readings = list({reading.time: reading for reading in self.readings}.values())
        readings = readings or [Reading(self.clock, self._q, self._dq)]
        stamps, dof = [reading.time for reading in readings], len(self._q)
        self.times = [time for time in self.times if time <= stamps[-1] + 0.006] or stamps[-1:]
        columns = np.array([np.append(reading.q, reading.dq) for reading in readings]).T
        x = np.transpose([np.interp(self.times, stamps, column) for column in columns])
        inputs = np.reshape(self._inputs[: len(x) - 1], (-1, dof))
        return Trajectory.of(x[:, : self._problem.dynamics.states], inputs)

    def tracking_error(self, history: Trajectory) -> float | None:
        """RMS over the joints and steps, between the measured and the nominal position."""
        if not self._nominal:
            return None
        errors = history.x[:, : len(self._q)] - self._nominal[: len(history.x)]
        return float(np.sqrt(np.mean(errors**2)))
