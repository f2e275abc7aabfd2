"""Put Jacobians into the form that the sweep reads."""

import numpy as np

from slscli.arrays import Array, Ints
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem
from slscli.problem.residuals import Residual, Which
from slscli.solver.sweep import Rows, Transitions

_NONE = np.zeros(0, dtype=np.int64)


class RowBlocks:
    """Gathers the rows of several residuals."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.count = problem, 0
        self._own = problem.dynamics.states + problem.dynamics.controls
        self._steps, self._sources = [_NONE], [_NONE]
        self._jacobians, self._stored = [np.zeros((0, self._own))], 0
        self._recalled: list[tuple[slice, Ints, Array]] = []

    def add(
        self, residual: Residual, which: Which, jacobian: Array, root: Array | None = None
    ) -> slice:
        """Add the rows of root · jacobian (N, d, n+m+p). Returns where they are."""
        count, is_constant = len(jacobian), jacobian.strides[0] == 0 and not residual.recalls
        rows = jacobian[:1] if is_constant else jacobian
        rows = rows if root is None else root @ rows
        size, rows = rows.shape[1], rows.reshape(-1, rows.shape[2])
        span, steps = slice(self.count, self.count + count * size), residual.steps[which]
        source = np.arange(self._stored, self._stored + len(rows))
        if is_constant and count > 1:
            source = source[None].repeat(count, axis=0).ravel()
            steps = steps if rows.any() else np.full(count, -1)
        if residual.recalls:
            slots = self._problem.memory.slots(residual)[which].repeat(size, axis=0)
            self._recalled.append((span, slots, rows[:, self._own :]))
        self._steps.append(steps.repeat(size))
        self._sources.append(source)
        self._jacobians.append(rows[:, : self._own])
        self.count, self._stored = span.stop, self._stored + len(rows)
        return span

    def rows(self) -> Rows:
        shape = self.count, max((slots.shape[1] for _, slots, _ in self._recalled), default=0)
        slots, coefficients = np.full(shape, -1), np.zeros(shape)
        for span, read, rows in self._recalled:
            slots[span, : read.shape[1]], coefficients[span, : read.shape[1]] = read, rows
        by_step = _by_step(np.concatenate(self._steps), self._problem.steps)
        jacobians = np.ascontiguousarray(np.concatenate(self._jacobians))
        return Rows(*by_step, np.concatenate(self._sources), jacobians, slots, coefficients)


def linear_transitions(problem: Problem, trajectory: Trajectory, start: int) -> Transitions:
    memory, jacobians = problem.memory, problem.dynamics.jacobians(trajectory.z, start)
    rows, columns = np.array(np.nonzero(jacobians.any(axis=0)))
    steps, slots, written = [_NONE], [_NONE], [np.zeros((0, jacobians.shape[2]))]
    for writes in memory.writes:
        which = slice(writes.steps.searchsorted(start), None)
        if len(writes.steps[which]):
            steps.append(writes.steps[which])
            slots.append(writes.slots[which])
            written.append(writes.jacobians(trajectory, which))
    first, order = _by_step(np.concatenate(steps), problem.steps)
    entries = np.ascontiguousarray(jacobians[:, rows, columns])
    writing = first, np.concatenate(slots)[order], np.concatenate(written)[order]
    return Transitions(rows, columns, entries, memory.keep, memory.live, *writing)


def _by_step(steps: Ints, horizon: int) -> tuple[Ints, Ints]:
    """Where each step's entries begin, and their order. Those at step −1 are left out."""
    ends = np.bincount(steps + 1, minlength=horizon + 2).cumsum()
    return ends - ends[0], np.argsort(steps, kind="stable")[ends[0] :]
