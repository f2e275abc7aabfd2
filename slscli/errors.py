"""The errors that a user's mistake raises, and the wording that they share."""

import difflib
import math
from collections.abc import Iterable

_FRIENDLY = {"m": (1e3, " mm"), "m/s": (1e3, " mm/s")}
_DEGREES = {"rad": (180 / math.pi, "°"), "rad/s": (180 / math.pi, "°/s")}


class Error(Exception):
    """Base of every error that a user's mistake raises. The message names the cause."""


class InputError(Error):
    """A task, a profile, a URDF or an argument is wrong."""


class FileError(Error):
    """A file cannot be read or written, or is not what it should be."""


class RunError(Error):
    """A run was asked for something that it cannot do. The run is left as it was."""


class RefusalError(Error):
    """A deployment was refused before anything moved."""


def printable(text: str) -> str:
    """Spell out control characters, so that text from a file cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(text: object) -> str:
    """Quote a user's text for a message, cut short if it is long."""
    shown = str(text)
    return f"'{printable(shown[:60])}{'…' if len(shown) > 60 else ''}'"


def amount(value: float | None, unit: str) -> str:
    """Lengths in millimetres and angles in degrees."""
    if value is None:
        return "-"
    factor, suffix = (_FRIENDLY | _DEGREES).get(unit, (1.0, f" {unit}".rstrip()))
    value *= factor
    if factor == 1.0 or abs(value) >= 1e6:
        return f"{value:.4g}{suffix}"
    return f"{round(value, 1 if abs(value) >= 100 else 3) + 0.0:g}{suffix}"


def nearest(name: str, known: Iterable[str]) -> list[str]:
    """The known names that `name` may be a misspelling of, best first."""
    folded = {candidate.casefold(): candidate for candidate in known}
    return [folded[match] for match in difflib.get_close_matches(name[:80].casefold(), folded)]


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a name that is not known: the nearest names, or else the known ones."""
    names = list(known)
    if close := nearest(name, names):
        advice = f"Did you mean {' or '.join(map(quoted, close))}?"
    elif names:
        advice = f"Known: {printable(', '.join(names[:30]))}{', …' if len(names) > 30 else ''}."
    else:
        advice = "There is none."
    return f"unknown {kind} {quoted(name)}. {advice}"
