"""`tmjax compare`: saved fits of the same data, ranked by predictive score."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tmjax.base.wording import SAVED_AT
from tmjax.commands.flags import Quiet
from tmjax.commands.output import Json, to_json
from tmjax.errors import InputError

_HEADINGS = {
    "elpd": "score",
    "se": "s.e.",
    "elpd_diff": "difference",
    "se_diff": "s.e.",
    "unreliable": "high k",
    "converged": "converged",
}


def compare_command(
    saved: Annotated[
        list[Path], typer.Argument(metavar="FIT FIT...", help="Folders of `fit --out`, or saved .nc files.")
    ],
    folds: Annotated[
        int | None, typer.Option(metavar="K", help="Refit each K times, and score the blocks left out.")
    ] = None,
    quiet: Quiet = False,
    json: Json = False,
) -> None:
    """Rank fits of the same data by how well they predict blocks that they have not seen."""
    if len(set(saved)) < max(2, len(saved)):
        raise InputError("Give two saved fits or more, each once: tmjax compare two/ any/")
    from tmjax.base.cache import use_compilation_cache
    from tmjax.cautions import plain_cautions
    from tmjax.comparison.ranking import comparison_table
    from tmjax.report.console import print_warning
    from tmjax.results.loading import load_draws
    from tmjax.results.result import plain_rows

    use_compilation_cache()
    SAVED_AT.set(Path("DIR"))  # each warning names the fit that it is about
    table = comparison_table({str(path): load_draws(path) for path in saved}, folds, False if quiet else None)
    cautions = table.attrs["cautions"]
    if json:
        content = {
            "folds": folds,
            "fits": plain_rows(table.reset_index()),
            "warnings": [caution.text for caution in cautions],
            "cautions": plain_cautions(cautions),
        }
        typer.echo(to_json(content))
    else:
        _print(table, folds)
    for caution in cautions:
        print_warning(caution.text)


def _print(table: Any, folds: int | None) -> None:
    from tmjax.report.console import new_table, plain_console, say, text

    console, columns = plain_console(), [name for name in _HEADINGS if name in table]
    method = f"{folds}-fold refits" if folds else "leave-one-out importance sampling"
    say(console, f"Log predictive scores, by {method}; the best first", style="bold")
    shown = new_table(*table.index.names, *(_HEADINGS[name] for name in columns))
    for row in table[columns].reset_index().to_dict("records"):
        shown.add_row(*(text(_cell(name, value)) for name, value in row.items()))
    console.print(shown)
    reading = "A difference of less than 4, or of less than twice its standard error, may well be noise."
    if not folds:
        reading += " Under high k is the number of blocks whose importance weights are unreliable."
    say(console, reading)


def _cell(name: str, value: Any) -> str:
    if name == "converged":
        return "yes" if value else "NO"
    if isinstance(value, float):
        return f"{value:z.1f}"
    return str(value)
