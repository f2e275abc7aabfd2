"""Whether a motion in a run comes too near to contact, on the solver's spheres."""

from typing import NamedTuple

import numpy as np

from slscli.arrays import Array
from slscli.collision.continuous import subdivide
from slscli.collision.margins import ACTIVATION_DISTANCE, MONITOR, VERIFY
from slscli.errors import printable
from slscli.model.trajectory import Trajectory
from slscli.problem.constraints.collision import Clearance
from slscli.problem.problem import Problem

_POINT_RESOLUTION = 0.005  # m between the checked positions of a point mass
_MOST_CHECKS = 32  # for each step, on average
_DEEP = 0.02  # m of overlap, which is more than any sphere stands out


class ClearanceViolation(NamedTuple):
    depth: float = 0.0  # m beyond what is allowed
    pair: str = ""

    def __bool__(self) -> bool:
        return bool(self.pair)

    @property
    def why(self) -> str:
        return f"{printable(self.pair)} would come too close"


def clearance_violation(
    problem: Problem, motion: Trajectory, now: int, until: int | None = None
) -> ClearanceViolation:
    """Where a motion comes too near to contact, in a problem with that motion's attachments.

    A pair that a push has left too close may stay so, but it may come no closer. While one link
    is inside a body, another may graze that body, or there might be no way out.
    """
    if (clearance := problem.clearance) is None:
        return ClearanceViolation()
    until = problem.steps if until is None else until
    if not np.isfinite(motion.z[now : until + 1]).all():
        return ClearanceViolation(np.inf, "the arm and anything")
    model, steps = clearance.collision_model, slice(now, until + 1)
    margins = clearance.value(motion, steps)
    present = margins[:1].copy()
    for step, p in model.releases:
        is_due = now < step <= until
        is_close = is_due and margins[step - now, model.columns[p]] < ACTIVATION_DISTANCE
        if (
            is_close
            and (depth := -clearance.gap_beside(clearance.poses(motion), step, p)) > MONITOR.drift
        ):
            return ClearanceViolation(depth, model.label(model.pairs[p]))
    _check_between(problem, clearance, motion, now, margins)
    if margins.min() >= -MONITOR.drift:
        return ClearanceViolation()
    margins = model.by_pair(margins, steps, ACTIVATION_DISTANCE)
    present = model.by_pair(present, slice(now, now + 1), ACTIVATION_DISTANCE)[0]
    ranges = model.by_pair(clearance.ranges[steps], steps, np.nan)
    kept = np.fmax(ranges + (clearance.sphere_correction - ACTIVATION_DISTANCE), 0)
    leaves = margins[-1] > present + MONITOR.drift  # or else it could creep in, a little each tick
    as_it_is = present - np.where(leaves, MONITOR.drift, 1e-6)
    depths = np.minimum(MONITOR.kept(kept) - kept - MONITOR.drift, as_it_is) - margins
    objs = clearance.collision_model.indices[:, 1]
    for p in np.flatnonzero(present + kept[0] < -_DEEP).tolist():
        is_inside = margins[:, p] + kept[:, p] < -_DEEP
        others = np.ix_(is_inside, (objs == objs[p]) & (np.arange(len(objs)) != p))
        depths[others] = np.minimum(depths, margins[:, [p]] - margins)[others]
    deepest = depths.max(axis=0)
    return (
        ClearanceViolation(deepest.max(), model.label(model.pairs[deepest.argmax()]))
        if deepest.max() > 0
        else ClearanceViolation()
    )


def sunk_release(problem: Problem, motion: Trajectory, now: int, until: int) -> ClearanceViolation:
    """Where a motion puts an object down inside its support, on the true shapes.

    The spheres may overlap there, so only a plan that meets its terms is known not to do this.
    """
    assert problem.clearance
    clearance, model = problem.clearance, problem.clearance.collision_model
    for step, p in model.releases:
        if now < step <= until and not model.pairs[p].felt:
            poses, placements = clearance.poses(motion)[step], clearance.placements_at(step)
            if (depth := -model.nearest(p, poses, placements).distance - VERIFY.overlap) > 0:
                return ClearanceViolation(depth, model.label(model.pairs[p]))
    return ClearanceViolation()


def has_long_steps(problem: Problem, motion: Trajectory, now: int, until: int) -> bool:
    """Whether being clear at each step says too little about the way between them."""
    ways = np.diff(motion.z[now : until + 1, : problem.dynamics.controls], axis=0)
    return bool(np.abs(ways).max(initial=0) > _resolution(problem))


def _resolution(problem: Problem) -> float:
    return _POINT_RESOLUTION if problem.kind == "point_mass" else MONITOR.resolution


def _check_between(
    problem: Problem, clearance: Clearance, motion: Trajectory, now: int, margins: Array
) -> None:
    """Lower the margins to those within each long step, which could jump over something thin."""
    if not has_long_steps(problem, motion, now, now + len(margins) - 1):
        return
    q = motion.z[now : now + len(margins), : problem.dynamics.controls]
    times, fine = subdivide(q, _resolution(problem), _MOST_CHECKS * len(q))
    between = times % 1 > 0
    rows, poses = (
        times[between].astype(int),
        clearance.collision_model.robot.tree.poses(fine[between]),
    )
    np.minimum.at(margins, rows, clearance.margins(poses, np.arange(len(rows)), now + rows))
