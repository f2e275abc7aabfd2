"""One execution of a controller, with its own memory."""

import logging
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slscli.arrays import Array
from slscli.compiler.retarget import retargeted
from slscli.controller.guard import Guard
from slscli.controller.solution import Solution
from slscli.errors import RunError
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem
from slscli.solver.isls import Search, replan


class Policy:
    """The workings of a run, which the simulator and `deploy` reach into."""

    def __init__(self, solution: Solution, replanning: bool = False) -> None:
        self.problem, self.law, self.replanning = solution.problem, solution.law, replanning
        self.multipliers, self.damping = solution.multipliers, solution.damping
        self._aimed = self.problem  # whose targets the law has
        self.guard = Guard(self.problem, self.problem.limits)
        self.past = Trajectory(np.zeros_like(self.law.nominal.z), self.law.nominal.states)
        self.registers = np.zeros(self.problem.memory.size)
        self.t = self.failed_replans = 0

    def step(self, x: ArrayLike) -> Array:
        t, n, z = self.t, self.past.states, self.past.z
        if t >= self.problem.steps:
            raise RunError(f"the run has ended after its {t} steps. Start another")
        z[t, :n] = _state(x, n)
        z[t, n:] = self.command(z[t, :n])
        u = self.guard.limit(z, t)
        self.registers = self.problem.memory.advance(self.registers, self.past, t)
        self.t += 1
        return u

    def command(self, x: Array) -> Array:
        """What the dynamics' input should be now, before the guard."""
        if self.replanning:
            self._replan()
        self._aim()
        return self.law.control(self.t, x, self.registers)

    def _replan(self) -> None:
        try:
            with np.errstate(all="ignore"):
                future = self.law.rollout(self.t, self.past, self.registers)
                search = replan(self.problem, future, self.t, self.multipliers, self.damping)
        except Exception:  # whatever went wrong, a moving robot still needs its command
            logging.getLogger("slscli").debug("replanning failed", exc_info=True)
            search = None
        if search:
            self.adopt(search)
        else:
            self.failed_replans += 1

    def adopt(self, search: Search) -> None:
        assert search.law
        self._aimed = self.problem
        self.law, self.multipliers, self.damping = search.law, search.multipliers, search.damping

    def predicted(self) -> Trajectory:
        """The past, and what the law would make of the rest, before this step's measurement."""
        t, past = self.t, Trajectory(self.past.z.copy(), self.past.states)
        dynamics = self.problem.dynamics
        past.x[t] = (
            dynamics.step(t - 1, past.x[t - 1], past.u[t - 1]) if t else self.problem.initial
        )
        return self.law.rollout(t, past, self.registers)

    def retargeted(self, name: str, value: Any) -> Problem:
        """The problem as it would be after a change. The run itself is not changed."""
        return retargeted(self.problem, name, value, self.t)

    def retarget(self, name: str, value: Any) -> None:
        self.problem = self.retargeted(name, value)
        if not self.replanning:  # or else the next iteration does it, with a line search
            self._aim()

    def _aim(self) -> None:
        """Bring the feedforward term up to date with the targets."""
        if self._aimed is not self.problem:
            self.law = self.law.retargeted(self._aimed, self.problem, self.t)
            self._aimed = self.problem


def _state(x: ArrayLike, size: int) -> Array:
    try:
        state = np.asarray(x, dtype=float)
    except (TypeError, ValueError) as error:
        raise RunError(f"the state must be {size} numbers: {error}") from None
    if state.shape != (size,) and (state.shape != (2, size / 2) or size < 4):
        raise RunError(f"the state must be {size} numbers, and this has shape {state.shape}")
    if not abs(state).max() < 1e100:
        raise RunError(f"the state must be finite, and is {state}")
    return state.ravel()


class Run:
    """One execution of a controller. `Controller.start` makes it, and runs are independent."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    @property
    def steps_taken(self) -> int:
        return self._policy.t

    @property
    def done(self) -> bool:
        return self._policy.t >= self._policy.problem.steps

    def step(self, x: ArrayLike) -> Array:
        """The control (m,) for the measured state: [q, dq], [pos, vel] or x. One call a step."""
        return self._policy.step(x)

    def retarget(self, name: str, value: Any) -> None:
        """Change a viapoint's target, a correlation's offset or the desired "control" from now on.

        `value` is as in a task file, but never a name; an orientation may also be a rotation
        matrix. An error leaves the run as it was.
        """
        self._policy.retarget(name, value)
