"""The solver's state in a controller file: a cache, so that replanning goes on where it stopped.

Each part is found by its name. If the parts do not lead to the stored gains, they are found anew.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from slscli.compiler.sources import Sources
from slscli.controller.archive import Arrays
from slscli.controller.descent import in_its_scene, refine
from slscli.controller.solution import Solution
from slscli.model.trajectory import Trajectory
from slscli.problem.clearance import CLEARANCE
from slscli.problem.contacts import Contacts
from slscli.problem.problem import ArmProblem, Problem
from slscli.solver.isls import Search
from slscli.solver.law import Law
from slscli.solver.multipliers import Multiplier
from slscli.solver.objective import Point

_FORMAT_1_LIMITS = "position", "velocity", "acceleration", "torque", "speed near its end", "jerk"


def pack_warm_start(solution: Solution) -> Arrays:
    problem, multipliers = solution.problem, solution.multipliers
    arrays: Arrays = {
        "solver/damping": solution.damping,
        "solver/names": np.array([bound.name for bound in problem.constraints], dtype=str),
        "solver/costs": np.array([cost.name for cost in problem.costs], dtype=str),
        "solver/shares": np.array([cost.reserve for cost in problem.costs]),
        "solver/bounds": np.reshape([(m.penalty, m.awake, m.error) for m in multipliers], (-1, 3)),
    }
    for i, (bound, multiplier) in enumerate(zip(problem.constraints, multipliers, strict=True)):
        if multiplier.shift.any():
            arrays[f"solver/shift{i}"] = multiplier.shift
        if bound.reserve is not None:
            arrays[f"solver/reserve{i}"] = bound.reserve
    if problem.clearance:
        arrays["solver/pairs"] = np.array(_pair_names(problem.clearance.contacts), dtype=str)
        arrays["solver/allowance"] = problem.clearance.allowance
    return arrays


def resume(
    problem: Problem, plan: Trajectory, sources: Sources, arrays: Arrays
) -> tuple[Law, Search]:
    """The stored gains as a law about the plan, and a search that stands there."""
    with np.errstate(all="ignore"):
        with suppress(KeyError, ValueError, TypeError, IndexError):
            search = _cached(problem, plan, _with_names(arrays, problem, sources))
            law = search.linearise()
            if law and not (law := law.with_gains(arrays["K"], arrays["M"])).optimum:
                return law, search
        search = Search.begin(in_its_scene(problem, plan), plan)
        search.wake()
        search.strict = True
        if arrays["met"]:  # near an optimum, the multipliers come back in a few steps
            refine(search)
        search = Search(Point(search.problem.anchored(plan), plan, 0), search.multipliers)
        if (law := search.linearise()) is None:
            raise ValueError("its plan has no finite cost")
    return law.with_gains(arrays["K"], arrays["M"]), search


def _cached(problem: Problem, plan: Trajectory, arrays: Arrays) -> Search:
    places = {name: i for i, name in enumerate(arrays["solver/names"].tolist())}
    if "solver/allowance" in arrays and isinstance(problem, ArmProblem) and problem.contacts:
        stored = {name: p for p, name in enumerate(arrays["solver/pairs"].tolist())}
        order = [stored[name] for name in _pair_names(problem.contacts)]
        problem = problem.with_clearance(plan, arrays["solver/allowance"][order])
        if (key := f"solver/shift{places[CLEARANCE]}") in arrays:
            arrays = arrays | {key: arrays[key][:, order]}
    bounds = [
        replace(b, reserve=arrays.get(f"solver/reserve{places.get(b.name)}"))
        for b in problem.bounds
    ]
    shares = dict(zip(arrays.get("solver/costs", ()), arrays.get("solver/shares", ()), strict=True))
    costs = (replace(c, reserve=shares.get(c.name, c.reserve)) for c in problem.costs)
    search = Search.begin(replace(problem, bounds=tuple(bounds), costs=tuple(costs)), plan)
    states = dict(zip(places, arrays["solver/bounds"].tolist(), strict=True))
    for i, bound in enumerate(search.problem.constraints):
        if bound.name in states:
            (penalty, awake, error), shift = states[bound.name], search.multipliers[i].shift
            shift += arrays.get(f"solver/shift{places[bound.name]}", 0.0)
            search.multipliers[i] = Multiplier(shift, penalty, bool(awake), error)
    search.damping = float(arrays["solver/damping"])
    return search


def _pair_names(contacts: Contacts) -> list[str]:
    """An object is another body after each grip, so a name says from when."""
    bodies = [f"{body.name} {body.object} {body.first}" for body in contacts.bodies]
    return [" and ".join(sorted([bodies[pair.a], bodies[pair.b]])) for pair in contacts.pairs]


def _with_names(arrays: Arrays, problem: Problem, sources: Sources) -> Arrays:
    """Format 1 has no names. Its order is that of the task's text, and of the robot's links."""
    if "solver/names" in arrays:
        return arrays
    sections: dict[str, Any] = {key.casefold().strip(): v for key, v in sources.task.items()}
    listed = [
        f"{name}.{key}"
        for section in ("viapoints", "correlations")
        for name, entry in (sections.get(section) or {}).items()
        for key in entry
    ]
    listed += [f"joint {limit}" for limit in _FORMAT_1_LIMITS]
    named = {"solver/names": [name for name in listed if name in problem.named_bounds]}
    if "solver/allowance" in arrays and isinstance(problem, ArmProblem) and problem.contacts:
        contacts, links = problem.contacts, list(sources.hulls)
        ranks = [(b.object, b.first if b.shape else links.index(b.name)) for b in contacts.bodies]
        keys = [sorted([ranks[pair.a], ranks[pair.b]]) for pair in contacts.pairs]
        named["solver/pairs"] = [
            n for _, n in sorted(zip(keys, _pair_names(contacts), strict=True))
        ]
        named["solver/names"].append(CLEARANCE)
        if len(keys) != len(arrays["solver/allowance"]):
            raise ValueError("these are other pairs")
    return arrays | {key: np.array(names, dtype=str) for key, names in named.items()}
