"""The `tmjax` command. Commands import JAX only when they run."""

import sys
from typing import Annotated

import typer

from tmjax import __version__
from tmjax.commands.check import check
from tmjax.commands.demo import demo
from tmjax.commands.fit import fit
from tmjax.commands.predict import predict
from tmjax.commands.report import report
from tmjax.errors import InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command()(demo)
app.command()(fit)
app.command()(predict)
app.command()(report)
app.command()(check)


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
        # A narrow code page must not lose a finished run over a Greek letter.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="tmjax")
    except InputError as error:
        from tmjax.report.terminal import plain_console, text

        plain_console(stderr=True).print(text(f"Error: {error}"), soft_wrap=True)
        sys.exit(2)
