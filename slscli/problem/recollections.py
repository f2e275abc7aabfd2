"""What a controller remembers, in the task's own names."""

from dataclasses import dataclass

import numpy as np

from slscli.arrays import Ints
from slscli.model.components import Component, Orientation, Position
from slscli.problem.problem import Problem
from slscli.problem.residuals import Recall


@dataclass
class Recollection:
    what: str
    recall: Recall
    first: int  # the steps that it is taken from
    last: int
    until: int  # the last step that reads it
    longest: int  # steps for which one number is kept
    registers: int
    readers: list[str]


def component_name(problem: Problem, component: Component) -> str:
    """The task's name for a component, or a fixed one for what the limits and the scene add."""
    for name, known in problem.components.items():
        if known is component:
            return name
    if isinstance(component, Position):
        return "tip.position"
    return "ddq" if problem.torque else "u"


def recollections(problem: Problem) -> list[Recollection]:
    terms = problem.terms
    reads = [(t.name, recall, t.residual.steps) for t in terms for recall in t.residual.recalls]
    found: dict[tuple[str, int, int], Recollection] = {}
    for reader, recall, steps in reads:
        used = recall.first <= recall.last
        if used.any() and len(recall.directions):
            new = _recollection(problem, recall, recall.first[used], recall.last[used], steps[used])
            kept = found.setdefault((new.what, new.first, new.last), new)
            kept.until, kept.longest = max(kept.until, new.until), max(kept.longest, new.longest)
            kept.readers += [] if reader in kept.readers else [reader]
    return list(found.values())


def _recollection(
    problem: Problem, recall: Recall, first: Ints, last: Ints, read: Ints
) -> Recollection:
    component, what = recall.component, component_name(problem, recall.component)
    axes = np.flatnonzero(recall.directions.any(axis=0))
    if len(axes) < component.size and not isinstance(component, Orientation):
        names = [component.axes[axis] for axis in axes.tolist()]
        what += "." + ("" if set(names) <= set("xyz") else ",").join(names)
    what = f"mean of {what}" if (last > first).any() else what
    registers = len(recall.directions) * len(set(first.tolist()))
    steps = first.min(), last.max(), read.max(), (read - first).max()
    start, end, until, longest = map(int, steps)
    return Recollection(what, recall, start, end, until, longest, registers, [])
