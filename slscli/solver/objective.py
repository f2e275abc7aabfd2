"""The cost with its bounds' penalties at one trajectory, and its Gauss-Newton model there."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from slscli.arrays import Array
from slscli.model.trajectory import Trajectory
from slscli.problem.clearance import REACH
from slscli.problem.problem import Problem
from slscli.problem.residuals import Residual
from slscli.solver.multipliers import Excess, Multiplier
from slscli.solver.rows import RowBlocks, linear_transitions


class Point:
    """A trajectory, and the residuals on it that the controls from `start` on can change."""

    def __init__(self, problem: Problem, trajectory: Trajectory, start: int) -> None:
        self.problem, self.trajectory, self.start = problem, trajectory, start
        self.open = [bound.residual.open_from(start) for bound in problem.constraints]
        self._excesses: dict[Multiplier, Excess] = {}

    def under(self, problem: Problem) -> "Point":
        """The same trajectory in a like problem, keeping what is known of the terms they share."""
        if problem is self.problem:
            return self
        point, old = Point(problem, self.trajectory, self.start), self.problem
        if problem.costs is old.costs:
            point.costs, point.slopes, point.cost = self.costs, self.slopes, self.cost
        return point

    def whitened(self, index: int) -> Array:
        cost = self.problem.costs[index]
        if (which := cost.residual.open_from(self.start)).start == len(cost.residual.steps):
            return np.zeros((0, len(cost.root)))
        return np.dot(self._values(cost.residual, which), cost.root.T)

    def _values(self, residual: Residual, which: slice) -> Array:
        """The next tick's point is often this very trajectory, from one step later."""
        first, values = self.trajectory.notes.get(residual, (np.inf, None))
        if first > which.start:
            first, values = which.start, residual.value(self.trajectory, which)
            self.trajectory.notes[residual] = first, values
        return values[which.start - first :]

    @cached_property
    def costs(self) -> list[Array]:
        return [self.whitened(index) for index in range(len(self.problem.costs))]

    def bound(self, index: int) -> Array:
        return self._values(self.problem.constraints[index].residual, self.open[index])

    @cached_property
    def memory(self) -> Array:
        return self.problem.memory.contents(self.trajectory)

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
            parts = self.problem.constraints[index], self.bound(index), self.open[index]
            self._excesses[multiplier] = multiplier.excess(*parts)
        return self._excesses[multiplier]

    def merit(self, multipliers: Sequence[Multiplier]) -> float:
        total = self.cost + sum(
            self.excess(i, m).cost for i, m in enumerate(multipliers) if m.awake
        )
        return total if np.isfinite(total) else np.inf


def _nearness(margins: Array) -> Array:
    """The share of the clearance's stiffness that a pair gets before it is too close."""
    return (margins < 0.95 * REACH) * 0.3 / (1 + np.maximum(margins, 0) / (0.1 * REACH))


class Model:
    """The linear-quadratic problem in the changes δx and δu about a point.

    With no multipliers, the bounds are left out. A `wary` model also resists steps towards bodies
    that are near. That has no slope, so it moves no optimum, but steps slide along an obstacle
    where they would else bounce off it.
    """

    def __init__(self, point: Point, multipliers: Sequence[Multiplier], wary: bool = False) -> None:
        problem, trajectory = point.problem, point.trajectory
        self.point, blocks = point, RowBlocks(problem)
        self._reweighting = [
            c.reweighting(r) for c, r in zip(problem.costs, point.costs, strict=True)
        ]
        self._spans = []
        for cost, whitened, weights in zip(
            problem.costs, point.costs, self._reweighting, strict=True
        ):
            span = slice(0, 0)
            if whitened.size:
                which = cost.residual.open_from(point.start)
                jacobian = cost.residual.jacobian(trajectory, which)
                jacobian = jacobian if weights is None else weights[:, :, None] * jacobian
                span = blocks.add(cost.residual, which, jacobian, cost.root)
            self._spans.append(span)
        values = [self.cost_values(point)]
        for index, (bound, multiplier) in enumerate(
            zip(problem.constraints, multipliers, strict=False)
        ):
            if not multiplier.awake:
                continue
            excess, watched = (
                point.excess(index, multiplier),
                wary and bound.residual is problem.clearance,
            )
            if excess.cost or watched:
                shares = (
                    np.where(excess.beyond, 1.0, _nearness(point.bound(index)))
                    if watched
                    else excess.beyond != 0
                )
                i, axes = np.nonzero(shares)
                scales = np.sqrt(multiplier.penalty) / bound.scale[axes] * shares[i, axes]
                values.append(scales * excess.beyond[i, axes])
                instances = i + point.open[index].start
                rows = bound.residual.rows(trajectory, instances, axes) * scales[:, None]
                blocks.add(bound.residual, instances, rows[:, None].copy())
        self.rows, self.values = blocks.rows(), np.concatenate(values)  # the costs' rows come first
        self.transitions = linear_transitions(problem, trajectory, point.start)

    def cost_values(self, point: Point) -> Array:
        """What the costs' rows are worth at a point, this model's own or another."""
        values = [self._reweighted(index, whitened) for index, whitened in enumerate(point.costs)]
        return np.concatenate([np.zeros(0), *values])

    def precisions(self) -> Array:
        """The precision of each of the costs' rows; 0 under a loss that is not quadratic."""
        precisions = np.zeros(max((span.stop for span in self._spans), default=0))
        for cost, span in zip(self.point.problem.costs, self._spans, strict=True):
            if span.stop and not cost.huber:
                precisions[span].reshape(-1, len(cost.root))[:] = cost.precisions
        return precisions

    def changes(self, old: Problem, new: Problem) -> tuple[Array, Array]:
        """How new targets change the rows' values and the control's slopes."""
        values = np.zeros(len(self.values))
        before, after = (Point(p, self.point.trajectory, self.point.start) for p in (old, new))
        for index, span in enumerate(self._spans):
            if span.stop and new.costs[index] is not old.costs[index]:
                values[span] = self._reweighted(
                    index, after.whitened(index) - before.whitened(index)
                )
        return values, (old.effort.target - new.effort.target) @ new.effort.precision

    def _reweighted(self, index: int, whitened: Array) -> Array:
        reweighting = self._reweighting[index]
        return (whitened if reweighting is None else reweighting * whitened).ravel()
