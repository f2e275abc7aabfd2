"""The arguments of `slscli.simulate`, written out as the flags that say the same."""

import json
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from slscli.errors import InputError, unknown
from slscli.spec.tree import plain

POLICIES = "memory", "no-memory", "mpc-diagonal", "mpc-uncorrelated"
_RANDOM = "up_to"


def by_part(argument: str, given: Any, draws: bool = False) -> list[str]:
    """`{PART: VALUES}`. Where there are draws, the values may be `{"up_to": SIZE}`."""
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} takes a mapping from names to values, not {_kind(given)}")
    return [
        f"{name}~{_text(value[_RANDOM])}"
        if draws and isinstance(value, Mapping) and list(value) == [_RANDOM]
        else f"{name}={_text(value)}"
        for name, value in given.items()
    ]


def by_time(argument: str, given: Any, draws: bool = False) -> list[str]:
    """`{TIME: {NAME: VALUES}}`"""
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise InputError(
            f"{argument} takes a mapping such as {{1.5: {{NAME: VALUE}}}}, not {_kind(given)}"
        )
    return [
        f"{_text(time)}:{text}"
        for time, values in given.items()
        for text in by_part(f"each time of {argument}", values, draws)
    ]


def deviations(argument: str, given: Any) -> list[str]:
    """By part, or for the whole state."""
    is_bare = given is not None and not isinstance(given, Mapping)
    return [_text(given)] if is_bare else by_part(argument, given)


def count(argument: str, given: Any, least: int, most: int) -> int:
    if (
        isinstance(given, bool)
        or not isinstance(given, Integral)
        or not least <= int(given) <= most
    ):
        raise InputError(f"{argument} must be a whole number from {least} to {most:,}")
    return int(given)


def policy_name(given: Any) -> str:
    if (name := str(given).casefold()) not in POLICIES:
        raise InputError(unknown("policy", name, POLICIES))
    return name


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(plain(value))


def _kind(value: Any) -> str:
    return type(value).__name__
