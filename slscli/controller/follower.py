"""An arm whose tip follows a point mass, by differential inverse kinematics."""

import numpy as np

from slscli.arrays import Array
from slscli.controller.guard import Guard
from slscli.model.inverse_kinematics import joint_rates, tip_state, turn_between
from slscli.model.limits import Limits
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem

_TURN_GAIN = 0.3  # the share of an error in orientation that one step takes back


class Follower:
    """The tip keeps its first orientation as far as the position leaves it room to."""

    def __init__(self, problem: Problem, limits: Limits | None) -> None:
        assert problem.follower and problem.follower.robot
        self.arm, self.robot, self.dt = problem.follower, problem.follower.robot, problem.dt
        self.slowdown, self.dof = self.arm.dt / problem.dt, len(self.robot.joints)
        self.guard = Guard(self.arm, limits)
        self._home = tip_state(self.robot, self.arm.initial[: self.dof])[0]
        self._z, self._t = np.zeros((problem.steps, 3 * self.dof)), 0

    @property
    def posture(self) -> Array:
        """The joints at the last step."""
        return (self._z[self._t - 1] if self._t else self.arm.initial)[: self.dof]

    def observe(self, state: Array) -> Array:
        """The point mass's [pos, vel] for the arm's [q, dq], in the task's own time."""
        pose, jacobian = tip_state(self.robot, state[: self.dof])
        return np.append(pose[:3, 3], self.slowdown * jacobian[:3] @ state[self.dof :])

    def step(self, state: Array, velocity: Array) -> Array:
        """The joint accelerations that give the point mass `velocity` after this step."""
        (q, dq), dt, t = state.reshape(2, -1), self.arm.dt, self._t
        self._z[t, : 2 * self.dof] = state
        before = self._z[t - 1, -self.dof :] if t else np.zeros(self.dof)
        reachable, following = dq + dt * self.guard.window(q.copy(), dq.copy(), before), dq
        turn = _TURN_GAIN / dt * turn_between(tip_state(self.robot, q)[0], self._home)
        for _ in range(3):  # the Jacobian is wanted where the step ends
            jacobian = tip_state(self.robot, q + dt * (dq + following) / 2)[1]
            following = joint_rates(jacobian, velocity / self.slowdown, turn, *reachable)
        self._z[t, -self.dof :], self._t = (following - dq) / dt, t + 1
        return self.guard.limit(self._z, t)

    def follow(self, plan: Trajectory) -> Trajectory:
        """The arm's motion along a plan of the point mass."""
        z = np.zeros((len(plan.z), 3 * self.dof))
        z[0, : 2 * self.dof] = self.arm.initial
        states, accelerations = z[:, : 2 * self.dof], z[:, 2 * self.dof :]
        for t in range(len(plan.u)):
            behind = plan.x[t, :3] - self.observe(states[t])[:3]
            accelerations[t] = self.step(states[t], plan.x[t + 1, 3:] + 0.3 * behind / self.dt)
            states[t + 1] = self.arm.dynamics.step(t, states[t], accelerations[t])
        return Trajectory(z, 2 * self.dof)
