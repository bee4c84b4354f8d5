"""Small pieces of messages, and the two ways in which a message names an option.

Every message is written, kept and saved with Python's keywords between backquotes, as `flag` makes them. So
Python shows it as it is. The command and the report pass it through `with_flags` just before they show it.
"""

import ast
import difflib
import re
import shlex
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from pathlib import Path

from tmjax.errors import InputError

# This is true while the command runs. It is for code that prints both under the command and under Python.
IN_COMMAND = ContextVar("IN_COMMAND", default=False)
# Where the command's fit is saved, if it is, so that the terminal can show the very command that goes on.
SAVED_AT: ContextVar[Path | None] = ContextVar("SAVED_AT", default=None)
EXTEND, _EXTEND_COMMAND = "`fit.extend()`", '"tmjax extend DIR"'

MOST_NAMED = 9
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NUMBER = r"-?\d[\d.e+-]*"
# The pattern of a keyword with or without its value, such as by='site', chains=4 or draws=.
KEYWORD = rf"([a-z_]+)=({_TEXT}|{_NUMBER}|True|False|\{{(?:{_TEXT}): {_NUMBER}\}})?"
_FLAGS_NAMED_OTHERWISE = {
    "`tmjax.tally`": "--tally",
    "`levels=`": "--exceeds",
    "`fit.event_set()`": "--years",
    "`variables=`": "--isoline",
    EXTEND: _EXTEND_COMMAND,
}
_OPTION = re.compile("|".join([f"`{KEYWORD}`", *map(re.escape, _FLAGS_NAMED_OTHERWISE)]))


def flag(name: str, value: object = None, *, in_python: str | None = None) -> str:
    """Name an option in a message, as `max_draws=` or `by='site'` with the backquotes.

    `in_python` is for the few flags that have another name there. List those in `_FLAGS_NAMED_OTHERWISE`.
    """
    if value is None:
        return f"`{in_python or name + '='}`"
    return f"`{name}={str(value)!r}`" if isinstance(value, str) else f"`{name}={value}`"


def with_flags(message: str) -> str:
    """Rewrite the options that a message names for the command, so that `by='site'` becomes --by site."""
    return _OPTION.sub(_as_flag, message)


def for_terminal(message: str) -> str:
    """Do as `with_flags` does, and name the fit's own folder. Files keep DIR, since they may be moved."""
    message = with_flags(message)
    if place := SAVED_AT.get():
        return message.replace(_EXTEND_COMMAND, f'"tmjax extend {shlex.quote(str(place))}"')
    return message.replace(
        _EXTEND_COMMAND, f"{_EXTEND_COMMAND}, which needs a fit that was run with --out DIR"
    )


def _as_flag(keyword: re.Match[str]) -> str:
    if keyword[0] in _FLAGS_NAMED_OTHERWISE:
        return _FLAGS_NAMED_OTHERWISE[keyword[0]]
    name = keyword[1].replace("_", "-")
    if keyword[2] is None:
        return f"--{name}"
    try:
        value = ast.literal_eval(keyword[2])
    except (SyntaxError, ValueError):  # `flag` did not write this, so it is the user's own text.
        return keyword[0]
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    if isinstance(value, dict):
        value = ",".join(f"{key}={number}" for key, number in value.items())
    if value in (".", ","):  # Without quotes these would be read as the sentence's punctuation.
        return f"--{name} '{value}'"
    return f"--{name} {shlex.quote(str(value))}"


def listing(names: Iterable[object], most: int = 12) -> str:
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def require_known(wanted: Iterable[str], known: Sequence[str], option: str, noun: str = "column") -> None:
    """Refuse an option that names something the data do not have."""
    for name in wanted:
        if name not in known:
            folded = {word.casefold(): word for word in known}
            close = difflib.get_close_matches(name.casefold(), folded, n=1)
            hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
            raise InputError(
                f"{flag(option)} names {name!r}, but there is no such {noun}.{hint} "
                f"The {noun}s are: {listing(known, 40)}."
            )


def probability_text(value: float) -> str:
    """Format a probability, but never as 0 or 1, since a finite run cannot show either."""
    return ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"


def percent(value: float) -> str:
    """Write a probability, but never as 0% or 100%, which a finite run cannot show."""
    return "over 99%" if value > 0.99 else "under 1%" if value < 0.01 else f"{value:.0%}"


def joined(names: Sequence[str]) -> str:
    """Write names as in a sentence: "A, B and C"."""
    if len(names) > MOST_NAMED:
        names = [*names[: MOST_NAMED - 1], f"{len(names) - MOST_NAMED + 1} others"]
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)
