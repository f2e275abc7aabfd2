"""What the task asks and what is remembered, as marks in space for the page to draw."""

from collections import defaultdict
from typing import Any

import numpy as np

from slscli.arrays import Array, Ints
from slscli.errors import printable
from slscli.model.components import Component, Position
from slscli.model.rotations import with_z_along
from slscli.problem.recollections import recollections
from slscli.problem.residuals import Comparison, Turn
from slscli.problem.terms import Cost
from slscli.sim.record import Record
from slscli.viz.actors import in_space
from slscli.viz.comparison import MEMORY, MET, MISSED

Mark = dict[str, Any]
_LINKS_PER_WINDOW = 7


class Marks:
    """`scale` is the size of the whole picture, which the least size of a mark follows."""

    def __init__(self, record: Record, tip: Array, scale: float) -> None:
        self.record, self.problem, self.tip, self.scale = record, record.problem, tip, scale
        self.missed = {t.name for t in record.report.terms if t.complete and not t.met}
        self.missed |= {limit.name for limit in record.report.limits if not limit.met}
        self.reached = len(tip)

    def all(self) -> list[Mark]:
        return [*self._places(), *self._turns(), *self._viapoints(), *self._links()]

    def _is_place(self, component: Component) -> bool:
        own = self.problem.kind == "point_mass" and component is self.problem.components["pos"]
        return own or isinstance(component, Position)

    def _points(self, component: Component, steps: Ints) -> Array:
        """Where a component is, if it is a place; else where the tip is."""
        steps = np.minimum(steps, self.reached - 1).astype(np.int64)
        if self._is_place(component):
            return in_space(component.value(self.record.trajectory, steps))
        return self.tip[steps, :3, 3]

    def _places(self) -> list[Mark]:
        """The region that all the terms on one place at one time allow."""
        groups = defaultdict(list)
        for term in self.problem.terms:
            residual = term.residual
            if (
                isinstance(residual, Comparison)
                and self._is_place(residual.component)
                and not residual.past
            ):
                groups[residual.component, residual.steps[0], residual.steps[-1]].append(term)
        return [mark for terms in groups.values() for mark in self._region(terms)]

    def _region(self, terms: list[Any]) -> list[Mark]:
        residual = terms[0].residual
        path = self._points(residual.component, residual.steps)
        colour = MISSED if any(term.name in self.missed for term in terms) else MET
        # An axis that no term holds is drawn long: well beyond where the run went.
        reach = np.ptp(path, axis=0) / 2 + (0.08 if len(path) == 1 else 0.02) * self.scale
        centre, half = (path.max(axis=0) + path.min(axis=0)) / 2, np.full(3, np.inf)
        lower, upper, marks = np.full(3, -np.inf), np.full(3, np.inf), []
        for term in terms:
            near = term.residual.axes < 3
            axes = term.residual.axes[near]
            if not isinstance(term, Cost):
                lower[axes], upper[axes] = term.lower[near], term.upper[near]
                continue
            widths = 1 / np.maximum(np.linalg.norm(term.root, axis=0)[near], 1e-300)
            tighter, targets = widths < np.minimum(half[axes], 1e9), term.residual.target[:, near]
            half[axes[tighter]], centre[axes[tighter]] = widths[tighter], targets[-1, tighter]
            if np.ptp(targets, axis=0).any():  # a path to track
                wanted = path.copy()
                wanted[:, axes] = targets
                marks.append(_mark("line", colour, points=wanted))
        half = np.where(np.isfinite(half), np.minimum(half, self.scale), reach)
        half[residual.component.size :] = 0.0
        bounded = np.isfinite(lower) & np.isfinite(upper)
        low = np.where(bounded, lower, np.clip(centre - half, lower, upper))
        high = np.where(bounded, upper, np.clip(centre + half, lower, upper))
        promises = any(not isinstance(t, Cost) or t.tolerance is not None for t in terms)
        form, size = "box" if promises else "ellipsoid", np.maximum(high - low, 0.008 * self.scale)
        marks.append(_mark(form, colour, centre=(low + high) / 2, size=size))
        if colour == MISSED:
            marks.append(_mark("line", MISSED, points=[path[-1], np.clip(path[-1], low, high)]))
        return marks

    def _turns(self) -> list[Mark]:
        """A held orientation is three short axes. A free turn is a ring about its axis."""
        marks, size = [], 0.03 * self.scale
        for cost in self.problem.costs:
            turn = cost.residual
            if not isinstance(turn, Turn) or turn.past or turn.steps[0] >= self.reached:
                continue
            point = turn.component.pose(self.record.trajectory, turn.steps[:1])[0, :3, 3]
            if turn.axis is None:
                lines = [[point, point + size * axis] for axis in turn.target[0].T]
            else:
                x, y, z = size * with_z_along(turn.axis).T
                angles = np.linspace(0, 2 * np.pi, 33)[:, None]
                ring = point + np.cos(angles) * x + np.sin(angles) * y
                lines = [[point - z, point + z], list(ring)]
            colour = MISSED if cost.name in self.missed else MET
            marks += [_mark("line", colour, points=points) for points in lines]
        return marks

    def _viapoints(self) -> list[Mark]:
        marks = []
        for name, (first, last) in self.problem.viapoints.items():
            missed = any(term.startswith(f"{name}.") for term in self.missed)
            if (first == last or missed) and first < self.reached:
                point, colour = self.tip[first, :3, 3], MISSED if missed else MET
                marks += [_mark("dot", colour, centre=point), _label(name, colour, point)]
        return marks

    def _links(self) -> list[Mark]:
        marks = []
        for name, residual in {term.name: term.residual for term in self.problem.terms}.items():
            if not isinstance(residual, Comparison) or not (past := residual.past):
                continue
            colour = MISSED if name in self.missed else MEMORY
            count = _LINKS_PER_WINDOW if past.first[0] < past.first[-1] else 2
            some = np.unique(np.linspace(0, len(residual.steps) - 1, count).astype(int))
            starts = self._points(residual.component, past.first[some] + past.count // 2)
            ends = self._points(residual.component, residual.steps[some])
            arcs = [self._arc(start, end) for start, end in zip(starts, ends, strict=True)]
            marks += [_mark("link", colour, points=arc) for arc in arcs]
            marks.append(_label(name, colour, arcs[len(arcs) // 2][12]))
        return marks

    def _arc(self, start: Array, end: Array) -> Array:
        s = np.linspace(0, 1, 25)[:, None]
        arc, turn = start + s * (end - start), 2 * np.pi * s
        if np.linalg.norm(end - start) < 0.02 * self.scale:  # back to one place: a loop
            arc += 0.04 * self.scale * np.hstack([0 * s, np.sin(turn), 1 - np.cos(turn)])
        return arc


def _mark(kind: str, colour: str, **geometry: Any) -> Mark:
    return {"kind": kind, "colour": colour} | {k: np.array(v).tolist() for k, v in geometry.items()}


def _label(name: str, colour: str, point: Array) -> Mark:
    text = printable(name) + (" missed" if colour == MISSED else "")
    return _mark("label", colour, centre=point) | {"text": text}


def memories(record: Record) -> list[dict[str, Any]]:
    """For the legend: what is remembered when, with its value if that is a few numbers."""
    problem, entries = record.problem, []
    moments = {first: name for name, (first, last) in problem.viapoints.items() if first == last}
    for kept in recollections(problem):
        component, dt = kept.recall.component, problem.arm.dt
        if component.reads_control and kept.longest <= 2:
            continue  # only the limits' differences
        when = moments.get(kept.first, f"{kept.first * dt:g} s")
        text = f"{kept.what} at {when}"
        if kept.last > kept.first:
            text = f"{kept.what} from {kept.first * dt:g} s to {kept.last * dt:g} s"
        elif kept.registers <= 3 and kept.first < len(record.motion.z):
            values = (
                kept.recall.directions
                @ component.value(record.trajectory, np.array([kept.first]))[0]
            )
            text += (
                f" = {', '.join(f'{v:.3f}' for v in values.round(3) + 0.0)} {component.units[0]}"
            )
        entries.append({"text": printable(text), "from": kept.first * dt, "to": kept.until * dt})
    return entries
