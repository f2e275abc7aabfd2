"""A clear path between two postures, by OMPL's RRT-Connect on our own distances."""

from collections.abc import Generator
from typing import Any

import numpy as np

from slscli.arrays import Array
from slscli.solver.probe import Probe

_RESOLUTION = 0.04  # rad between the postures that are checked
_RANGE = 0.6  # rad: the longest edge of a tree
_CHECKS_AT_ONCE, _SHORTCUTS = 8, 60


class Edges:
    """An end that lies within the clearance lets the whole path come as near as that."""

    def __init__(self, probe: Probe, ends: Array) -> None:
        self.probe, self.checks = probe, 0
        self.least = np.minimum(probe.along(ends).min(axis=0) - 1e-3, 0)

    def are_clear(self, a: Array, b: Array) -> bool:
        self.checks += 1
        count = int(np.linalg.norm(b - a) / _RESOLUTION) + 2
        q = b + np.arange(count)[:, None] / (count - 1) * (a - b)
        return bool((self.probe.along(q, self.least) >= self.least).all())


def find_path(
    probe: Probe, ends: Array, ranges: tuple[Array, Array], checks: int, random: np.random.Generator
) -> Generator[None, None, Array | None]:
    """The corners (N, dof) from `ends[0]` to `ends[1]`, or None after so many checks of an edge."""
    edges = Edges(probe, ends)
    if edges.are_clear(*ends):
        return ends
    lower = np.minimum(np.maximum(ranges[0], ends.min(axis=0) - np.pi), ends.min(axis=0))
    upper = np.maximum(np.minimum(ranges[1], ends.max(axis=0) + np.pi), ends.max(axis=0))
    path = yield from connect(edges, ends, lower, upper, checks, int(random.integers(1, 2**31)))
    if path is None:
        return None
    for count in range(_SHORTCUTS):
        path = _shortcut(path, edges, random)
        if count % _CHECKS_AT_ONCE == 0:
            yield
    return path


def connect(
    edges: Edges, ends: Array, lower: Array, upper: Array, checks: int, seed: int
) -> Generator[None, None, Array | None]:
    from ompl import base, geometric, util

    util.setLogLevel(util.LOG_NONE)
    util.RNG.setSeed(seed)
    dof = ends.shape[1]
    space, box = base.RealVectorStateSpace(dof), base.RealVectorBounds(dof)
    for j in range(dof):
        box.setLow(j, lower[j] - 1e-9)
        box.setHigh(j, upper[j] + 1e-9)
    space.setBounds(box)
    information = base.SpaceInformation(space)
    information.setStateValidityChecker(base.AllValidStateValidityChecker(information))
    information.setMotionValidator(validator := _validator(information, edges, dof))
    information.setup()
    states = [information.allocState() for _ in ends]
    for state, q in zip(states, ends, strict=True):
        state[0:dof] = q.tolist()
    query, planner = base.ProblemDefinition(information), geometric.RRTConnect(information)
    query.setStartAndGoalStates(*states)
    planner.setProblemDefinition(query)
    planner.setRange(_RANGE)
    planner.setup()
    for pause in range(_CHECKS_AT_ONCE, checks + 1, _CHECKS_AT_ONCE):
        planner.solve(base.PlannerTerminationCondition(lambda n=pause: edges.checks >= n))
        if query.hasExactSolution():
            return np.array([state[0:dof] for state in query.getSolutionPath().getStates()])
        query.clearSolutionPaths()
        yield
    del validator
    return None


def _validator(information: Any, edges: Edges, dof: int) -> Any:
    from ompl import base

    class Validator(base.MotionValidator):
        def checkMotion(self, a: Any, b: Any) -> bool:
            return edges.are_clear(np.array(a[0:dof]), np.array(b[0:dof]))

    return Validator(information)


def _shortcut(path: Array, edges: Edges, random: np.random.Generator) -> Array:
    """Try to go straight between two points of the path."""
    way = lengths(path)
    cuts = np.sort(np.clip(random.uniform(-0.1, 1.1, 2), 0, 1)) * way[-1]
    before, after = path[way < cuts[0]], path[way > cuts[1]]
    ends = along(path, cuts)
    saved = cuts[1] - cuts[0] - np.linalg.norm(ends[1] - ends[0])
    return np.vstack([before, ends, after]) if saved > 0.02 and edges.are_clear(*ends) else path


def lengths(path: Array) -> Array:
    """The way from the start to each corner."""
    return np.append(0.0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())


def along(path: Array, way: Array) -> Array:
    corners = lengths(path)
    return np.transpose([np.interp(way, corners, column) for column in path.T])
