"""iSLS: Gauss-Newton steps by the sweep, inside an augmented Lagrangian for the bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem
from slscli.solver.law import Law
from slscli.solver.multipliers import Multiplier, cost_unit, first_multiplier
from slscli.solver.objective import Point

Progress = Callable[[int, float], None]  # hears the iteration and the cost

_MAX_ITERATIONS = 600
_MAX_UPDATES = 60
_SHORTEST_STEP = 1e-5
_LARGEST_DAMPING = 1e14
# A solve has converged when a full step promises less than this share of the cost.
_TOLERANCE, _QUADRATIC_TOLERANCE = 1e-5, 1e-13


class Stop(Enum):
    CONVERGED = "no step would lower the cost further"
    ITERATIONS = "the limit of iterations was reached"
    STALLED = "no step lowers the cost, though the model promises one"
    INFEASIBLE = "the bounds could not all be kept"
    NOT_FINITE = "the cost or its derivatives are not finite"


@dataclass
class Search:
    """The state of a search, which a solve runs to its end and a run advances at each tick."""

    point: Point
    multipliers: list[Multiplier]
    damping: float = 0.0
    iterations: int = 0
    law: Law | None = None  # about the last point that was linearised

    @classmethod
    def begin(
        cls,
        problem: Problem,
        trajectory: Trajectory,
        start: int = 0,
        known: Sequence[Multiplier] = (),
    ) -> "Search":
        """`known` are multipliers for the first of the problem's bounds."""
        fresh = [first_multiplier(problem, bound) for bound in problem.bounds[len(known) :]]
        return cls(Point(problem, trajectory, start), [*known, *fresh])

    @property
    def problem(self) -> Problem:
        return self.point.problem

    def linearise(self) -> Law | None:
        """The gains at the current point, with more damping if they need it."""
        while not (law := Law.about(self.point, self.multipliers, self.damping)):
            if not self._damp():
                return None
        self.law = law
        return law

    def iterate(self, tolerance: float) -> Stop | None:
        """One step with the multipliers fixed. Returns why there can be no more, if so."""
        point, merit = self.point, self.point.merit(self.multipliers)
        if merit == np.inf or not (law := self.linearise()):
            return Stop.NOT_FINITE
        values = law.model.values(point)
        k, promise = law.sweep.feedforward(values, point.slopes, point.start)
        if promise <= tolerance * merit + 1e-18 * cost_unit(self.problem):
            if self.damping <= cost_unit(self.problem) or not self._undamp():
                return Stop.CONVERGED
            return None
        length = 1.0
        while length >= _SHORTEST_STEP:
            wanted = promise * length * (2 - length)
            trial = self._try(law, length * k)
            reached = trial.merit(self.multipliers)
            if merit - reached < 0.5 * wanted and reached < np.inf and not self.problem.is_quadratic:
                # Tight terms make narrow, curved valleys. The same gains bend the step back in.
                error = law.model.values(trial) - (1 - length) * values
                slopes = trial.slopes - (1 - length) * point.slopes
                bend, _ = law.sweep.feedforward(error, slopes, point.start)
                bent = self._try(law, length * k + bend)
                if (lower := bent.merit(self.multipliers)) < reached:
                    trial, reached = bent, lower
            if merit - reached >= 1e-2 * wanted:
                self.point, self.iterations = trial, self.iterations + 1
                if length < 0.1 and not self.problem.is_quadratic:
                    self._damp()
                elif length == 1.0:
                    self._undamp()
                return None
            length *= 0.4
        if promise <= 1e-9 * merit:  # what is left is rounding
            return Stop.CONVERGED
        return None if self._damp() else Stop.STALLED

    def _try(self, law: Law, k: np.ndarray) -> Point:
        trajectory = law.with_feedforward(k).rollout(self.point.start)
        return Point(self.problem, trajectory, self.point.start)

    def _damp(self) -> bool:
        unit = cost_unit(self.problem)
        self.damping = max(10 * self.damping, unit)
        return self.damping <= _LARGEST_DAMPING * unit

    def _undamp(self) -> bool:
        self.damping = self.damping / 10 if self.damping > cost_unit(self.problem) else 0.0
        return True

    def bound_error(self) -> float:
        """At most 1 once every bound holds, and pushes only where it is tight."""
        point = self.point
        parts = self.multipliers, self.problem.bounds, point.excesses(self.multipliers), point.open
        return max((m.error_of(*rest) for m, *rest in zip(*parts, strict=True)), default=0.0)

    def update_multipliers(self, growth: float) -> None:
        point, unit = self.point, cost_unit(self.problem)
        parts = self.multipliers, self.problem.bounds, point.excesses(self.multipliers), point.open
        self.multipliers = [m.updated(*rest, growth, unit) for m, *rest in zip(*parts, strict=True)]

    def anchor(self) -> None:
        if (problem := self.problem.anchored(self.point.trajectory)) is not self.problem:
            self.point = Point(problem, self.point.trajectory, self.point.start)

    def finish(self, progress: Progress | None = None, tolerance: float | None = None) -> Stop:
        """Iterate until the plan is optimal within its bounds, or cannot become so."""
        final = tolerance or (_QUADRATIC_TOLERANCE if self.problem.is_quadratic else _TOLERANCE)
        budget, error = _MAX_ITERATIONS, np.inf
        for _ in range(_MAX_UPDATES):
            stop = None
            while stop is None and budget:
                stop, budget = self.iterate(final), budget - 1
                if progress:
                    progress(self.iterations, self.point.cost)
            if stop in (None, Stop.NOT_FINITE):
                return stop or Stop.ITERATIONS
            self.anchor()
            if (error := self.bound_error()) <= 1:
                return stop
            self.update_multipliers(10.0)
        return Stop.INFEASIBLE
