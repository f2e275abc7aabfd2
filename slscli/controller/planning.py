"""From a task to its best plan: guesses, clearance and noise around iSLS."""

from dataclasses import replace

import numpy as np

from slscli.arrays import Array
from slscli.compiler.task import Compiled
from slscli.controller.review import Review, blocked_start, drawn_in, noise_reserves, review
from slscli.controller.solution import Solution
from slscli.errors import InputError
from slscli.model.trajectory import Trajectory
from slscli.problem.clearance import CLEARANCE
from slscli.problem.contacts import CLEARANCES, SELF
from slscli.problem.hindrances import jaws_in_the_way, unchecked_links
from slscli.problem.problem import ArmProblem, Problem
from slscli.problem.report import bound_margin
from slscli.solver.guesses import at_rest, guesses
from slscli.solver.isls import Progress, Search, Stop
from slscli.solver.law import Law

_GUESSES, _TIGHTENINGS, _NOISE_ROUNDS = 6, 3, 20


def plan(task: Compiled, progress: Progress | None = None) -> tuple[Solution, Review]:
    """The first plan that meets the task, or else the best of those that were tried."""
    problem = task.problem
    tried: list[tuple[Solution, Review]] = []
    with np.errstate(all="ignore"):
        for guess in guesses(in_its_scene(problem), _GUESSES):
            jammed = jaws_in_the_way(problem, guess)  # then clearance is not worth the wait
            search = Search.begin(problem if jammed else in_its_scene(problem, guess), guess)
            search.progress = progress
            if tried and problem.kind == "point_mass":  # a detour, which must not be straightened
                search.stand_firm()
            elif problem.is_quadratic and problem.bounds:
                search.ease_in()
            search.wake()
            found = _conclude(task, search)
            for _ in range(0 if jammed else _TIGHTENINGS):
                if not (found and (stricter := _with_more_clearance(*found))):
                    break
                search.switch_to(stricter)
                search.sweeps = 0
                found = _conclude(task, search)
            hopeless = jammed or unchecked_links(problem)
            if found and (found[0].met or hopeless or blocked_start(found[1].report)):
                return found
            tried += [found] if found else []
            if _is_settled([solution for solution, _ in tried]):
                break
    if not tried:
        raise InputError(
            f"the task cannot be solved: {Stop.NOT_FINITE.value}. Look for dynamics that "
            "overflow, or weights that differ by more than about 1e16"
        )
    return min(tried, key=lambda found: _rank(*found))


def in_its_scene(problem: Problem, trajectory: Trajectory | None = None) -> Problem:
    """With no scene, an arm seldom meets itself. Its spheres are only fitted if it does."""
    if not (isinstance(problem, ArmProblem) and problem.contacts):
        return problem
    in_scene = any(pair.clearance or pair.kind != SELF for pair in problem.contacts.pairs)
    return problem.with_clearance(trajectory or at_rest(problem)) if in_scene else problem


def refine(search: Search) -> tuple[Law, Stop] | None:
    """Run a search to its end, with the reserves that noise needs. None if it is not finite."""
    stop = search.finish()
    for rounds_left in range(_NOISE_ROUNDS, -1, -1):
        search.damping = 0.0  # the gains are those of the task itself wherever rounding allows
        search.switch_to(search.problem.anchored(search.point.trajectory))
        if search.point.merit(search.multipliers) == np.inf or not (law := search.linearise()):
            break
        wider = _with_reserves(search.problem, noise_reserves(law), law.nominal)
        if stop is not Stop.CONVERGED or wider is search.problem or not rounds_left:
            return law, stop
        search.switch_to(wider)
        search.sweeps = 0
        stop = search.finish()
    return None


def _conclude(task: Compiled, search: Search) -> tuple[Solution, Review] | None:
    if (found := refine(search)) is None:
        return None
    law, stop = found
    solution = Solution(
        task.sources, law, search.multipliers, search.damping, stop, search.iterations
    )
    verdict = review(solution)
    return replace(solution, met=stop is Stop.CONVERGED and verdict.report.met), verdict


def _with_reserves(problem: Problem, needed: dict[int, Array], plan: Trajectory) -> Problem:
    """Draw the bounds in if the plan is too near one. They only ever narrow, so this settles."""
    results = (bound_margin(drawn_in(problem.bounds[i], r), plan, 1.0) for i, r in needed.items())
    if all(result is None or result.met for result in results):
        return problem
    bounds = list(problem.bounds)
    for i, reserve in needed.items():
        old = bounds[i].reserve
        bounds[i] = replace(
            bounds[i], reserve=np.maximum(1.02 * reserve, 0 if old is None else old)
        )
    return replace(problem, bounds=tuple(bounds))


def _with_more_clearance(solution: Solution, verdict: Review) -> Problem | None:
    """If the true shapes come too close in a converged plan, ask the spheres for more."""
    problem = solution.problem
    broken = [k for k in verdict.report.limits if k.name in CLEARANCES and not k.met]
    if not (broken and isinstance(problem, ArmProblem) and solution.stop is Stop.CONVERGED):
        return None
    if problem.clearance is None:
        return problem.with_clearance(solution.plan)
    if blocked_start(verdict.report):
        return None
    allowance, labels = problem.clearance.allowance.copy(), problem.named_bounds[CLEARANCE].axes
    for limit in broken:
        allowance[np.equal(labels, limit.axis)] += limit.margin - 1e-3
    return problem.with_clearance(solution.plan, allowance)


def _is_settled(solutions: list[Solution]) -> bool:
    """Whether three guesses came to the same lowest cost, as they do for a point out of reach."""
    costs = sorted(solution.problem.cost(solution.plan) for solution in solutions)
    return len(costs) >= 3 and costs[2] <= 1.05 * costs[0]


def _rank(solution: Solution, verdict: Review) -> tuple[bool, float]:
    broken = not all(limit.met for limit in verdict.report.limits)
    return broken, solution.problem.cost(solution.plan)
