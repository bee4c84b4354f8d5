"""Make a flag of each field of an options class, so that Python and the command cannot drift apart."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args

import typer

from tmjax.settings import option_help


def _value_type(annotation: Any) -> type:
    """Anything but a plain number or switch arrives as text, and the options class parses it."""
    kinds = set(get_args(annotation) or [annotation]) - {type(None)}
    return kinds.pop() if len(kinds) == 1 and kinds <= {bool, int, float} else str


def flags_of(options: type) -> list[inspect.Parameter]:
    """Flags that are not given arrive as None."""
    helps = option_help(options)
    parameters = []
    for field in dataclasses.fields(options):
        kind, text = _value_type(field.type), helps.get(field.name, "")
        shown = field.default not in (None, (), False) and str(field.default)
        option = typer.Option("--" + field.name.replace("_", "-"), help=text, show_default=shown)
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )
    return parameters


def with_flags_of(*classes: type) -> Callable[[Any], Any]:
    """For a command that takes `**options`."""

    def decorate(command: Any) -> Any:
        first, *own, _ = inspect.signature(command).parameters.values()
        command.__signature__ = inspect.Signature(
            [first, *(flag for c in classes for flag in flags_of(c)), *own]
        )
        command.__annotations__ = {name: p.annotation for name, p in command.__signature__.parameters.items()}
        return command

    return decorate
