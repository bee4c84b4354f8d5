"""How deep a model's trees may be. This module imports nothing heavy, since the command line reads it."""

from typing import Any, Literal

from tmjax.base.wording import flag
from tmjax.errors import InputError

Depth = Literal[2, "any"]


def read_depth(depth: Any) -> Depth:
    if str(depth) not in ("2", "any"):
        raise InputError(
            f"{flag('depth')} is 2, for the paper's two levels, or 'any', and not {depth!r}. With 'any' the "
            "data choose the depth."
        )
    return 2 if str(depth) == "2" else "any"
