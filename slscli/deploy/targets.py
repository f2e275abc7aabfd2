"""Live targets: JSON lines such as {"name": "place.pos", "value": [0.5, 0, 0.2]}."""

import json
import math
import os
import select
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from slscli.compiler.retarget import retargeted
from slscli.errors import Error, FileError, quoted, unknown
from slscli.model.inverse_kinematics import posture_at
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem
from slscli.sim.loop import Pilot
from slscli.solver.isls import Search, replan

MAX_AGE = 0.5  # s, by a line's own `time`
_LONGEST_LINE, _LINES_PER_TICK, _MOST_WAITING, _TRIAL_ITERATIONS = 65_536, 50, 1000, 25
_KEYS = "name", "value", "time", "at"


@dataclass(frozen=True)
class _Target:
    name: str
    value: Any
    at: float  # the task's time from which it applies


def open_source(source: str) -> int:
    try:
        descriptor = 0 if source == "-" else os.open(source, os.O_RDONLY | os.O_NONBLOCK)
        if os.path.isdir(source):  # noqa: PTH112
            raise IsADirectoryError(0, "it is a folder")
    except OSError as error:
        raise FileError(f"cannot read targets from {source}: {error.strerror}") from error
    return descriptor


class LiveTargets:
    """Each new target is first tried on a copy of the plan, one iteration a tick. So the arm never
    moves towards one that it cannot reach, and no tick takes longer than a replanning one.
    """

    def __init__(self, descriptor: int, pilot: Pilot, complain: Callable[[str], None]) -> None:
        self._descriptor, self._pilot, self._complain = descriptor, pilot, complain
        self._buffer, self._overlong = b"", False
        self._stamps: dict[str, float] = {}
        self._waiting: list[_Target] = []
        self._trial: Iterator[bool] | None = None
        self.ignored = 0

    def tick(self, has_time: bool) -> bool:
        """Returns whether it used this tick's iteration."""
        for line in self._lines():
            try:
                self._take(line)
            except (ValueError, RecursionError, OverflowError, Error) as error:
                self._ignore(f"{quoted(line.decode(errors='replace'))}: {error}")
        policy = self._pilot.policy
        due = [t for t in self._waiting if t.at <= (policy.t + 0.5) * policy.problem.arm.dt]
        if self._trial is None and due:
            self._waiting = [target for target in self._waiting if target not in due]
            self._trial = self._try({target.name: target.value for target in due})
        if self._trial is None or not has_time:
            return False
        if not next(self._trial, False):
            self._trial = None
        return True

    def _ignore(self, why: str) -> None:
        self.ignored += 1
        self._complain(f"ignored a target: {why}")

    def _lines(self) -> list[bytes]:
        if (
            self._buffer.count(b"\n") < _LINES_PER_TICK
            and select.select([self._descriptor], [], [], 0)[0]
        ):
            try:  # at the end of the input, a last line needs no line break
                self._buffer += os.read(self._descriptor, _LONGEST_LINE) or b"\n"
            except OSError:
                return []
        *lines, self._buffer = self._buffer.split(b"\n", _LINES_PER_TICK)
        if self._overlong and lines:
            lines, self._overlong = lines[1:], False
        if len(self._buffer) > _LONGEST_LINE and b"\n" not in self._buffer:
            if not self._overlong:
                self._ignore(f"a line is longer than {_LONGEST_LINE} bytes")
            self._buffer, self._overlong = b"", True
        return [line for line in lines if line.strip()]

    def _take(self, line: bytes) -> None:
        entry = json.loads(line)
        if (
            not isinstance(entry, dict)
            or not isinstance(entry.get("name"), str)
            or "value" not in entry
        ):
            raise ValueError('expected {"name": TERM, "value": VALUE}')
        for key, value in entry.items():
            if key not in _KEYS:
                raise ValueError(unknown("key", key, _KEYS))
            if key in ("time", "at") and not (
                isinstance(value, int | float) and math.isfinite(value)
            ):
                raise ValueError(f"`{key}` must be a number of seconds")
        name = entry["name"]
        self._pilot.policy.retargeted(name, entry["value"])
        if "time" in entry:
            age = time.time() - entry["time"]
            if abs(age) > MAX_AGE or entry["time"] < self._stamps.get(name, -math.inf):
                raise ValueError(f"it is stale or out of order: its time is {age:.2f} s ago")
            self._stamps[name] = entry["time"]
        if len(self._waiting) >= _MOST_WAITING:
            raise ValueError(f"{_MOST_WAITING} others are waiting")
        self._waiting.append(_Target(name, entry["value"], entry.get("at", 0.0)))

    def _try(self, changes: dict[str, Any]) -> Iterator[bool]:
        policy = self._pilot.policy
        try:
            problem = policy.problem
            for name, value in changes.items():
                problem = retargeted(problem, name, value, policy.t)
            start, future = policy.t, policy.predicted()
            multipliers, damping, why = policy.multipliers, policy.damping, "no plan was found"
            for _ in range(_TRIAL_ITERATIONS):
                if (search := replan(problem, future, start, multipliers, damping)) is None:
                    break
                future, multipliers, damping = (
                    search.point.trajectory,
                    search.multipliers,
                    search.damping,
                )
                if not (why := _shortfall(search)):
                    for name, value in changes.items():
                        policy.retargeted(name, value)  # all of them, or none
                    for name, value in changes.items():
                        self._pilot.retarget(name, value)
                    if policy.replanning:
                        policy.adopt(search)
                    return
                yield True
            self._ignore(f"{', '.join(map(quoted, changes))} is unreachable: {why}")
        except Error as error:
            self._ignore(str(error))


def _shortfall(search: Search) -> str:
    """What the rest of the trial's plan misses or breaks, if anything."""
    point, problem = search.point, search.problem
    for cost, whitened in zip(problem.costs, point.costs, strict=True):
        if cost.tolerance is not None and not np.abs(whitened).max(initial=0) <= 1:
            return f"{cost.name} would miss by {np.abs(whitened).max():.3g} times its tolerance"
    for index, bound in enumerate(problem.bounds):
        lower, upper = (aim[point.open[index]] for aim in bound.aims)
        beyond = np.maximum(lower - point.bound(index), point.bound(index) - upper) / bound.scale
        if beyond.max(initial=0) > 0.02:
            return f"it would break the {bound.name} limit"
    if problem.follower:
        return _beyond_the_arm(problem, point.trajectory, point.start)
    return ""


def _beyond_the_arm(problem: Problem, plan: Trajectory, start: int) -> str:
    """A point mass goes anywhere, so ask the arm whether it gets to the plan's farthest point."""
    robot = problem.arm.robot
    assert robot
    points = plan.x[start:, :3]
    point = points[np.linalg.norm(points, axis=1).argmax()]
    reached = robot.tip_pose(posture_at(robot, point, problem.arm.initial[: len(robot.joints)], 30))
    return (
        "the arm does not reach that far"
        if np.linalg.norm(reached[0, :3, 3] - point) > 0.002
        else ""
    )
