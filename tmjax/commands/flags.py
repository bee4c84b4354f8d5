"""Make a flag of each field of an options class, so that Python and the command cannot drift apart."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from tmjax.data.options import LISTS
from tmjax.settings import option_help

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Text tables, workbooks, netCDF, Parquet, JSON, archives or folders."
    ),
]
Distributed = Annotated[
    bool, typer.Option("--distributed", help="Share chains among the hosts of a SLURM or MPI job.")
]
Cache = Annotated[bool, typer.Option(help="Keep compiled programs in your cache folder.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress bars.")]
CheckpointEvery = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="The least time between two saves of the run.", show_default="60"),
]


def _value_type(annotation: Any) -> type:
    """Return the type of a flag's value: a number, a switch, or else text for the options class to parse."""
    kinds = set(get_args(annotation) or [annotation]) - {type(None)}
    return kinds.pop() if len(kinds) == 1 and kinds <= {bool, int, float} else str


def flags_of(options: type) -> list[inspect.Parameter]:
    """Return a Typer parameter for each field of an options class. A flag that is not given is None."""
    helps = option_help(options)
    parameters = []
    for field in dataclasses.fields(options):
        kind, text = _value_type(field.type), helps.get(field.name, "")
        shown = field.default not in (None, (), False) and str(field.default)
        option = typer.Option("--" + field.name.replace("_", "-"), help=text, show_default=shown)
        # A flag that takes a list may be repeated. Typed as text, it would keep only its last value.
        given = list[str] if field.name in LISTS else kind
        annotation = Annotated[given | None, option]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )
    return parameters


def given_flags(options: dict[str, Any]) -> dict[str, Any]:
    """Return the flags that were given, with the values of a repeated flag joined by commas."""
    given = {name: value for name, value in options.items() if value is not None and value != []}
    return {name: ",".join(value) if name in LISTS else value for name, value in given.items()}


def with_flags_of(*classes: type) -> Callable[[Any], Any]:
    """Decorate a command that takes `**options`, to give it a flag for each field of these classes."""

    def decorate(command: Any) -> Any:
        first, *own, _ = inspect.signature(command).parameters.values()
        flags = [flag for options in classes for flag in flags_of(options)]
        command.__signature__ = inspect.Signature([first, *flags, *own])
        command.__annotations__ = {name: p.annotation for name, p in command.__signature__.parameters.items()}
        return command

    return decorate
