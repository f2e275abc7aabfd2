"""One execution of a controller, with its own memory."""

import logging
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slscli.arrays import Array
from slscli.compiler.retarget import retargeted
from slscli.controller.guard import guard_for
from slscli.controller.solution import Solution
from slscli.errors import RunError
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem
from slscli.solver.isls import Search, replan


class Policy:
    """The workings of a run, behind the public `Run`."""

    def __init__(self, solution: Solution, replanning: bool = False) -> None:
        self.problem, self.law, self.replanning = solution.problem, solution.law, replanning
        self.multipliers, self.damping = solution.multipliers, solution.damping
        self._aimed = self.problem  # whose targets the law has
        self.guard = guard_for(self.problem)
        self.past = Trajectory(np.zeros_like(self.law.nominal.z), self.law.nominal.states)
        self.registers = np.zeros(self.problem.memory.size)
        self.t = self.failed_replans = 0
        self._spared = -1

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
        if self.replanning and self._spared != self.t:
            self._replan()
        self.aim()
        return self.law.control(self.t, x, self.registers)

    def skip_replan(self) -> None:
        """Let the coming step use the gains alone."""
        self._spared = self.t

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
        if search.law:
            self.law, self._aimed = search.law, self.problem
            self.multipliers, self.damping = search.multipliers, search.damping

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

    def aim(self) -> None:
        """Bring the feedforward term up to date with the targets, which a step does too."""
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
