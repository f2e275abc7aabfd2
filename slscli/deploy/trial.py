"""Whether a new target can be met, found out on a copy of the plan with a little work each tick.

A trial is a generator, which yields whenever it has done a tick's work.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from slscli.compiler.retarget import retargeted
from slscli.errors import RunError, quoted
from slscli.sim.loop import Pilot
from slscli.solver.isls import Search, replan

_ITERATIONS = 25


def plan_for(pilot: Pilot, changes: dict[str, Any]) -> Generator[None, None, Search]:
    """A plan that meets the task with these targets. If there is none, a RunError says why."""
    policy = pilot.policy
    problem, start, future = policy.problem, policy.t, policy.predicted()
    for name, value in changes.items():
        problem = retargeted(problem, name, value, start)
    multipliers, damping, why = policy.multipliers, policy.damping, "no plan was found"
    for _ in range(_ITERATIONS):
        if (search := replan(problem, future, start, multipliers, damping)) is None:
            break
        future, multipliers, damping = search.point.trajectory, search.multipliers, search.damping
        if not (why := _shortfall(search)):
            if not (why := (yield from pilot.embodiment.obstacle(future.x[start:]))):
                return search
            break
        yield
    raise RunError(f"{', '.join(map(quoted, changes))} is unreachable: {why}")


def _shortfall(search: Search) -> str:
    """What the rest of a plan misses or breaks, if anything."""
    point, problem = search.point, search.problem
    for cost, whitened in zip(problem.costs, point.costs, strict=True):
        if cost.tolerance is not None and not np.abs(whitened).max(initial=0) <= 1:
            return f"{cost.name} would miss by {np.abs(whitened).max():.3g} times its tolerance"
    for index, bound in enumerate(problem.bounds):
        lower, upper = bound.aims(point.open[index])
        beyond = np.maximum(lower - point.bound(index), point.bound(index) - upper) / bound.scale
        if beyond.max(initial=0) > 0.02:
            return f"it would break the {bound.name} limit"
    return ""
