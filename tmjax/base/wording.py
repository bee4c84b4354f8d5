"""Small pieces of messages."""

import difflib
import shlex
from collections.abc import Iterable, Sequence

from tmjax.errors import InputError


def flag(name: str, value: object = None, *, in_python: str | None = None) -> str:
    """An option as every message names it, for the command and for Python: `--max-draws (max_draws=)`.

    `in_python` is for the few flags that have another name there.
    """
    dashed = "--" + name.replace("_", "-")
    if value is None:
        return f"{dashed} ({in_python or name + '='})"
    if isinstance(value, bool):
        return f"{dashed if value else '--no' + dashed[1:]} ({name}={value})"
    return f"{dashed} {shlex.quote(str(value))} ({name}={value!r})"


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
    """A finite run cannot show that anything is certain or impossible."""
    return ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"
