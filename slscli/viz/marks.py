"""What the task asks and what is remembered, as marks in space for the page to draw."""

from collections import defaultdict
from typing import Any

import numpy as np

from slscli.arrays import Array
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

    def _points(self, component: Component, steps: Array) -> Array:
        """Where a component is, if it is a place; else where the tip is."""
        steps = np.minimum(steps, self.reached - 1).astype(np.int64)
        if self._is_place(component):
            return in_space(component.value(self.record.trajectory, steps))
        return self.tip[steps, :3, 3]

    def _places(self) -> list[Mark]:
        """The region that all the terms on one place at one time allow."""
        groups = defaultdict(list)
        for term in *self.problem.costs, *self.problem.bounds:
            residual = term.residual
            if (
                isinstance(residual, Comparison)
                and self._is_place(residual.component)
                and not residual.past
            ):
                groups[residual.component, residual.steps[0], residual.steps[-1]].append(term)
        return [
            mark
            for (c, first, last), terms in groups.items()
            for mark in self._region(c, first, last, terms)
        ]

    def _region(self, component: Component, first: int, last: int, terms: list[Any]) -> list[Mark]:
        actual = self._points(component, np.array([last]))[0]
        colour = MISSED if any(term.name in self.missed for term in terms) else MET
        shown = min(component.size, 3)
        centre, half = actual.copy(), np.where(np.arange(3) < shown, np.inf, 0.0)
        lower, upper, soft, marks = np.full(3, -np.inf), np.full(3, np.inf), True, []
        for term in terms:
            axes = term.residual.axes
            near = axes < 3
            if not isinstance(term, Cost):
                lower[axes[near]], upper[axes[near]] = term.lower[near], term.upper[near]
                continue
            with np.errstate(divide="ignore"):
                widths = 1 / np.linalg.norm(term.root, axis=0)
            tighter = near & (widths < half[np.minimum(axes, 2)])
            half[axes[tighter]], centre[axes[tighter]] = (
                widths[tighter],
                term.residual.target[-1, tighter],
            )
            soft &= term.tolerance is None
            if np.ptp(term.residual.target, axis=0).any():  # a path to track
                path = self._points(component, term.residual.steps)
                path[:, axes[near]] = term.residual.target[:, near]
                marks.append({"kind": "line", "points": path.tolist(), "colour": colour})
        bounded, free = np.isfinite(lower) & np.isfinite(upper), 0.09 * self.scale
        if not any(isinstance(term, Cost) for term in terms) and first < last:
            path = self._points(component, np.arange(first, last + 1))
            centre, half = (path.max(0) + path.min(0)) / 2, np.ptp(path, axis=0) / 2 + 0.2 * free
        half = np.where(np.isfinite(half), np.minimum(half, self.scale), free)
        low = np.where(bounded, lower, np.clip(centre - half, lower, upper))
        high = np.where(bounded, upper, np.clip(centre + half, lower, upper))
        size = np.maximum(high - low, 0.008 * self.scale)
        form = "ellipsoid" if soft and np.isinf([lower, upper]).all() else "box"
        marks.append(
            {
                "kind": form,
                "centre": ((low + high) / 2).tolist(),
                "size": size.tolist(),
                "colour": colour,
            }
        )
        if colour == MISSED:
            points = [actual.tolist(), np.clip(actual, low, high).tolist()]
            marks.append({"kind": "line", "points": points, "colour": MISSED})
        return marks

    def _turns(self) -> list[Mark]:
        """A held orientation is three short axes. A free turn is a ring about its axis."""
        marks = []
        for cost in self.problem.costs:
            residual = cost.residual
            if not isinstance(residual, Turn) or residual.past or residual.steps[0] >= self.reached:
                continue
            colour, size = MISSED if cost.name in self.missed else MET, 0.03 * self.scale
            point = residual.component.pose(self.record.trajectory, residual.steps[:1])[0, :3, 3]
            if residual.axis is None:
                lines = [[point, point + size * axis] for axis in residual.target[0].T]
            else:
                x, y, z = with_z_along(residual.axis).T
                angles = np.linspace(0, 2 * np.pi, 33)[:, None]
                ring = point + size * (np.cos(angles) * x + np.sin(angles) * y)
                lines = [[point - size * z, point + size * z], list(ring)]
            marks += [
                {"kind": "line", "points": np.array(p).tolist(), "colour": colour} for p in lines
            ]
        return marks

    def _viapoints(self) -> list[Mark]:
        marks = []
        for name, (first, last) in self.problem.viapoints.items():
            missed = [term for term in self.missed if term.startswith(f"{name}.")]
            if (first == last or missed) and first < self.reached:
                text = f"{printable(name)}{' missed' * bool(missed)}"
                point, colour = self.tip[first, :3, 3].tolist(), MISSED if missed else MET
                marks.append({"kind": "dot", "centre": point, "colour": colour})
                marks.append({"kind": "label", "centre": point, "text": text, "colour": colour})
        return marks

    def _links(self) -> list[Mark]:
        marks, terms = [], (*self.problem.costs, *self.problem.bounds)
        for name, residual in {term.name: term.residual for term in terms}.items():
            if not isinstance(residual, Comparison) or not residual.past:
                continue
            colour = MISSED if name in self.missed else MEMORY
            some = np.unique(np.linspace(0, len(residual.steps) - 1, _LINKS_PER_WINDOW).astype(int))
            starts = self._points(
                residual.component, residual.past.first[some] + residual.past.count // 2
            )
            ends, s = (
                self._points(residual.component, residual.steps[some]),
                np.linspace(0, 1, 25)[:, None],
            )
            for i, (start, end) in enumerate(zip(starts, ends, strict=True)):
                arc = start + s * (end - start)
                if np.linalg.norm(end - start) < 0.02 * self.scale:  # back to one place: a loop
                    turn = 2 * np.pi * s
                    arc += 0.04 * self.scale * np.hstack([0 * s, np.sin(turn), 1 - np.cos(turn)])
                marks.append({"kind": "link", "points": arc.tolist(), "colour": colour})
                if i == len(some) // 2:
                    text = printable(name) + " missed" * (colour == MISSED)
                    marks.append(
                        {
                            "kind": "label",
                            "centre": arc[12].tolist(),
                            "text": text,
                            "colour": colour,
                        }
                    )
        return marks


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
