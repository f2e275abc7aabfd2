"""Components against time, joints against their limits, and the block patterns of Q and K."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from slscli.arrays import Bools
from slscli.errors import FileError, printable
from slscli.files import replacing
from slscli.model.components import Component, Orientation
from slscli.problem.joint_limits import ACCELERATION, POSITION, TORQUE, VELOCITY
from slscli.problem.pattern import gain_pattern, precision_pattern
from slscli.problem.problem import Problem
from slscli.problem.residuals import Comparison
from slscli.problem.terms import CONTROL, Bound, Cost
from slscli.viz.comparison import MEMORY, MISSED, Shown

_STYLE: Any = {
    "text.parse_math": False,  # a name may hold dollar signs
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
}
_DASHES = "-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))
_MOST_PANELS, _MOST_AXES, _GRID = 10, 10, 130


def save_plots(runs: list[Shown], path: Path) -> None:
    if (form := path.suffix.lower()[1:]) not in ("png", "svg", "pdf"):
        raise FileError(f"cannot write {path}: plots are saved as .png, .svg or .pdf")
    with replacing(path) as stream:
        draw_plots(runs, stream, form)


def draw_plots(runs: list[Shown], stream: BinaryIO, form: str) -> None:
    problem, panels = runs[0].record.problem, _panels(runs)
    rows = -(-len(panels) // 2)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((12, 2.3 * rows + 4.2), layout="constrained")
        above, below = figure.subfigures(2, height_ratios=[2.3 * rows, 3.8])
        figure.suptitle(printable(runs[0].record.solution.task.name), fontweight="bold")
        for index, panel in enumerate(panels):
            axes = above.add_subplot(rows, 2, index + 1)
            panel(axes)
            _timeline(axes, problem, named=index < 2, labelled=index >= len(panels) - 2)
        if len(runs) > 1:
            handles = [Line2D([], [], color="k", ls=dashes) for dashes in _DASHES[: len(runs)]]
            above.legend(
                handles, [f" {run.label}" for run in runs], loc="outside upper center", ncols=3
            )
        left, right = below.subplots(1, 2)
        _pattern(
            left,
            problem,
            precision_pattern(problem, _GRID),
            "Q: correlations lie off the diagonal",
            "state",
        )
        _pattern(
            right,
            problem,
            gain_pattern(problem, _GRID),
            "K: memory is the columns below it",
            "control",
        )
        figure.savefig(stream, format=form, dpi=130)


def _panels(runs: list[Shown]) -> list[Callable[[Axes], None]]:
    problem = runs[0].record.problem
    limits = {bound.name: bound for bound in problem.arm.bounds}
    limited = [
        limits[name] for name in (POSITION, VELOCITY, ACCELERATION, TORQUE) if name in limits
    ]
    covered = {"q", "dq", "u"} if limited and problem.robot else set()
    read = [t.residual.component for t in _terms(problem) if isinstance(t.residual, Comparison)]
    panels: list[Callable[[Axes], None]] = []
    for name, component in problem.components.items():
        if name not in covered and (component in read or component.linear):
            varies = (
                component.linear
                or component.value(
                    runs[0].record.trajectory,
                    np.arange(len(runs[0].record.times) - component.reads_control),
                ).any()
            )
            draw = _turns if isinstance(component, Orientation) else _component
            panels += [partial(draw, runs, name)] if varies else []
    return panels[:_MOST_PANELS] + [partial(_limit, runs, bound) for bound in limited]


def _terms(problem: Problem) -> list[Cost | Bound]:
    return [term for term in (*problem.costs, *problem.bounds) if term.name != CONTROL]


def _on(problem: Problem, component: Component) -> list[tuple[Cost | Bound, Comparison]]:
    pairs = [(term, term.residual) for term in _terms(problem)]
    return [(t, r) for t, r in pairs if isinstance(r, Comparison) and r.component is component]


def _curves(axes: Axes, index: int, times: Any, values: Any, names: Any) -> None:
    lines = [
        axes.plot(times, curve, color=f"C{i}", ls=_DASHES[index])[0]
        for i, curve in enumerate(values.T[:_MOST_AXES])
    ]
    if not index:
        labels = [f" {printable(name)}" for name in names[: len(lines)]]  # "_" would hide a label
        axes.legend(
            lines,
            labels,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            handlelength=1.2,
            handletextpad=0.2,
        )


def _component(runs: list[Shown], name: str, axes: Axes) -> None:
    for index, run in enumerate(runs):
        if component := run.record.problem.components.get(name):
            steps = np.arange(len(run.record.times) - component.reads_control)
            _curves(
                axes,
                index,
                run.record.times[steps],
                component.value(run.record.trajectory, steps),
                component.axes,
            )
    record = runs[0].record
    component, dt = record.problem.components[name], record.problem.arm.dt
    for term, residual in _on(record.problem, component):
        which = slice(int(residual.steps.searchsorted(len(record.times) - residual.reads_control)))
        steps = residual.steps[which]
        if not len(steps):
            continue
        # What the term asks of the component: a correlation's target follows from the run's past.
        zero = component.value(record.trajectory, steps)[:, residual.axes] - residual.value(
            record.trajectory, which
        )
        for i, axis in enumerate(residual.axes[residual.axes < _MOST_AXES]):
            if isinstance(term, Bound):
                for end, marker in (term.lower[i], "^"), (term.upper[i], "v"):
                    axes.plot(
                        steps * dt,
                        zero[:, i] + end,
                        color=f"C{axis}",
                        lw=0.8,
                        ls="--",
                        marker=marker if len(steps) == 1 else "",
                        ms=5,
                    )
            elif term.root[:, i].any():
                _target(
                    axes,
                    steps * dt,
                    zero[:, i],
                    0 if term.tolerance is None else term.tolerance[i],
                    MEMORY if residual.past else f"C{axis}",
                )
    unit = f" ({component.units[0]})" if component.units[0] else ""
    axes.set_title(f"{printable(name)}{unit}", pad=14)


def _target(axes: Axes, times: Any, values: Any, tolerance: float, colour: str) -> None:
    if len(times) == 1:
        axes.errorbar(
            times,
            values,
            tolerance or None,
            fmt="o",
            ms=5,
            mfc="w",
            color=colour,
            capsize=3,
            zorder=3,
        )
    else:
        axes.fill_between(
            times, values - tolerance, values + tolerance, color=colour, alpha=0.3, lw=3
        )


def _turns(runs: list[Shown], name: str, axes: Axes) -> None:
    """An orientation is shown by the errors of its terms."""
    for index, run in enumerate(runs):
        problem, times = run.record.problem, run.record.times
        errors = np.full((len(times), 3), np.nan)
        for term, residual in (
            _on(problem, problem.components[name]) if name in problem.components else []
        ):
            which = slice(int(residual.steps.searchsorted(len(times))))
            if isinstance(term, Cost) and len(steps := residual.steps[which]):
                held = term.root.any(axis=0)
                values = np.degrees(residual.value(run.record.trajectory, which))[:, held]
                errors[np.ix_(steps, residual.axes[held])] = values
                if len(steps) == 1:
                    axes.scatter(
                        times[steps].repeat(held.sum()),
                        values,
                        12,
                        [f"C{a}" for a in residual.axes[held]],
                        zorder=4,
                    )
                if term.tolerance is not None and not index and held.any():
                    _target(
                        axes,
                        times[steps],
                        np.zeros(len(steps)),
                        np.degrees(term.tolerance.min()),
                        "0.7",
                    )
        _curves(axes, index, times, errors, "xyz")
    axes.set_title(f"{printable(name)}: error and tolerance (°)", pad=14)


def _limit(runs: list[Shown], bound: Bound, axes: Axes) -> None:
    lower, upper = np.atleast_2d(bound.lower)[-1], np.atleast_2d(bound.upper)[-1]
    finite = np.isfinite(lower) & np.isfinite(upper) & (upper > lower)
    for index, run in enumerate(runs):
        which = slice(len(run.record.times) - bound.residual.reads_control)
        values = bound.residual.value(run.record.motion, which)[:, finite]
        shares = (2 * values - (upper[finite] + lower[finite])) / (upper - lower)[finite]
        _curves(
            axes,
            index,
            run.record.times[which],
            100 * shares,
            np.array(bound.axes)[finite].tolist(),
        )
    for end in -100, 100:
        axes.axhline(end, color=MISSED, lw=0.9)
    axes.set_title(f"{bound.name} (% of the way to its limit)", pad=14)


def _timeline(axes: Axes, problem: Problem, named: bool, labelled: bool) -> None:
    dt = problem.arm.dt
    for name, (first, last) in list(problem.viapoints.items())[:20]:
        if first == last:
            axes.axvline(first * dt, color="0.85", lw=0.8, zorder=0)
            if named:
                where = axes.get_xaxis_transform()
                axes.text(
                    first * dt,
                    1.0,
                    printable(name)[:24],
                    transform=where,
                    ha="center",
                    va="bottom",
                    size=7.5,
                    color="0.35",
                )
    axes.set_xlim(-0.02 * problem.steps * dt, 1.02 * problem.steps * dt)
    axes.set_xlabel("time (s)" if labelled else "")


def _pattern(axes: Axes, problem: Problem, pattern: Bools, title: str, rows: str) -> None:
    end = (problem.steps + 0.5) * problem.arm.dt
    cells = pattern * (2 - np.eye(len(pattern)))
    colours = ListedColormap(["#f7f7f7", "#0b62a4", MEMORY])
    extent = (-problem.arm.dt / 2, end, end, -problem.arm.dt / 2)
    axes.imshow(cells, cmap=colours, vmin=0, vmax=2, extent=extent, interpolation="nearest")
    axes.set(title=title, xlabel="time of the state (s)", ylabel=f"time of the {rows} (s)")
