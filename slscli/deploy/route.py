"""Where the arm is on its plan, and so which stop goes with the next command."""

import numpy as np

from slscli.arrays import Array
from slscli.deploy.feedforward import easing, torques
from slscli.deploy.hand import Grips
from slscli.deploy.servo import Stop
from slscli.deploy.stops import Brakes, Course, finely
from slscli.model.limits import Limits
from slscli.model.rigid_body import RigidBody
from slscli.model.trajectory import Trajectory
from slscli.problem.gaps import Gaps
from slscli.problem.problem import ArmProblem, Problem

AT_REST = 0.03  # rad/s
_ON_PLAN, _ALIKE = 5e-4, 2.0  # rad, rad/s²
_OVERLAP = 0.003  # m of an intrusion that use up the gap which a stop keeps


class Route:
    def __init__(self, problem: ArmProblem, plan: Trajectory, grips: Grips, limits: Limits) -> None:
        self._planned, self._brakes = problem, Brakes(problem.robot, limits)
        # No arm changes its velocity at once. It does so over a tick that is centred on the step,
        # so under `joint_velocity` each command begins this long before its step.
        self.lag = problem.dt / 2 if problem.dynamics.order == 1 else 0.0
        self._plan = self._course(plan)
        q, dq, dt = self._plan
        rows = q[:-1], dq[:-1], np.diff(dq, axis=0) / dt
        moving = torques(problem.robot, problem.robot.body, *rows).moving
        self.lead_in, self._easing = easing(moving, dt, limits.torque_rate)
        self._expected, self._scene = plan, problem.scene
        # The gripper does not act in a stop, so a stop must not go on past where it would.
        rests = (step for step in grips if np.abs(self._plan.dq[step]).max() <= AT_REST)
        self._rests = [*sorted(rests), problem.steps]
        self._gaps = Gaps(problem.contacts) if problem.contacts else None
        if self._gaps:  # so that the shapes are built before anything moves
            for step in {0, *(min(step + 1, problem.steps) for step in grips)}:
                self._gaps.set_past(self._plan.q[: step + 1])
                self._gaps.deepest(self._plan.q[[step, step]])

    def collision_at_the_end(self, body: RigidBody) -> str:
        """The pair that a plan which ends in motion would bring together, however it brakes."""
        last = self._planned.steps
        if not self._gaps or np.abs(self._plan.dq[last]).max() <= AT_REST:
            return ""
        self._gaps.set_past(self._plan.q)
        stop = self._brakes.clear(self._plan.part(last, last + 1), body, self._gaps)
        intrusion, contacts = self._gaps.deepest(finely(stop)), self._gaps.contacts
        collides = intrusion and intrusion.depth > _OVERLAP
        return contacts.label(contacts.pairs[intrusion.pair]) if intrusion and collides else ""

    def expect(self, problem: Problem, plan: Trajectory) -> None:
        """The task as live targets have left it, and its latest plan."""
        arm, self._scene = problem.arm, problem.scene
        if arm is problem:  # or else the plan is not in the arm's terms
            self._expected = plan
        if self._gaps and isinstance(arm, ArmProblem) and arm.contacts:
            self._gaps.contacts = arm.contacts

    def easing_at(self, step: int, dq: Array, next_dq: Array) -> Array | float:
        """Rows of torque to add in a step, if it speeds up much as the plan's does."""
        planned = self._plan.dq[step + 1] - self._plan.dq[step]
        alike = np.abs(next_dq - dq - planned).max() <= _ALIKE * self._plan.dt
        return self._easing[step] if alike else 0.0

    def stop_before_task(self, q: Array, dq: Array, ahead: Course, body: RigidBody) -> Stop:
        """`ahead` is the rest of the way to the start, which is clear."""
        course = ahead.leaving(q, dq)
        if np.abs(q - ahead.q[0]).max() < _ON_PLAN:
            return self._brakes.along(course, body)
        if self._gaps:
            self._gaps.set_past(self._plan.q[:1])
        return self._brakes.clear(course, body, self._gaps)

    def stop_in_task(self, past: list[Array], q: Array, dq: Array, body: RigidBody) -> Stop:
        """From the state at the step after the postures `past`."""
        step = len(past)
        end = next(rest for rest in self._rests if rest >= step) + 1
        plan = self._plan.part(step, end)
        off = np.abs(q - plan.q[0]) + 0.1 * np.abs(dq - plan.dq[0])
        if off.max() < _ON_PLAN and self._scene is self._planned.scene:
            stop = self._brakes.along(plan.leaving(q, dq), body)
            runs_out = stop.duration / 2 > (len(plan.q) - 1) * plan.dt
            if not (runs_out and np.abs(plan.dq[-1]).max() > AT_REST):
                return stop
        if self._gaps:
            self._gaps.set_past(np.array([*past, q]))
        course = self._course(self._expected).part(step, end)
        return self._brakes.clear(course.leaving(q, dq), body, self._gaps)

    def _course(self, motion: Trajectory) -> Course:
        q, dq = self._planned.joint_motion(motion.x)
        dq = np.vstack([0 * q[0], motion.u]) if dq is None else dq
        return Course(q - self.lag * dq, dq, self._planned.dt)
