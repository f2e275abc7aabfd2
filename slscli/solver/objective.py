"""The cost with its bounds' penalties at one trajectory, and its Gauss-Newton model there."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from slscli.arrays import Array, Ints
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem
from slscli.problem.residuals import Residual
from slscli.solver.multipliers import Excess, Multiplier
from slscli.solver.sweep import Rows, Transitions


class Point:
    """A trajectory, and the residuals on it that the controls from `start` on can change."""

    def __init__(self, problem: Problem, trajectory: Trajectory, start: int) -> None:
        self.problem, self.trajectory, self.start = problem, trajectory, start
        self.open = [bound.residual.open_from(start) for bound in problem.bounds]
        self._bounds: dict[int, Array] = {}
        self._excesses: dict[Multiplier, Excess] = {}

    def under(self, problem: Problem) -> "Point":
        """The same trajectory in a like problem, keeping what is known of the terms they share."""
        if problem is self.problem:
            return self
        point, old = Point(problem, self.trajectory, self.start), self.problem
        if problem.costs is old.costs:
            vars(point).update(costs=self.costs, slopes=self.slopes, cost=self.cost)
        for index, values in self._bounds.items():
            if problem.bounds[index].residual is old.bounds[index].residual:
                point._bounds[index] = values
        return point

    def whitened(self, index: int) -> Array:
        cost = self.problem.costs[index]
        return cost.residual.value(self.trajectory, cost.residual.open_from(self.start)) @ cost.root.T

    @cached_property
    def costs(self) -> list[Array]:
        return [self.whitened(index) for index in range(len(self.problem.costs))]

    def bound(self, index: int) -> Array:
        if index not in self._bounds:
            residual = self.problem.bounds[index].residual
            self._bounds[index] = residual.value(self.trajectory, self.open[index])
        return self._bounds[index]

    @cached_property
    def slopes(self) -> Array:
        """Half the gradient of the control's cost, (T, m)."""
        return (self.trajectory.u - self.problem.effort.target) @ self.problem.effort.precision

    @cached_property
    def cost(self) -> float:
        deviation = self.trajectory.u[self.start :] - self.problem.effort.target[self.start :]
        effort = float(np.vdot(self.slopes[self.start :], deviation))
        return effort + sum(c.total(r) for c, r in zip(self.problem.costs, self.costs, strict=True))

    def excess(self, index: int, multiplier: Multiplier) -> Excess:
        if multiplier not in self._excesses:
            parts = self.problem.bounds[index], self.bound(index), self.open[index]
            self._excesses[multiplier] = multiplier.excess(*parts)
        return self._excesses[multiplier]

    def merit(self, multipliers: Sequence[Multiplier]) -> float:
        total = self.cost + sum(self.excess(i, m).cost for i, m in enumerate(multipliers) if m.awake)
        return total if np.isfinite(total) else np.inf


class Model:
    """The linear-quadratic problem in the changes δx and δu about a point."""

    def __init__(self, point: Point, multipliers: Sequence[Multiplier]) -> None:
        problem, trajectory = point.problem, point.trajectory
        self.point = point
        self._reweighting = [c.reweighting(r) for c, r in zip(problem.costs, point.costs, strict=True)]
        self._bound_values: list[Array] = []
        blocks = RowBlocks(problem)
        self._spans = []
        for cost, reweighting in zip(problem.costs, self._reweighting, strict=True):
            which, first = cost.residual.open_from(point.start), blocks.count
            instances = np.arange(which.start, len(cost.residual.steps))
            if len(instances):
                jacobian = cost.root @ cost.residual.jacobian(trajectory, which)
                if reweighting is not None:
                    jacobian *= reweighting[:, :, None]
                rows = jacobian.reshape(-1, jacobian.shape[2])
                blocks.add(cost.residual, instances.repeat(len(cost.root)), rows)
            self._spans.append(slice(first, blocks.count))
        for index, (bound, multiplier) in enumerate(zip(problem.bounds, multipliers, strict=False)):
            if multiplier.awake and (excess := point.excess(index, multiplier)).cost:
                i, axes = np.nonzero(excess.beyond)
                weights = np.sqrt(multiplier.penalty) / bound.scale[axes]
                self._bound_values.append(weights * excess.beyond[i, axes])
                instances = i + point.open[index].start
                rows = bound.residual.rows(trajectory, instances, axes) * weights[:, None]
                blocks.add(bound.residual, instances, rows)
        self.rows = blocks.rows()
        self.transitions = linear_transitions(problem, trajectory, point.start)

    def values(self) -> Array:
        """The rows' values: those of the costs, then those of the bounds that stick out."""
        return np.concatenate([self.cost_values(self.point), *self._bound_values])

    def cost_values(self, point: Point) -> Array:
        """What the costs' rows are worth at a point, this model's own or another."""
        values = [self._reweighted(index, whitened) for index, whitened in enumerate(point.costs)]
        return np.concatenate([np.zeros(0), *values])

    def precisions(self) -> Array:
        """The precision of each of the costs' rows; 0 under a loss that is not quadratic."""
        pairs = zip(self.point.problem.costs, self.point.costs, strict=True)
        each = [np.tile((c.root**2).sum(axis=1) * (not c.huber), len(rows)) for c, rows in pairs]
        return np.concatenate([np.zeros(0), *each])

    def changes(self, old: Problem, new: Problem) -> tuple[Array, Array]:
        """How new targets change the rows' values and the control's slopes."""
        values = np.zeros(len(self.rows.order))
        before, after = (Point(p, self.point.trajectory, self.point.start) for p in (old, new))
        for index, span in enumerate(self._spans):
            if new.costs[index] is not old.costs[index]:
                values[span] = self._reweighted(index, after.whitened(index) - before.whitened(index))
        return values, (old.effort.target - new.effort.target) @ new.effort.precision

    def _reweighted(self, index: int, whitened: Array) -> Array:
        reweighting = self._reweighting[index]
        return (whitened if reweighting is None else reweighting * whitened).ravel()


class RowBlocks:
    """Gathers the Jacobian rows of several residuals in the form that the sweep reads."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.count = problem, 0
        self._blocks: list[tuple[Ints, Array, Ints]] = []

    def add(self, residual: Residual, instances: Ints, rows: Array) -> None:
        slots = self.problem.memory.slots(residual)[instances]
        self._blocks.append((residual.steps[instances], rows, slots))
        self.count += len(rows)

    def rows(self) -> Rows:
        own = self.problem.dynamics.states + self.problem.dynamics.controls
        recalled = max((slots.shape[1] for _, _, slots in self._blocks), default=0)
        steps, jacobians = np.empty(self.count, dtype=np.int64), np.empty((self.count, own))
        slots, coefficients = np.full((self.count, recalled), -1), np.zeros((self.count, recalled))
        span = slice(0, 0)
        for at, rows, read in self._blocks:
            span = slice(span.stop, span.stop + len(rows))
            steps[span], jacobians[span] = at, rows[:, :own]
            if read.size:
                slots[span, : read.shape[1]] = read
                coefficients[span, : read.shape[1]] = rows[:, own:]
        return Rows(*_by_step(steps, self.problem.steps), jacobians, slots, coefficients)


def linear_transitions(problem: Problem, trajectory: Trajectory, start: int) -> Transitions:
    memory, jacobians = problem.memory, problem.dynamics.jacobians(trajectory.z, start)
    rows, columns = np.array(np.nonzero(jacobians.any(axis=0)))
    none = np.zeros(0, dtype=np.int64)
    steps, slots, written = [none], [none], [np.zeros((0, jacobians.shape[2]))]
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
    first = np.bincount(steps + 1, minlength=horizon + 2).cumsum()
    return first, np.argsort(steps, kind="stable")
