"""The horizon, and moments within it."""

from dataclasses import dataclass

import numpy as np

from slscli.compiler.values import describe
from slscli.spec import task as spec
from slscli.spec.document import Place

MAX_STEPS = 100_000
Window = tuple[int, int]  # first and last step


@dataclass(frozen=True)
class Timeline:
    steps: int
    dt: float

    def window(self, when: spec.When, place: Place) -> Window:
        values = when.time or when.step
        if values is None or (when.time and when.step):
            raise place.mistake("say when, with one of `time` and `step`")
        place, ends = place / ("time" if when.time else "step"), values.array
        if ends.shape not in ((), (2,)):
            raise place.mistake(f"expected one value or [first, last], not {describe(ends.shape)}")
        if clash := values.unit_clash(["s" if when.time else "steps"]):
            raise place.mistake(clash)
        first, last = (self._step(end, bool(when.time), place) for end in np.broadcast_to(ends, 2))
        if ends.ndim and ends[0] > ends[1]:
            raise place.mistake("the window ends before it begins. Write [first, last]")
        return first, last

    def _step(self, value: float, seconds: bool, place: Place) -> int:
        exact = value / self.dt if seconds else value
        step = int(np.floor(exact + 0.5))
        if value < 0 or step > self.steps:
            span = f"{self.steps * self.dt:g} s" if seconds else f"step {self.steps}"
            raise place.mistake(
                f"{value:g} is outside the horizon, which is from 0 to {span}. "
                "Move it inside, or lengthen the horizon"
            )
        if abs(exact - step) > 1e-6:
            if not seconds:
                raise place.mistake(
                    f"a step is a whole number, not {value:g}. Did you mean `time`?"
                )
            place.notice(f"{value:g} s is off the grid, and goes to {step * self.dt:g} s")
        return step


def timeline(horizon: spec.Horizon, physical: bool, place: Place) -> Timeline:
    """Dynamics that are not `physical` are discrete already, and need no dt."""
    duration, steps, dt = horizon.duration, horizon.steps, horizon.dt
    if dt is None and steps and (duration or not physical):
        dt = duration / steps if duration else 1.0
    if dt is None or not (steps or duration):
        raise place.mistake(
            "give two of `duration`, `steps` and `dt`, such as {duration: 2, dt: 0.02}"
        )
    if not 1e-6 <= dt <= 1e6:
        raise place.mistake(f"dt is {dt:g} s, and must be from 1e-6 to 1e6 s")
    if duration:
        count = round(duration / dt)
        if steps and steps != count:
            raise place.mistake(f"{steps} steps of {dt:g} s are not {duration:g} s. Leave one out")
        if count and abs(duration / dt - count) > 1e-6:
            place.notice(f"{duration:g} s is off the grid, and goes to {count * dt:g} s")
        steps = count
    if not steps or steps > MAX_STEPS:
        raise place.mistake(
            f"that is {steps:,} steps, and the limit is 1 to {MAX_STEPS:,}. Change dt"
        )
    return Timeline(steps, dt)
