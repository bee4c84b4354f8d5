"""The `tmjax` command. Commands import JAX only when they run."""

import sys
from typing import Annotated

import typer

from tmjax.base.encodings import PLAIN_WORDS
from tmjax.base.version import __version__
from tmjax.commands.check import check_command
from tmjax.commands.compare import compare_command
from tmjax.commands.demo import demo_command
from tmjax.commands.fit import fit_command
from tmjax.commands.inspect import inspect_command
from tmjax.commands.predict import predict_command
from tmjax.commands.report import report_command
from tmjax.errors import InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command("demo")(demo_command)
app.command("inspect")(inspect_command)
app.command("fit")(fit_command)
app.command("predict")(predict_command)
app.command("compare")(compare_command)
app.command("report")(report_command)
app.command("check")(check_command)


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
        # A narrow code page must not lose a finished run, or the help, over a Greek letter.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=PLAIN_WORDS)
    try:
        app(arguments, prog_name="tmjax")
    except InputError as error:
        from tmjax.report.console import plain_console, text

        plain_console(stderr=True).print(text(f"Error: {error}"), soft_wrap=True)
        sys.exit(2)
