"""An arm, through its driver, as a plant for the control loop.

The controller acts on a nominal state, which its own commands move. The arm follows that motion
one tick later. Measurements change the nominal state only if the arm is pushed (admittance.py).
"""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from slscli.arrays import Array
from slscli.control.loop import Fault, Feedback, Signal
from slscli.deploy.admittance import Admittance
from slscli.deploy.contact import Yielding
from slscli.deploy.driver import Driver, Measurement
from slscli.deploy.estimation import fitted_delay, states_at, trailing_states
from slscli.deploy.gripper import Grips, Hand, held_at_first
from slscli.deploy.options import DeployOptions
from slscli.deploy.servo import STALL, Segment, Servo
from slscli.deploy.stop_selection import StopSelector
from slscli.errors import printable
from slscli.model.contact import CONTACT, WRENCH, contact_at
from slscli.model.trajectory import Trajectory
from slscli.motion.feedforward import torques
from slscli.motion.setpoints import JointTrajectory, StopTrajectory
from slscli.motion.stops import AT_REST
from slscli.problem.problem import ArmProblem

_IDLE = 0.005  # s between looks at an arm that needs no commands


class ArmPlant:
    def __init__(
        self,
        problem: ArmProblem,
        arm: Driver,
        grips: Grips,
        stop_selector: StopSelector,
        options: DeployOptions,
        departure: float,
        stop_at: float | None = None,
    ) -> None:
        """It stops once pushes move a joint by `departure`, or at the task's time `stop_at`."""
        self._problem, self._robot, self._arm, self._options = problem, problem.robot, arm, options
        self._hand, self._stop_selector = (
            Hand(problem.robot, arm, grips, problem.scene),
            stop_selector,
        )
        self._admittance = Admittance(problem.robot, arm, problem.dt, options)
        self._departure, self._stop_at, self._deadline = departure, stop_at, np.inf
        self._q = arm.read().q
        self._dq = np.zeros(len(self._q))
        self._servo = self._new_servo()
        self._following, self._interruption = False, ""
        self.clock = arm.now()  # when the last command ends
        self._origin = self.clock  # when the task began
        self.late = 0  # commands that came after their time
        self.awaits_gripper = self.has_stopped = False
        self.overhead = 0.0  # s that finding a command's stop has lately taken
        self.times: list[float] = []  # at which each step began
        self.measurements: list[Measurement] = []
        self._inputs: list[Array] = []
        self._nominal: list[Array] = []
        self._contact: Yielding | None = None  # if the last command is of a touch or a press
        self._sent: list[Measurement] = []  # the nominal motion, at the end of each tick
        self.delay = 0.0  # s by which a position servo trailed that motion

    def _new_servo(self) -> Servo:
        """It begins with the set-point that the arm has now, so nothing jumps."""
        arm, first = self._arm, self._q
        weight = self._stay().weight[0] if self._hand.carrying else None
        if model := arm.position_servo:
            first = arm.setpoint()
            sag = self._sag(self._q) + (0.0 if weight is None else weight / model.stiffness)
            self._admittance.integral = first - self._q - sag
        return Servo(first, arm.limits, weight, model)

    def _sag(self, q: Array) -> Array | float:
        """How far the arm's own weight pulls a position servo from its goal."""
        model = self._arm.position_servo
        return self._robot.body.torque(q, 0 * q, 0 * q) / model.stiffness if model else 0.0

    def interrupt(self, cause: str) -> None:
        """Begin a controlled stop. Safe to call from a signal handler."""
        self._interruption = self._interruption or cause
        self._servo.request_stop()

    def move_to_start(self, path: Array) -> None:
        """Along joint positions (N, dof), one for each tick, and wait there until all is still."""
        dt, hand = self._problem.dt, self._hand
        self._check()
        if first := held_at_first(hand.grips):
            hand.act(0)
            self._await_gripper(self._idle)
            self._servo = self._new_servo()
            self._check()
        self._arm.follow(self._servo)
        self._following, hand.servo, self.clock = True, self._servo, self._arm.now() + dt
        if hand.grips and not first:
            # If the robot rejects the motion, the hand must still be as it was.
            self._rest(self._options.first_rest)
            hand.grip(None)
        way = JointTrajectory(path, np.gradient(path, dt, axis=0), dt)
        for i in range(1, len(path)):
            self._observe()
            q, dq, ahead = path[i] + self._admittance.offset, way.dq[i], way.part(i, len(path))
            self._send(q, dq, self._stop_selector.stop_before_task(q, dq, ahead, hand.body))
        self._rest(self._options.settling_time)
        self._await_gripper(self._rest)
        if np.abs(self._admittance.offset).max() > self._options.max_approach_offset:
            raise Fault("something blocked the arm on its way to the start")
        for ramp in self._stop_selector.lead_in:
            self._observe()
            self._send(self._q, self._dq, self._stay(), ramp)
        self.late, self._origin = 0, self.clock
        self._arm.begin_task(self.clock)

    def sense(self) -> Feedback:
        self._observe()
        signals = {
            name: Signal(sample.time - self._origin, sample.value)
            for name, sample in self.measurements[-1].signals.items()
        }
        if self._problem.scene.contacts:
            age = (
                self._arm.now() - self._origin - signals[WRENCH].time
                if WRENCH in signals
                else np.inf
            )
            if not (age < CONTACT.max_signal_age and np.isfinite(signals[WRENCH].value).all()):
                raise Fault(f"the arm has reported no force for {CONTACT.max_signal_age:g} s")
        state = self._state()[: self._problem.dynamics.states]
        return Feedback(state, signals, self.measurements[-1].q)

    def _state(self) -> Array:
        """The nominal [q, dq] at the coming step."""
        return np.append(self._q + self._stop_selector.lead * self._dq, self._dq)

    def act(self, u: Array) -> None:
        problem, t, dof = self._problem, len(self._inputs), len(self._q)
        x = self._state()[: problem.dynamics.states]
        command = problem.input_for(x, u, t)
        following = np.append(problem.dynamics.step(t, x, command), command)
        if not np.isfinite(following).all():
            raise Fault("the policy gave a command that is not finite")
        q, dq, before = following[:dof], following[dof : 2 * dof], self._q
        resting = np.abs(self._dq).max() <= AT_REST
        if t in self._hand.grips and (t or not held_at_first(self._hand.grips)):
            if resting:
                self._await_arrival()
                if self._hand.grips[t] and not (self._arm.position_servo or self._contact):
                    self._await_settling()
                self._await_gripper(self._rest)
            self._check()
            self._hand.act(t)
        if resting and np.abs(dq).max() > AT_REST:
            self._await_gripper(self._rest)
        q = q - self._stop_selector.lead * dq + self._q - before
        self._begin_step()
        self._inputs.append(command)
        began = time.perf_counter()
        stop = self._stop_selector.stop_in_task(self._nominal, q, dq, self._hand.body)
        self.overhead = max(self._options.time_decay * self.overhead, time.perf_counter() - began)
        contact = contact_at(problem.scene.contacts, t)
        is_over = contact is None or (contact.releases and t == contact.last - 1)
        self._contact = Yielding.of(self._robot, contact, t, q) if contact and not is_over else None
        self._send(q, dq, stop, self._stop_selector.torque_ramp(t, self._dq, dq))

    def skip(self, steps: int) -> None:
        self.times += [self.clock + self._stop_selector.lead] * steps
        self._nominal += [self._q] * steps
        self._inputs += [np.zeros_like(self._q)] * steps
        if not contact_at(self._problem.scene.contacts, len(self._inputs)):
            self._contact = None

    def pause(self) -> None:
        """Stay at rest for a tick, and for any that were missed. The task's clock stands."""
        late = self.late
        self._rest()
        while self.clock < self._arm.now():
            self._rest()
        self.late = late

    def finish(self) -> None:
        """Let the arm follow the last command, and do what the gripper has left to do."""
        if np.abs(self._dq).max() <= AT_REST:
            self._await_arrival()
        self._begin_step()
        self._observe()
        self._wait(self.clock)
        self.measurements.append(self._arm.read())
        self._servo.request_stop()
        if (last := self._problem.steps) in self._hand.grips:
            self._await_gripper(self._idle)
            self._hand.act(last)
        self._await_gripper(self._idle)

    def come_to_rest(self) -> None:
        """A controlled stop, whatever was being done. The fingers finish what they have begun."""
        if not self._following:
            return
        self._servo.request_stop()
        timeout, end = self._arm.now() + self._options.gripper_timeout, np.inf
        while self._arm.now() < end:
            self._idle()
            busy = False
            with suppress(Fault):  # the arm is to stop, whatever is wrong with the hand
                busy = self._hand.busy() and self._arm.now() < timeout
            still = self._servo.at_rest and not busy
            end = min(end, self._arm.now() + self._options.settling_time) if still else np.inf
        self.has_stopped = True
        self._hand.busy()

    def _begin_step(self) -> None:
        if self._stop_at is not None:
            ahead = self._stop_at - len(self.times) * self._problem.dt
            if ahead < self._problem.dt - 1e-9:
                self._deadline = min(self._deadline, self.clock + ahead)
        self.times.append(self.clock + self._stop_selector.lead)
        self._nominal.append(self._state()[: len(self._q)])

    def _idle(self) -> None:
        self._arm.pass_time(self._arm.now() + _IDLE)
        self.measurements.append(self._arm.read())

    def _await_arrival(self) -> None:
        """A position servo needs time to catch up, and the integral term to take out its sag."""
        if (model := self._arm.position_servo) is None:
            return
        options, near = self._options, self._options.arrived + model.resolution + model.deadband
        self._rest(options.settling_time + 3 * float(model.lag.max()))
        end = self._arm.now() + options.arrival_timeout
        while (np.abs(self._admittance.error) > near).any() and self._arm.now() < end:
            self._rest()
        if (errors := np.abs(self._admittance.error) - near).max() > options.max_arrival_error:
            joint = printable(self._robot.joints[int(errors.argmax())])
            raise Fault(f"the arm did not arrive: something keeps {joint} from reaching its goal")

    def _await_settling(self) -> None:
        """An arm still swings after a push. The controller would remember the wrong grip."""
        options, end = self._options, self._arm.now() + self._options.arrival_timeout
        while self._arm.now() < end and (
            np.abs(self._admittance.error).max() > options.arrived
            or np.abs(self.measurements[-1].dq).max() > options.settled_speed
        ):
            self._rest()

    def _await_gripper(self, meanwhile: Callable[[], None]) -> None:
        end = self._arm.now() + self._options.gripper_timeout
        while self._hand.busy():
            self.awaits_gripper = True
            meanwhile()
            self._check(end)
        self.awaits_gripper = False

    def _check(self, gripper_deadline: float = np.inf) -> None:
        if self._arm.now() > self._deadline - 1e-9:
            self.interrupt(f"interrupted by --stop-at {self._stop_at:g} s, as by Ctrl-C")
        if self._interruption:
            raise Fault(self._interruption)
        if self._servo.stalled:
            raise Fault(f"the policy stalled, with no command for {STALL:g} s")
        if self._arm.now() > gripper_deadline:
            raise Fault(f"the gripper did not finish within {self._options.gripper_timeout:g} s")

    def _rest(self, seconds: float = 0.0) -> None:
        """Command the arm to stay where it is, for one tick or more."""
        for _ in range(max(round(seconds / self._problem.dt), 1)):
            self._send(self._q, np.zeros_like(self._dq), self._stay())
            self._observe()

    def _stay(self) -> StopTrajectory:
        q, still = np.array([self._q, self._q]), np.zeros((2, len(self._q)))
        return StopTrajectory(
            self._options.first_rest,
            q,
            still,
            *torques(self._robot, self._hand.body, q, still, still)[:2],
        )

    def _wait(self, until: float) -> None:
        self._check()
        while self._arm.now() < until - 1e-9:
            self._arm.pass_time(min(until, self._deadline))
            self._check()

    def _observe(self) -> None:
        """Wait until the last command has begun, and compare the arm with the nominal motion."""
        self._wait(self.clock - self._problem.dt)
        is_gripping = self._hand.busy()  # a failed grasp or a dropped object ends the run at once
        measurement = self._arm.read()
        is_new = not self.measurements or measurement.time > self.measurements[-1].time
        self.measurements.append(measurement)
        if not is_new:
            return
        t, soon = len(self._inputs), round(self._options.landing_time / self._problem.dt)
        is_landing = self._hand.carrying and any(t <= at <= t + soon for at in self._hand.grips)
        # While the fingers move, an error comes from contact, and would only wind the integral up.
        push = self._admittance.update(
            measurement, self._servo, self._hand.body, not is_gripping, self._contact, is_landing
        )
        self._q = self._q + push
        if (away := np.abs(self._admittance.offset)).max() > self._departure:
            joint = self._robot.joints[int(away.argmax())]
            raise Fault(
                f"the arm departed from its plan: {joint} was moved by {away.max():.2f} rad"
            )

    def _send(self, q: Array, dq: Array, stop: StopTrajectory, ramp: Array | float = 0.0) -> None:
        dt = self._problem.dt
        middle = JointTrajectory(np.array([self._q, q]), np.array([self._dq, dq]), dt).midpoints()
        (torque,), (weight,), _ = torques(self._robot, self._hand.body, *middle)
        if self._contact:
            torque, stop = torque + self._contact.torque, self._contact.backing_off(stop)
        motion = self.clock, dt, self._q, self._dq, q, dq
        integral, offset = self._admittance.integral, self._admittance.offset
        self._servo.add(
            Segment(*motion, torque + ramp, integral, offset, weight, stop, self._sag(q))
        )
        self._sent.append(Measurement(self.clock + dt, q, dq))
        self.late += self._arm.now() > self.clock
        self._q, self._dq, self.clock = q, dq, self.clock + dt

    def history(self) -> Trajectory:
        """The measured states at the steps that were reached, with the commands."""
        measurements = list({each.time: each for each in self.measurements}.values())
        measurements = measurements or [Measurement(self.clock, self._q, self._dq)]
        stamps, dof = [measurement.time for measurement in measurements], len(self._q)
        latest = stamps[-1] + 1.5 * self._arm.period
        self.times = [began for began in self.times if began <= latest] or stamps[-1:]
        x = states_at(np.array(self.times), measurements)
        if (model := self._arm.position_servo) and self._inputs:
            last, window = self._servo.segment_at(self.clock), self._options.speed_window
            assert last  # the motion goes on into its stop
            after = self.clock + window * np.arange(1, 5) / 2
            sent = self._sent + [Measurement(time, *last.at(time)[:2]) for time in after]
            lag, times = float(model.lag.max()), np.array(self.times)
            self.delay = fitted_delay(
                times, sent, measurements, -lag, lag + self._options.extra_lag
            )
            x = trailing_states(times, sent, measurements, self.delay, window)
            self.times = list(times + self.delay)
        inputs = np.reshape(self._inputs[: len(x) - 1], (-1, dof))
        return Trajectory.of(x[:, : self._problem.dynamics.states], inputs)

    def tracking_error(self, history: Trajectory) -> float | None:
        """RMS over the joints and steps, between the measured and the nominal position."""
        if not self._nominal:
            return None
        errors = history.x[:, : len(self._q)] - self._nominal[: len(history.x)]
        return float(np.sqrt(np.mean(errors**2)))
