"""What goes differently from the plan in a simulated run."""

from dataclasses import dataclass, field

import numpy as np

from slscli.arrays import Array
from slscli.model.components import Part
from slscli.problem.problem import Noise, Problem
from slscli.sim.loop import Change


def state_parts(problem: Problem) -> dict[str, Part]:
    """What a push can move: the task's state, and after it the joints of an arm that follows."""
    parts = {
        name: part
        for name, part in problem.components.items()
        if isinstance(part, Part) and not part.reads_control
    }
    if problem.follower:
        for name, part in state_parts(problem.follower).items():
            parts[name] = Part(problem.dynamics.states + part.columns.start, part.axes, part.units)
    return parts


def planned_start(problem: Problem) -> Array:
    """In the layout of `state_parts`."""
    return np.append(problem.initial, problem.follower.initial if problem.follower else [])


@dataclass(frozen=True, eq=False)
class Push:
    """A jump of the state at a step, in the layout of `state_parts`."""

    step: int
    shift: Array
    random: bool = False  # if so, each entry is drawn uniformly between ± its shift

    def drawn(self, random: np.random.Generator) -> Array:
        return self.shift * (random.uniform(-1, 1, len(self.shift)) if self.random else 1)


@dataclass(frozen=True, eq=False)
class Force:
    """A push on the tip, in world axes. Times count from the task's start."""

    time: float
    duration: float
    newtons: Array


@dataclass(frozen=True, eq=False)
class Scenario:
    pushes: list[Push] = field(default_factory=list)  # one at step 0 is another start
    changes: list[Change] = field(default_factory=list)
    noise: Noise | None = None
    delay: int = 0  # ticks by which measurements are late
