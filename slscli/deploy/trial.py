"""Whether a new target can be met, found out on a copy of the plan with a little work each tick.

A trial is a generator, which yields whenever it has done a tick's work.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from slscli.arrays import Array
from slscli.compiler.retarget import retargeted
from slscli.errors import RunError, printable, quoted
from slscli.model.inverse_kinematics import posture_at
from slscli.problem.contacts import Contacts, find_contacts
from slscli.problem.problem import Problem
from slscli.problem.verification import closest_approaches
from slscli.sim.loop import Pilot
from slscli.solver.isls import Search, replan

_ITERATIONS, _LEGS = 25, 12
_REACHED = 0.002  # m


class Trials:
    def __init__(self, pilot: Pilot) -> None:
        self._pilot = pilot
        self._contacts = _with_fixtures(pilot.follower.arm) if pilot.follower else None

    def plan_for(self, changes: dict[str, Any]) -> Generator[None, None, Search]:
        """A plan that meets the task with these targets. If there is none, a RunError says why."""
        policy = self._pilot.policy
        problem, start, future = policy.problem, policy.t, policy.predicted()
        for name, value in changes.items():
            problem = retargeted(problem, name, value, start)
        multipliers, damping, why = policy.multipliers, policy.damping, "no plan was found"
        for _ in range(_ITERATIONS):
            if (search := replan(problem, future, start, multipliers, damping)) is None:
                break
            future = search.point.trajectory
            multipliers, damping = search.multipliers, search.damping
            if not (why := _shortfall(search)):
                if not (why := (yield from self._obstacle_to_the_arm(future.x[start:, :3]))):
                    return search
                break
            yield
        raise RunError(f"{', '.join(map(quoted, changes))} is unreachable: {why}")

    def _obstacle_to_the_arm(self, points: Array) -> Generator[None, None, str]:
        """A point mass goes anywhere, so take the arm that follows it along its path."""
        if not (follower := self._pilot.follower):
            return ""
        assert self._contacts
        evenly = np.linspace(0, len(points) - 1, _LEGS + 1, dtype=int)[1:]
        extremes = [*points.argmin(axis=0), *points.argmax(axis=0)]
        q = follower.posture
        for point in points[np.union1d(evenly, extremes)]:
            before, q = q, posture_at(follower.robot, point, q, 20)
            if np.linalg.norm(follower.robot.tip_pose(q)[0, :3, 3] - point) > _REACHED:
                return "the arm does not reach that far"
            if touching := _touching(self._contacts, before, q):
                return f"{printable(touching)} would touch"
            yield
        return ""


def _shortfall(search: Search) -> str:
    """What the rest of a plan misses or breaks, if anything."""
    point, problem = search.point, search.problem
    for cost, whitened in zip(problem.costs, point.costs, strict=True):
        if cost.tolerance is not None and not np.abs(whitened).max(initial=0) <= 1:
            return f"{cost.name} would miss by {np.abs(whitened).max():.3g} times its tolerance"
    for index, bound in enumerate(problem.bounds):
        lower, upper = (aim[point.open[index]] for aim in bound.aims)
        beyond = np.maximum(lower - point.bound(index), point.bound(index) - upper) / bound.scale
        if beyond.max(initial=0) > 0.02:
            return f"it would break the {bound.name} limit"
    return ""


def _with_fixtures(arm: Problem) -> Contacts:
    """The arm against itself and the objects that it never grips, for one straight leg."""
    assert arm.robot
    gripped = {grip.object for grip in arm.scene.grips}
    fixtures = tuple(thing for i, thing in enumerate(arm.scene.objects) if i not in gripped)
    scene = replace(arm.scene, objects=fixtures, grips=())
    contacts = find_contacts(arm.robot, scene, 0.0, arm.initial, 1, ())
    start = arm.initial[: len(arm.robot.joints)]
    _touching(contacts, start, start)  # so that the shapes are built before anything moves
    return contacts


def _touching(contacts: Contacts, start: Array, end: Array) -> str:
    if not contacts.pairs:
        return ""
    nearest = closest_approaches(contacts, np.array([start, end]), None, 1.0).values()
    return next((closest.pair for closest in nearest if closest.distance < 0), "")
