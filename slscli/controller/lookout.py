"""What lies ahead on a plan: whether it would touch anything, and what it would miss."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slscli.arrays import Array
from slscli.errors import printable
from slscli.model.trajectory import Trajectory
from slscli.problem.clearance import CLEARANCE, REACH, Clearance
from slscli.problem.joint_limits import JOINT_LIMITS
from slscli.problem.problem import Problem
from slscli.problem.residuals import Residual
from slscli.solver.multipliers import Multiplier, overshoot
from slscli.solver.objective import Point

_STRIDE, _POINT_STRIDE, _MOST_LOOKS = 0.03, 0.005, 32  # rad and m between looks; in one step
_LEEWAY = 0.01  # of a bound's scale, which the next few iterations make up for
_GRAZE, _SPENT = 0.0005, 1 / 3  # m, and the share of its clearance, that a pair may use up
_DEEP = 0.02  # m of overlap, which is more than any sphere stands out


class Shortfall(NamedTuple):
    size: float = 0.0  # 0 if there is none, and else how many times what could be accepted
    step: int = 0  # at which it begins
    name: str = ""
    is_term: bool = False

    @property
    def why(self) -> str:
        if self.is_term:
            return f"{printable(self.name)} would miss by {self.size:.3g} times its tolerance"
        return f"it would break the {printable(self.name)} limit"


def shortfalls(
    point: Point, multipliers: Sequence[Multiplier] | None = None, split: int = 0
) -> tuple[Shortfall, Shortfall]:
    """The worst miss of a tolerance or a bound before step `split`, and the worst from it on.

    With multipliers, the bounds that sleep are left out.
    """
    problem, worst = point.problem, [Shortfall(), Shortfall()]
    found: list[tuple[Array, Residual, str, bool]] = [
        (np.abs(whitened), cost.residual, cost.name, True)
        for cost, whitened in zip(problem.costs, point.costs, strict=True)
        if cost.tolerance is not None and whitened.size
    ]
    for i, bound in enumerate(problem.bounds):
        if multipliers is None or multipliers[i].awake:
            beyond, squares, error = overshoot(bound, point.bound(i), point.open[i])
            if np.isnan(squares) or error > 1 + _LEEWAY / bound.slack:
                sizes = np.abs(beyond) / ((bound.slack + _LEEWAY) * bound.scale)
                found.append((sizes, bound.residual, bound.name, False))
    for sizes, residual, name, is_term in found:
        if not sizes.max(initial=0) <= 1:
            sizes = np.fmin(sizes.max(axis=1), np.inf)  # makes NaN infinite
            steps = residual.steps[-len(sizes) :]
            for side, part in enumerate(np.where([steps < split, steps >= split], sizes, 0)):
                if (size := float(part.max())) > max(worst[side].size, 1):
                    worst[side] = Shortfall(size, int(steps[(part > 1).argmax()]), name, is_term)
    return worst[0], worst[1]


def unkept(point: Point) -> Shortfall:
    """The worst of the task's own bounds, without leeway: no guard makes up for those."""
    worst = Shortfall()
    for i, bound in enumerate(point.problem.bounds):
        if bound.name not in (*JOINT_LIMITS, CLEARANCE):
            beyond, _, error = overshoot(bound, point.bound(i), point.open[i])
            if error > max(worst.size, 1):
                at = (np.abs(beyond) > bound.slack * bound.scale).any(axis=1).argmax() - len(beyond)
                worst = Shortfall(error, int(bound.residual.steps[at]), bound.name)
    return worst


class Intrusion(NamedTuple):
    depth: float = 0.0  # m beyond what is allowed
    pair: str = ""

    def __bool__(self) -> bool:
        return bool(self.pair)

    @property
    def why(self) -> str:
        return f"{printable(self.pair)} would come too close"


def intrusion(
    problem: Problem, motion: Trajectory, now: int, until: int | None = None
) -> Intrusion:
    """Where a motion comes too near to contact, in a problem that is anchored at it.

    A pair that a push has left too close may stay so, but it may come no closer. While one link
    is inside a body, another may graze that body, or there might be no way out.
    """
    if (clearance := problem.clearance) is None:
        return Intrusion()
    until = problem.steps if until is None else until
    if not np.isfinite(motion.z[now : until + 1]).all():
        return Intrusion(np.inf, "the arm and anything")
    margins = clearance.value(motion, slice(now, until + 1))
    present, pairs = margins[0].copy(), problem.named_bounds[CLEARANCE].axes
    for step, p in clearance.contacts.releases:
        is_close = now < step <= until and margins[step - now, p] < REACH
        if is_close and (depth := -clearance.gap_beside(motion, step, p)) > _GRAZE:
            return Intrusion(depth, pairs[p])
    _look_between(problem, clearance, motion, now, margins)
    if margins.min() >= -_GRAZE:
        return Intrusion()
    kept = np.fmax(clearance.ranges[now : until + 1] + (clearance.allowance - REACH), 0)
    leaves = margins[-1] > present + _GRAZE  # or else it could creep in, a little each tick
    as_it_is = present - np.where(leaves, _GRAZE, 1e-6)
    depths = np.minimum(-_SPENT * kept - _GRAZE, as_it_is) - margins
    things = clearance.contacts.indices[:, 1]
    for p in np.flatnonzero(present + kept[0] < -_DEEP).tolist():
        is_inside = margins[:, p] + kept[:, p] < -_DEEP
        others = np.ix_(is_inside, (things == things[p]) & (np.arange(len(things)) != p))
        depths[others] = np.minimum(depths, margins[:, [p]] - margins)[others]
    deepest = depths.max(axis=0)
    return Intrusion(deepest.max(), pairs[deepest.argmax()]) if deepest.max() > 0 else Intrusion()


def has_long_steps(problem: Problem, motion: Trajectory, now: int, until: int) -> bool:
    """Whether being clear at each step says too little about the way between them."""
    return bool(_looks(problem, np.diff(motion.z[now : until + 1], axis=0)).max(initial=0) > 1)


def _looks(problem: Problem, ways: Array) -> Array:
    stride = _POINT_STRIDE if problem.kind == "point_mass" else _STRIDE
    longest = np.abs(ways[:, : problem.dynamics.controls]).max(axis=1)
    return np.minimum(np.ceil(longest / stride), _MOST_LOOKS)


def _look_between(
    problem: Problem, clearance: Clearance, motion: Trajectory, now: int, margins: Array
) -> None:
    """Lower the margins to those within each long step, which could jump over something thin."""
    ways = np.diff(motion.z[now : now + len(margins)], axis=0)
    looks = _looks(problem, ways)
    for look in range(1, int(looks.max(initial=0))):
        rows, z = np.flatnonzero(looks > look), motion.z.copy()
        z[now + rows] += (look / looks[rows, None]) * ways[rows]
        between = clearance.value(Trajectory(z, motion.states), now + rows)
        margins[rows] = np.minimum(margins[rows], between)
