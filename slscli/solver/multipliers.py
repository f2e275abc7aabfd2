"""Bounds by an augmented Lagrangian: each becomes a cost on the part that sticks out."""

from dataclasses import dataclass

import numpy as np

from slscli.arrays import Array
from slscli.problem.problem import Problem
from slscli.problem.terms import Bound

_FIRST_PENALTY, _LARGEST_PENALTY = 1e2, 1e13  # in units of the control's precision


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A bound costs penalty · ‖excess / scale‖², where the excess is how far value + shift is
    outside its range. The Lagrange multipliers are 2 · penalty · shift / scale².
    """

    shift: Array  # (N, d)
    penalty: float
    error: float = np.inf  # at the last update, in slacks

    def excess(self, bound: Bound, values: Array, which: slice) -> Array:
        lower, upper = bound.aims
        shifted = values + self.shift[which]
        return shifted - np.minimum(np.maximum(shifted, lower[which]), upper[which])

    def weights(self, bound: Bound) -> Array:
        """(d,) what makes an excess a row of least squares."""
        return np.sqrt(self.penalty) / bound.scale

    def error_of(self, bound: Bound, excess: Array, which: slice) -> float:
        """How far the bound is from holding, or from being tight where it pushes, in slacks."""
        return float((np.abs(excess - self.shift[which]) / bound.scale).max(initial=0)) / bound.slack

    def updated(
        self, bound: Bound, excess: Array, which: slice, growth: float, unit: float
    ) -> "Multiplier":
        """The next estimate. The penalty grows while the error falls too slowly."""
        error, penalty = self.error_of(bound, excess, which), self.penalty
        if error > 1 and error > 0.25 * self.error:
            penalty = min(growth * penalty, _LARGEST_PENALTY * unit)
        shift = np.zeros_like(self.shift)
        shift[which] = excess * (self.penalty / penalty)
        return Multiplier(shift, penalty, error)


def cost_unit(problem: Problem) -> float:
    """The scale of a problem's gentlest cost, which penalties start from."""
    roots = [cost.root for cost in problem.costs if cost.residual.reads_control]
    precision = np.trace(problem.effort.precision) or np.vdot(roots[-1], roots[-1])
    return float(precision) / problem.dynamics.controls


def first_multiplier(problem: Problem, bound: Bound) -> Multiplier:
    shape = len(bound.residual.steps), bound.residual.size
    return Multiplier(np.zeros(shape), _FIRST_PENALTY * cost_unit(problem))
