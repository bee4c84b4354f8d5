"""`tmjax predict`: probabilities, return levels, isolines, draws and event sets from a saved fit.

`questions.py` reads the flags as a `Question`. Here each site's fit is asked, and the answers are shown.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tmjax.base.files import atomic_path, expanded
from tmjax.base.wording import SAVED_AT, require_known
from tmjax.cautions import Caution, as_caution, plain_cautions
from tmjax.commands.output import Json, to_json
from tmjax.commands.questions import LEVELS, Question, read_question, split_names
from tmjax.errors import InputError, TmjaxWarning

if TYPE_CHECKING:
    import pandas as pd

    from tmjax.results.fit import Fit

_SHOWN_DRAWS, _SHOWN_POINTS, _SHOWN_COLUMNS = 20, 11, 10
_FIGURES = ".png", ".pdf", ".svg"


def predict_command(
    saved: Annotated[
        Path, typer.Argument(metavar="FIT", help="The folder of tmjax fit --out, or its fit.nc.")
    ],
    *,
    exceeds: Annotated[
        list[str] | None,
        typer.Option(
            metavar=LEVELS, help="Give the probability of exceeding these. Repeat it for many sets."
        ),
    ] = None,
    how: Annotated[str | None, typer.Option(help="Exceed all (the default) or any of the levels.")] = None,
    at_least: Annotated[int | None, typer.Option(help="Or at least this many of them.")] = None,
    below: Annotated[
        list[str] | None, typer.Option(metavar=LEVELS, help="Levels that are not exceeded.")
    ] = None,
    given: Annotated[
        str | None, typer.Option(metavar=LEVELS, help="Levels known to be exceeded in the same block.")
    ] = None,
    given_periods: Annotated[
        str | None, typer.Option(metavar="A=100", help="Such levels, given as return periods.")
    ] = None,
    periods: Annotated[
        list[str] | None,
        typer.Option(
            metavar="10,100",
            help="The periods of return levels. By variable, as in A=100,B=50, they are levels to exceed.",
        ),
    ] = None,
    probabilities: Annotated[
        str | None, typer.Option(metavar="0.9,0.99", help="Or probabilities of not exceeding.")
    ] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="A,B", help="The variables of return levels; by default all.")
    ] = None,
    combine: Annotated[
        str | None, typer.Option(help="Give return levels of their min, mean, max or sum.")
    ] = None,
    aqi: Annotated[
        str | None,
        typer.Option(metavar="A=O3:ppm:8h,...", help="Give return levels of these variables' US AQI."),
    ] = None,
    aqi_table: Annotated[str | None, typer.Option(help="With --aqi: 2024 or pre2024.")] = None,
    simulations: Annotated[
        int | None, typer.Option(help="How many simulations for each draw, with --combine or --aqi.")
    ] = None,
    isoline: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Give the levels of this pair with one joint period. See --how."),
    ] = None,
    period: Annotated[float | None, typer.Option(help="That period; by default 100.")] = None,
    figure: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw it in a PNG, PDF or SVG file.", callback=expanded),
    ] = None,
    size: Annotated[int | None, typer.Option(help="Give this many draws of one block. See --given.")] = None,
    at: Annotated[
        str | None, typer.Option(metavar=LEVELS, help="Values that some variables take in them.")
    ] = None,
    years: Annotated[int | None, typer.Option(help="Give an event set of this many years.")] = None,
    draw: Annotated[
        int | None, typer.Option(help="Take all its years from this one posterior draw, from 0 to 999.")
    ] = None,
    per: Annotated[
        str | None, typer.Option(help="What probabilities and periods count: block, year, or so many blocks.")
    ] = None,
    date: Annotated[
        str | None, typer.Option(help="The baseline, e.g. 2014-08; by default the last block.")
    ] = None,
    covariates: Annotated[
        str | None, typer.Option(metavar=LEVELS, help="The baseline's covariates; by default its block's.")
    ] = None,
    margin_uncertainty: Annotated[
        bool, typer.Option(help="Average over the margins' posterior, or hold them fixed as the paper does.")
    ] = True,
    lower_bound: Annotated[
        str | None, typer.Option(metavar="0", help="What no variable falls below; or by variable, as in A=0.")
    ] = None,
    upper_bound: Annotated[str | None, typer.Option(metavar="A=100", help="What they never exceed.")] = None,
    level: Annotated[float | None, typer.Option(help="The intervals' probability; by default 0.95.")] = None,
    draws: Annotated[int | None, typer.Option(help="How many posterior draws to use.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same result.")] = 0,
    sites: Annotated[
        str | None, typer.Option(metavar="A,B", help="The sites of a fit with --by; by default all.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", callback=expanded, help="Save the table as CSV.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the files that --out and --figure name.")
    ] = False,
    json: Json = False,
) -> None:
    """Predict from a saved fit: return levels, or what --exceeds, --isoline, --size or --years asks."""
    flags = {name: value for name, value in locals().items() if value is not None and value != []}
    for name in ("saved", "sites", "out", "overwrite", "json"):
        flags.pop(name, None)
    question = read_question(flags)
    _check_file(out, "--out", (".csv",), overwrite)
    _check_file(figure, "--figure", _FIGURES, overwrite)
    _give_answer(question, _chosen(saved, sites), out, figure, json)


def _check_file(path: Path | None, option: str, endings: tuple[str, ...], overwrite: bool) -> None:
    if path is None:
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give {option} the name of a file.")
    if path.suffix.lower() not in endings:
        raise InputError(f"Give {option} a name that ends in {' or '.join(endings)}, unlike {path}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another {option}, or add --overwrite.")


def _give_answer(
    question: Question, fits: dict[str | None, "Fit"], out: Path | None, figure: Path | None, as_json: bool
) -> None:
    import pandas as pd

    from tmjax.data.export import write_csv
    from tmjax.report.console import plain_console, print_warning, say
    from tmjax.results.result import plain_rows

    tables, contents = {}, {}
    for site, fit in fits.items():
        prefix = "" if site is None else f"{site}: "
        tables[site], cautions = _ask(question, fit, prefix)
        contents[site] = tables[site].attrs | {
            "warnings": [caution.text for caution in cautions],
            "cautions": plain_cautions(cautions),
        }
        if as_json:
            contents[site]["rows"] = plain_rows(tables[site])
        else:
            _print(prefix + question.title(fit), tables[site])
        for caution in cautions:
            print_warning(prefix + caution.text)
    dates = {site: table.attrs["baseline"]["date"] for site, table in tables.items()}
    if len(set(dates.values()) - {None}) > 1:
        print_warning(
            "Each site's baseline is its own last block, and these differ. Give --date to compare them."
        )
        tables = {site: table.assign(**{"baseline date": dates[site]}) for site, table in tables.items()}
    if as_json:
        typer.echo(to_json(contents.get(None, {"sites": contents})))
    whole = tables[None] if None in tables else pd.concat(tables, names=["site"]).droplevel(1)
    writers = ("--out", out, partial(write_csv, whole)), ("--figure", figure, partial(_draw, tables, fits))
    for option, path, write in writers:
        if path is not None:
            try:
                write(path)
            except OSError as error:
                raise InputError(
                    f"Could not write {path}: {error.strerror or error}. Choose another {option}."
                ) from None
            say(plain_console(stderr=as_json), f"Saved in {path}.")


def _draw(tables: dict[str | None, "pd.DataFrame"], fits: dict[str | None, "Fit"], path: Path) -> None:
    from matplotlib.figure import Figure

    from tmjax.plot import isolines

    figure = Figure()
    if None in tables:
        isolines(tables[None], figure, data=fits[None])
    else:
        isolines({str(site): table for site, table in tables.items()}, figure)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=200)


def _chosen(saved: Path, sites: str | None) -> dict[str | None, "Fit"]:
    """Load the fits of the chosen sites. A fit that was made without sites has the key None."""
    from tmjax.results.fit import Fit
    from tmjax.results.loading import load_draws

    SAVED_AT.set(saved)
    result = load_draws(saved)
    if isinstance(result, Fit):
        if sites is not None:
            raise InputError("This fit is of one site. Leave out --sites.")
        return {None: result}
    names = list(result) if sites is None else split_names(sites, list(result))
    require_known(names, list(result), "sites", "site")
    return {name: result[name] for name in names}


def _ask(question: Question, fit: "Fit", prefix: str) -> tuple["pd.DataFrame", list[Caution]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TmjaxWarning)
        try:
            table = question.ask(fit)
        except InputError as error:
            raise InputError(
                f"{prefix}{error}{' Or leave out this site with --sites.' * bool(prefix)}"
            ) from None
    of_prediction = [as_caution(warning.message) for warning in caught]
    # The prediction has already repeated the fit's warnings about the variables that it reads.
    general = [caution for caution in fit.cautions if not caution.variables]
    return table, list(dict.fromkeys([*general, *of_prediction]))


def _print(title: str, table: "pd.DataFrame") -> None:
    from tmjax.report.console import new_table, plain_console, say, text

    console, baseline = plain_console(), table.attrs["baseline"]
    setting = [f"{name} = {value:g}" for name, value in baseline["covariates"].items()]
    setting = [baseline["date"]] * (baseline["date"] is not None) + setting
    included = table.attrs["margin_uncertainty"]
    margins = "The margins' uncertainty is included." if included else "The margins are held fixed."
    say(console, title, style="bold")
    context = f"Per {table.attrs['per']}{', at the baseline ' * bool(setting)}{', '.join(setting)}. {margins}"
    say(console, context)
    if "row" in table.attrs:
        say(console, table.attrs["row"])
    rows = (
        table if "lower" in table and "probability" in table else table.iloc[:_SHOWN_DRAWS, :_SHOWN_COLUMNS]
    )
    if "design_point" in table.attrs:
        rows = table.iloc[:: len(table) // (_SHOWN_POINTS - 1), :-2]
    shown = new_table(*rows.columns)
    for row in rows.to_dict("records"):
        shown.add_row(*(text(_cell(name, value, "period" in row)) for name, value in row.items()))
    console.print(shown)
    if len(rows) < len(table) or (len(rows.columns) < len(table.columns)):
        say(
            console,
            f"The table has {len(table):,} rows and {table.shape[1]} columns. --out or --json gives all.",
        )
    for sentence in _remarks(table.attrs):
        say(console, sentence)


def _remarks(attrs: dict[str, Any]) -> Iterator[str]:
    """Say what the table does not show."""
    if point := attrs.get("design_point"):
        places = (
            f"{name} = {point[name]:.5g} ({point[f'{name}_lower']:.5g} to {point[f'{name}_upper']:.5g})"
            for name in attrs["variables"]
        )
        yield f"The most likely design point is {' and '.join(places)}."
    if levels := attrs.get("levels_of_periods"):
        yield f"The periods' levels are about {', '.join(f'{name} = {x:.5g}' for name, x in levels.items())}."
    if (check := attrs.get("check")) and check["agrees"]:
        yield (
            f"At levels that the record reaches, the fit expects {check['expected']:.3g} of its "
            f"{check['rows']:,} rows {check['counted']}, and there are {check['observed']}."
        )


def _cell(name: str, value: Any, of_levels: bool) -> str:
    if isinstance(value, str | int):
        return str(value)
    return f"{value:.12g}" if of_levels and name == "probability" and value > 0.999 else f"{value:.5g}"
