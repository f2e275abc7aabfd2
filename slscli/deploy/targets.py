"""Live targets: JSON lines such as {"name": "place.pos", "value": [0.5, 0, 0.2]}."""

import json
import math
import os
import select
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from slscli.deploy.trial import plan_for
from slscli.errors import Error, FileError, quoted, unknown
from slscli.sim.loop import Pilot

MAX_AGE = 0.5  # s, by a line's own `time`
_LONGEST_LINE, _LINES_PER_TICK, _MOST_WAITING = 65_536, 50, 1000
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
    moves towards one that it cannot reach, and no tick takes longer than a replanning one. It must
    be ticked while the policy waits too, since the search that it waits for may be a trial.
    """

    def __init__(self, descriptor: int, pilot: Pilot, complain: Callable[[str], None]) -> None:
        self._descriptor, self._pilot, self._complain = descriptor, pilot, complain
        self._buffer, self._overlong = b"", False
        self._stamps: dict[str, float] = {}
        self._waiting: list[_Target] = []
        pilot.embodiment.prepare()
        self._trial: Iterator[None] | None = None
        self._on_trial: dict[str, Any] = {}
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
            self._on_trial = {target.name: target.value for target in due}
            self._trial = self._try(dict(self._on_trial))
        if self._trial is None or not has_time:
            return False
        try:
            next(self._trial)
        except StopIteration:
            self._trial = None
        return True

    def close(self) -> None:
        for name in *self._on_trial, *(target.name for target in self._waiting):
            self._ignore(f"the run ended before {quoted(name)} could be tried")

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
        named = isinstance(entry, dict) and isinstance(entry.get("name"), str)
        if not named or "value" not in entry:
            raise ValueError('expected {"name": TERM, "value": VALUE}')
        for key, value in entry.items():
            if key not in _KEYS:
                raise ValueError(unknown("key", key, _KEYS))
            is_number = isinstance(value, int | float) and math.isfinite(value)
            if key in ("time", "at") and not is_number:
                raise ValueError(f"`{key}` must be a number of seconds")
        name, policy = entry["name"], self._pilot.policy
        policy.retargeted(name, entry["value"])
        if entry.get("at", 0) >= (end := policy.problem.steps * policy.problem.arm.dt):
            raise ValueError(f"`at` is a time in the task, which ends at {end:g} s")
        if "time" in entry:
            age = time.time() - entry["time"]
            if abs(age) > MAX_AGE or entry["time"] < self._stamps.get(name, -math.inf):
                raise ValueError(f"it is stale or out of order: its time is {age:.2f} s ago")
            self._stamps[name] = entry["time"]
        if len(self._waiting) >= _MOST_WAITING:
            raise ValueError(f"{_MOST_WAITING} others are waiting")
        self._waiting.append(_Target(name, entry["value"], entry.get("at", 0.0)))

    def _try(self, changes: dict[str, Any]) -> Iterator[None]:
        """Targets that came together are tried together. If that fails, each is tried alone."""
        policy = self._pilot.policy
        try:
            search = yield from plan_for(self._pilot, changes)
            for name, value in changes.items():
                policy.retargeted(name, value)  # its term may have passed meanwhile
        except Error as error:
            if len(changes) == 1:
                self._ignore(str(error))
            else:
                for name, value in changes.items():
                    yield
                    yield from self._try({name: value})
        else:
            for name, value in changes.items():
                self._pilot.retarget(name, value)
            policy.adopt(search)
        for name in changes:
            self._on_trial.pop(name, None)
