"""A problem with one target changed, from some step on."""

from dataclasses import replace
from typing import Any

import numpy as np

from slscli.arrays import Array, Ints
from slscli.compiler.schedule import shared_target
from slscli.compiler.terms import select, target_array
from slscli.compiler.values import not_numbers, vector
from slscli.errors import InputError, RunError, quoted, unknown
from slscli.model.rotations import is_rotation
from slscli.problem.problem import Problem
from slscli.problem.residuals import Turn
from slscli.problem.terms import CONTROL, Cost
from slscli.spec.document import Document, Findings, Mistake, Place
from slscli.spec.fields import parse_target
from slscli.spec.quantities import Values
from slscli.spec.tree import plain


def retargeted(problem: Problem, name: str, value: Any, step: int) -> Problem:
    """Raises RunError. `name` is a term's, with some of its axes or without, or "control"."""
    place = Document("", None, Findings()).root
    try:
        if name == CONTROL:
            return _with_control(problem, _parsed(value, place), step, place)
        cost, axes = _term(problem, str(name), place)
        return _with_target(problem, cost, axes, value, step, place)
    except Mistake as mistake:
        raise RunError(f"cannot retarget {quoted(name)}: {mistake.message}") from None


def _parsed(value: Any, place: Place) -> Any:
    try:
        array = np.asarray(value) if not isinstance(value, dict) else None
    except ValueError:
        array = None
    if array is not None and array.dtype.kind in "fiu":
        if not (np.abs(array) < 1e30).all():
            raise place.mistake("the value must be finite")
        return Values(array.astype(float), ())
    try:
        given = parse_target(plain(value))
    except (ValueError, InputError) as error:
        raise place.mistake(str(error)) from None
    if isinstance(given, str):
        raise not_numbers(given, "", (), place)
    return given


def _term(problem: Problem, name: str, place: Place) -> tuple[Cost, Ints]:
    """The cost that a name means, and the axes of its component that are named."""
    costs = {cost.name: cost for cost in problem.costs}
    if name in costs:
        return costs[name], costs[name].residual.axes
    whole, _, selection = name.rpartition(".")
    if whole in costs and not isinstance(residual := costs[whole].residual, Turn):
        _, axes = select(f"it.{selection}", {"it": residual.component}, place)
        if set(axes) <= set(residual.axes):
            return costs[whole], axes
    if name in problem.named_bounds:
        raise place.mistake("it is a bound, which has no target")
    raise place.mistake(unknown("term", name, dict.fromkeys([*costs, CONTROL])))


def _with_control(problem: Problem, given: Any, step: int, place: Place) -> Problem:
    if step >= problem.steps:
        raise place.mistake("the run has ended")
    if not isinstance(given, Values):
        raise place.mistake("expected numbers")
    target = vector(given, problem.components["u"].units, place, problem.steps)
    if problem.torque is None:
        target[:step] = problem.effort.target[:step]
        return replace(problem, effort=replace(problem.effort, target=target))
    costs = {cost.name: cost for cost in problem.costs}
    residual = replace(costs[CONTROL].residual, component=problem.torque, target=target)
    costs[CONTROL] = replace(costs[CONTROL], residual=residual)
    return replace(problem, costs=tuple(costs.values()))


def _with_target(
    problem: Problem, cost: Cost, axes: Ints, value: Any, step: int, place: Place
) -> Problem:
    residual, given = cost.residual, _parsed(value, place)
    if residual.open_from(step).start >= len(residual.steps):
        last = residual.steps[-1]
        raise place.mistake(
            f"it has passed: its last step is {last}, and the run is at step {step}"
        )
    new = residual.target.copy()
    if not isinstance(residual, Turn):
        columns = [list(residual.axes).index(axis) for axis in axes]
        new[:, columns] = target_array(given, replace(residual, axes=axes), place)
    elif isinstance(given, Values) and given.array.shape == (3, 3):
        if not is_rotation(given.array):
            raise place.mistake("the matrix is not a rotation")
        new[:] = given.array
    else:
        new = target_array(given, residual, place)

    def changed(other: Cost) -> Cost:
        if other is not cost and other.follows != cost.name:
            return other
        target, which = other.residual.target.copy(), other.residual.open_from(step)
        theirs = shared_target(new[-1], residual.axes, other.residual.axes)
        target[which] = new[which] if other is cost else theirs
        return replace(other, residual=replace(other.residual, target=target))

    moved = replace(problem, costs=tuple(map(changed, problem.costs)))
    return _with_object_at(moved, cost, new[0] - residual.target[0])


def _with_object_at(problem: Problem, cost: Cost, change: Array) -> Problem:
    """A new place to grip an object at means that the object stands there: slide it over."""
    residual, seen = cost.residual, set()
    for grip in problem.scene.grips:
        if problem.is_tip_target(residual, grip.close) and grip.object not in seen:
            shift = np.zeros(3)
            shift[residual.axes] = change
            return problem.with_scene(problem.scene.shifted(grip.object, shift * [1, 1, 0]))
        seen.add(grip.object)
    return problem
