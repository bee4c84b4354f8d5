"""The `tmjax` command. Commands import JAX only when they run."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated

import typer

from tmjax.base.encodings import PLAIN_WORDS
from tmjax.base.interrupts import STOPPED_STATUSES
from tmjax.base.version import __version__
from tmjax.base.wording import IN_COMMAND, SAVED_AT, for_terminal
from tmjax.commands import check, compare, demo, extend, fit, inspect, predict, report
from tmjax.errors import InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": demo.demo_command,
    "inspect": inspect.inspect_command,
    "fit": fit.fit_command,
    "extend": extend.extend_command,
    "predict": predict.predict_command,
    "compare": compare.compare_command,
    "report": report.report_command,
    "check": check.check_command,
}
for name, command in _COMMANDS.items():
    # Without a short help of its own, the list of commands would cut each summary off after one line.
    app.command(name, short_help=command.__doc__)(command)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"tmjax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find which variables go extreme together, how strongly and how surely."""


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        # An encoding that lacks Greek letters must not make the printing of a result or the help fail.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=PLAIN_WORDS)
    outside, saved_before = IN_COMMAND.set(True), SAVED_AT.set(None)
    try:
        app(arguments, prog_name="tmjax")
    except InputError as error:
        from tmjax.report.console import plain_console, say

        say(plain_console(stderr=True), f"Error: {for_terminal(str(error))}")
        sys.exit(2)
    except SystemExit as ended:
        if arguments is None and ended.code in STOPPED_STATUSES:
            _leave_at_once(ended.code)
        raise
    finally:
        IN_COMMAND.reset(outside)
        SAVED_AT.reset(saved_before)


def _leave_at_once(status: int) -> None:
    """Skip Python's tidying, which crashes if a signal has left JAX compiling on another thread."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)
