"""A window's targets from a CSV file."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slscli.arrays import Array
from slscli.compiler.values import find, spelt_as
from slscli.errors import printable
from slscli.spec.document import Place
from slscli.spec.fields import CsvTarget
from slscli.spec.quantities import Values, parse_number
from slscli.spec.text import read_text
from slscli.spec.tree import MAX_VALUES

_TIME = "time", "t"


def csv_targets(given: CsvTarget, axes: Sequence[str], times: Array, place: Place) -> Values:
    """One row for each of a window's `times`, which count from its start.

    A column of times is followed, and rows without one are spread evenly over the window.
    """
    path = place.document.folder / Path(given.file.replace("\\", "/"))
    names, rows = _read(path, place)
    clock = next((name for word in _TIME if (name := spelt_as(word, names))), None)
    others = [name for name in names if name != clock]
    by_axis = [spelt_as(axis, names) for axis in axes]
    wanted = given.columns or ([name for name in by_axis if name] if all(by_axis) else others)
    if len(wanted) != len(axes):
        raise place.mistake(
            f"the term has {len(axes)} axes, and {path.name} gives {len(wanted)} columns. Choose "
            "them with `columns`, by their names or by their numbers from 0"
        )
    columns = [find("column", name, names, place / "columns") for name in wanted]
    cells = [_numbers(rows, names.index(name), path, place) for name in columns]
    stamps = np.linspace(0, times[-1], len(rows))
    if clock:
        stamps = _numbers(rows, names.index(clock), path, place)[0]
        _check_times(stamps := stamps - stamps[0], times, path, place)
    elif len(rows) != len(times):
        place.notice(f"{len(rows)} rows with no `time` are spread over {len(times)} steps")
    table = np.column_stack([np.interp(times, stamps, column) for column, _ in cells])
    return Values(table, tuple(unit for _, unit in cells))


def _read(path: Path, place: Place) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The columns' names, or else their numbers, and each row with its line."""
    text = read_text(path)
    if sum(map(text.count, ",;\t\n")) > MAX_VALUES:
        raise place.mistake(f"{path.name} has more than the limit of {MAX_VALUES:,} values")
    lines = ["" if line.startswith("#") else line for line in text.split("\n")]
    first = next(filter(str.strip, lines), "")
    reader = csv.reader(lines, delimiter=next((mark for mark in ";\t" if mark in first), ","))
    try:
        rows = [(reader.line_num, row) for row in reader if any(map(str.strip, row))]
    except csv.Error as error:
        raise place.mistake(f"{path.name}, line {reader.line_num}: {error}") from error
    names = [str(i) for i in range(len(rows[0][1]))] if rows else []
    if rows and not any(map(_is_number, rows[0][1])):
        names = [name.strip() for name in rows.pop(0)[1]]
    if not rows:
        raise place.mistake(f"{path.name} has no rows of numbers")
    for line, row in rows:
        if len(row) != len(names):
            raise place.mistake(
                f"{path.name}, line {line}: there are {len(row)} values, not {len(names)}"
            )
    return names, rows


def _is_number(text: str) -> bool:
    try:
        parse_number(text)
    except ValueError:
        return False
    return True


def _numbers(
    rows: list[tuple[int, list[str]]], column: int, path: Path, place: Place
) -> tuple[Array, str]:
    """A column in SI, and its unit if one is written."""
    numbers, units = [], set()
    for line, row in rows:
        try:
            number, unit = parse_number(row[column])
        except ValueError as error:
            raise place.mistake(f"{printable(path.name)}, line {line}: {error}") from None
        numbers.append(number)
        units.add(unit)
    if len(units - {""}) > 1:
        raise place.mistake(f"{path.name} mixes units in column {column}")
    return np.array(numbers), max(units)


def _check_times(stamps: Array, times: Array, path: Path, place: Place) -> None:
    if (np.diff(stamps) <= 0).any():
        raise place.mistake(f"the times in {path.name} must rise from row to row")
    half_step = times[1] / 2 if len(times) > 1 else 0.0
    if stamps[-1] < times[-1] - half_step:
        raise place.mistake(
            f"{path.name} covers {stamps[-1]:g} s, and the window {times[-1]:g} s. Shorten the "
            "window, or leave the times out to spread the rows over it"
        )
    if stamps[-1] > times[-1] + half_step:
        place.notice(f"the window takes the first {times[-1]:g} s of {stamps[-1]:g} s")
