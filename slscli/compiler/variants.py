"""A task as it would be after an edit that we might suggest, so that the edit can be tried."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from slscli.compiler.task import Compiled, compile_task
from slscli.errors import Error
from slscli.model.custom import FunctionComponent, FunctionDynamics
from slscli.spec.document import Document, Findings
from slscli.spec.quantities import parse_number, parse_values
from slscli.spec.tree import plain

Tree = dict[str, Any]


def slowed(task: Compiled, factor: float) -> Compiled | None:
    """With the same dt, and every time multiplied."""

    def edit(tree: Tree) -> None:
        horizon = _at(tree, "horizon")
        moments = list((_at(tree, "viapoints") or {}).values())
        for correlation in (_at(tree, "correlations") or {}).values():
            moments += [_at(correlation, "from"), _at(correlation, "to")]
        touching = _at(_at(tree, "scene"), "touching")
        for moment in moments + (touching if isinstance(touching, list) else []):
            for key in moment if isinstance(moment, dict) else ():
                if key.casefold().strip() in ("time", "step") and moment[key] is not None:
                    scaled = factor * parse_values(moment[key]).array
                    moment[key] = plain(scaled if "time" in key.casefold() else np.round(scaled))
        kept = {"slowdown": _at(horizon, "slowdown")}
        horizon.clear()
        horizon |= (
            plain({"steps": round(factor * task.problem.steps), "dt": task.problem.dt}) | kept
        )

    return _edited(task, edit)


def with_clearance(task: Compiled, clearance: float) -> Compiled | None:
    """None if the task asks for no more than that anyway."""
    scene = _at(task.sources.task, "scene")
    if scene is None or parse_number(_at(scene, "clearance") or "0.01")[0] <= clearance:
        return None

    def edit(tree: Tree) -> None:
        scene = _at(tree, "scene")
        scene[next((k for k in scene if k.casefold().strip() == "clearance"), "clearance")] = str(
            clearance
        )

    return _edited(task, edit)


def _at(tree: Any, key: str) -> Any:
    entries = tree.items() if isinstance(tree, dict) else ()
    return next((value for name, value in entries if name.casefold().strip() == key), None)


def _edited(task: Compiled, edit: Callable[[Tree], None]) -> Compiled | None:
    """None if the edit makes the task wrong, as for a window with a target for each step."""
    sources, problem = (
        replace(task.sources, task=copy.deepcopy(task.sources.task), stored=True),
        task.problem,
    )
    edit(sources.task)
    dynamics = problem.dynamics.custom if isinstance(problem.dynamics, FunctionDynamics) else None
    own = {n: c.custom for n, c in problem.components.items() if isinstance(c, FunctionComponent)}
    try:
        return compile_task(
            Document(sources.name, sources.task, Findings()), sources, dynamics, own
        )
    except Error:
        return None
