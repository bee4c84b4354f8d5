"""The checks that many arguments share. In each, `subject` names the argument in the message."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from tmjax.errors import InputError


def is_whole_number(value: Any, least: int = 1, most: int | None = None) -> bool:
    """Say whether `value` is an integer from `least` to `most`. True and False do not count as integers."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        return False
    return least <= int(value) and (most is None or int(value) <= most)


def whole_number(value: Any, subject: str, least: int = 1, most: int | None = None) -> int:
    """Return `value` as a plain integer, and refuse it unless it is one from `least` to `most`."""
    if not is_whole_number(value, least, most):
        span = "up" if most is None else f"to {most}"
        raise InputError(f"{subject} must be a whole number from {least} {span}, not {value!r}.")
    return int(value)


def interval_ends(level: Any, subject: str = "level=") -> tuple[float, float]:
    """Return the probabilities at the ends of the equal-tailed interval of this level."""
    try:
        valid = bool(0 < level < 1)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(f"{subject} is the probability of the interval, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2, (1 + float(level)) / 2


def check_choice(value: Any, subject: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{subject} must be one of {', '.join(choices)}, not {value!r}.")
