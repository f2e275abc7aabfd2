"""iSLS: Gauss-Newton steps by the sweep, inside an augmented Lagrangian for the bounds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from slscli.model.trajectory import Trajectory
from slscli.problem.joint_limits import JOINT_LIMITS
from slscli.problem.problem import ArmProblem, Problem
from slscli.solver.law import Law
from slscli.solver.line_search import line_search
from slscli.solver.multipliers import Multiplier, cost_unit, first_multiplier
from slscli.solver.objective import Point

Progress = Callable[[int, float], None]  # hears the iteration and the cost

_MAX_ITERATIONS, _MAX_SLOW_ITERATIONS, _MAX_UPDATES = 300, 2000, 60
_LINEAR_ITERATIONS = 100  # in one step of a run
_LARGEST_DAMPING = _LARGEST_PENALTY = 1e14  # in units of the control's precision
_LARGEST_RUNNING_PENALTY, _LARGEST_RUNNING_DAMPING = 1e7, 1e5  # likewise, while replanning
# A descent ends when a full step promises less than this share of the merit.
_ROUGH, _TOLERANCE, _EXACT = 1e-3, 1e-5, 1e-14
_ROUNDING, _SETTLED = 1e-9, 0.02
_OVERRULING, _STIFFENING = 100.0, 1e4
_FIRMNESS = 500.0  # of the line search's merit, at first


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
    progress: Progress | None = None
    iterations: int = 0  # steps taken
    sweeps: int = 0
    unrest: float = 0.0  # what the last step promised, as a share of the merit
    law: Law | None = None  # the last that was found; its rollout is the point

    @classmethod
    def begin(cls, problem: Problem, trajectory: Trajectory, start: int = 0) -> "Search":
        multipliers = [first_multiplier(problem, bound) for bound in problem.bounds]
        return cls(Point(problem, trajectory, start), multipliers)

    @property
    def problem(self) -> Problem:
        return self.point.problem

    def switch_to(self, problem: Problem) -> None:
        """Go on with another problem. A bound keeps the multiplier that went with its name."""
        if problem is not self.problem:
            known = dict(zip(self.problem.named_bounds, self.multipliers, strict=True))
            self.point = self.point.under(problem)
            self.multipliers = [
                known.get(bound.name) or first_multiplier(problem, bound)
                for bound in problem.bounds
            ]

    def linearise(self) -> Law | None:
        """The gains at the current point, with more damping if they need it."""
        self.sweeps += 1
        while not (law := Law.about(self.point, self.multipliers, self.damping)):
            if not self._damp():
                return None
        self.law = law
        return law

    def iterate(
        self, tolerance: float, firmness: float = _FIRMNESS, trials: int = 14
    ) -> Stop | None:
        """One step with the multipliers fixed. Returns why there can be no more, if so."""
        merit, unit = self.point.merit(self.multipliers), cost_unit(self.problem)
        if merit == np.inf or not (law := self.linearise()):
            return Stop.NOT_FINITE
        law, promise = law.optimal()
        self.unrest = promise / max(merit, 1e-300)
        if promise <= tolerance * merit + 1e-20 * unit:
            self._relax()
            return Stop.CONVERGED
        if not (found := line_search(law, promise, self.multipliers, firmness, trials)):
            if promise <= _ROUNDING * merit + 1e-12 * unit:
                return Stop.CONVERGED
            return None if self._damp() else Stop.STALLED
        length, self.point, is_sound = found
        self.law, self.iterations = law.with_feedforward(length * law.k), self.iterations + 1
        if length == 1.0 and is_sound:
            self._relax()
        elif not self.problem.is_quadratic:
            self.damping = max(self.damping, unit) / min(max(length, 0.1), 0.4 if is_sound else 0.1)
        if self.progress:
            self.progress(self.iterations, self.point.cost)
        return None

    def _relax(self) -> None:
        self.damping = self.damping / 3 if self.damping > 1.5 * cost_unit(self.problem) else 0.0

    def _damp(self) -> bool:
        unit = cost_unit(self.problem)
        self.damping = max(10 * self.damping, unit)
        return self.damping <= _LARGEST_DAMPING * unit

    def descend(self, tolerance: float, force: bool = False) -> Stop:
        """Iterate with the multipliers fixed. `force` takes the first step however small it is."""
        # Many active bounds take many steps, and so does the flat valley of a torque cost.
        is_slow = self.problem.is_quadratic or self.problem.torque
        budget = _MAX_SLOW_ITERATIONS if is_slow else _MAX_ITERATIONS
        for count in range(budget - self.sweeps):
            # A merit that changes with each step could go round in circles, so it hardens.
            firmness = _FIRMNESS * 4.0 ** min(count // 15, 30)
            if stop := self.iterate(_EXACT if force and not count else tolerance, firmness):
                return stop
        return Stop.ITERATIONS

    def ease_in(self) -> None:
        """Start a quadratic problem at its optimum without bounds, under penalties that are no
        greater than its cost there. Stiffer ones would let each step find just one more bound.
        """
        multipliers = self.multipliers
        self.multipliers = [replace(m, awake=False) for m in multipliers]
        self.iterate(_EXACT)
        costs = [self.point.excess(i, m).cost for i, m in enumerate(multipliers)]
        self.multipliers = [
            replace(m, penalty=m.penalty * self.point.cost / cost)
            if cost > self.point.cost > 0
            else m
            for m, cost in zip(multipliers, costs, strict=True)
        ]

    def stand_firm(self) -> None:
        """Start with every bound awake, and too stiff for a step to jump across it."""
        self.multipliers = [
            replace(m, awake=True, penalty=_STIFFENING * m.penalty) for m in self.multipliers
        ]

    def finish(self) -> Stop:
        """Iterate until the plan is optimal within its bounds, or cannot become so."""
        final = _EXACT if self.problem.is_quadratic and not self.problem.clearance else _TOLERANCE
        settled, updated = not self.multipliers, False
        for _ in range(_MAX_UPDATES):
            tolerance = final if settled or final == _EXACT else _ROUGH
            stop = self.descend(tolerance, force=updated)
            if stop in (Stop.ITERATIONS, Stop.NOT_FINITE):
                return stop
            self.switch_to(self.problem.anchored(self.point.trajectory))
            errors = [self.point.excess(i, m).error for i, m in enumerate(self.multipliers)]
            settled = max(errors, default=0.0) <= 1
            if settled and tolerance == final:
                return stop
            if updated := not settled:
                self.update_multipliers(10.0, _LARGEST_PENALTY)
                self.wake()
        return Stop.INFEASIBLE

    def wake(self) -> None:
        """Let the sleeping bounds that the point breaks count from now on."""
        self.multipliers = [
            replace(m, awake=True) if not m.awake and self.point.excess(i, m).cost else m
            for i, m in enumerate(self.multipliers)
        ]

    def update_multipliers(self, growth: float, ceiling: float) -> None:
        """The task's own bounds may always grow firm enough to overrule its tightest term."""
        point, ceiling, updated = self.point, ceiling * cost_unit(self.problem), []
        tightest = max((cost.tightest for cost in self.problem.costs), default=0)
        for i, (m, bound) in enumerate(zip(self.multipliers, self.problem.bounds, strict=True)):
            most = ceiling
            if bound.name not in JOINT_LIMITS and not bound.lazy:
                most = max(most, _OVERRULING * tightest * bound.scale.max() ** 2)
            if m.awake:
                m = m.updated(point.excess(i, m), point.open[i], growth, most, bound.lazy)
            updated.append(m)
        self.multipliers = updated


def replan(
    problem: Problem,
    trajectory: Trajectory,
    start: int,
    multipliers: Sequence[Multiplier],
    damping: float,
) -> Search | None:
    """One iteration on what is left of a trajectory, in a bounded time. None if it fails.

    A linear task with no robot has cheap iterations and no guard on its commands, so it takes
    more of them while a bound is broken.
    """
    search = Search(
        Point(problem.anchored(trajectory), trajectory, start), list(multipliers), damping
    )
    is_cheap = problem.is_quadratic and not isinstance(problem.arm, ArmProblem)
    for _ in range(_LINEAR_ITERATIONS if is_cheap else 1):
        search.wake()
        stop = search.iterate(_EXACT if problem.is_quadratic else _TOLERANCE, trials=3)
        if stop not in (None, Stop.CONVERGED):
            return None
        search.damping = min(search.damping, _LARGEST_RUNNING_DAMPING * cost_unit(problem))
        settled = search.unrest < _SETTLED
        # Multipliers that are updated far from a minimum run away, and the plan with them.
        if settled:
            search.update_multipliers(3.0, _LARGEST_RUNNING_PENALTY)
        if not search.multipliers or (settled and all(m.error <= 1 for m in search.multipliers)):
            break
    return search
