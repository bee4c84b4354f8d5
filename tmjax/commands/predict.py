"""`tmjax predict`: probabilities, return levels and draws from a saved fit.

The flags are first read as a `Question`. It is then asked of each site's fit, and the answers are printed.
"""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from tmjax.base.files import expanded
from tmjax.base.validation import check_choice
from tmjax.base.wording import SAVED_AT, require_known
from tmjax.cautions import Caution, as_caution, plain_cautions
from tmjax.commands.output import Json, to_json
from tmjax.errors import InputError, TmjaxWarning

if TYPE_CHECKING:
    import pandas as pd

    from tmjax.results.fit import Fit

_LEVELS = "A=1,B=2"
_SHOWN_DRAWS = 20
# Every question takes the shared flags. The others are listed under the flag that asks their question.
# Return levels need no flag to ask for them, so their key is empty.
_SHARED = {"date", "covariates", "margin_uncertainty", "seed"}
_OWN_FLAGS = {
    "exceeds": {"exceeds", "how", "given", "level", "draws"},
    "size": {"size"},
    "": {
        "columns",
        "combine",
        "aqi",
        "aqi_table",
        "periods",
        "probabilities",
        "level",
        "draws",
        "simulations",
    },
}
_COMBINATIONS = ("min", "mean", "max", "sum")
# A name may itself hold commas and equals signs; a value holds neither.
_PAIR = re.compile(r"(.+?)=([^=,]+)(?:,|$)")


class Question(NamedTuple):
    """A prediction that any fit can be asked for: `ask` gives its table, and `title` a heading for that."""

    ask: Callable[["Fit"], "pd.DataFrame"]
    title: Callable[["Fit"], str]


def predict_command(
    saved: Annotated[
        Path, typer.Argument(metavar="FIT", help="The folder of tmjax fit --out, or its fit.nc.")
    ],
    *,
    exceeds: Annotated[
        str | None,
        typer.Option(metavar=_LEVELS, help="Give the probability of exceeding these in a block."),
    ] = None,
    how: Annotated[str | None, typer.Option(help="Exceed all (the default) or any of the levels.")] = None,
    given: Annotated[
        str | None, typer.Option(metavar=_LEVELS, help="Levels known to be exceeded in the same block.")
    ] = None,
    size: Annotated[int | None, typer.Option(help="Give this many draws of the maxima.")] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="A,B", help="The variables of the return levels; by default all.")
    ] = None,
    combine: Annotated[
        str | None, typer.Option(help="Give return levels of their min, mean, max or sum.")
    ] = None,
    aqi: Annotated[
        str | None,
        typer.Option(metavar="A=O3:ppm:8h,...", help="Give return levels of these variables' US AQI."),
    ] = None,
    aqi_table: Annotated[str | None, typer.Option(help="With --aqi: 2024 or pre2024.")] = None,
    periods: Annotated[str | None, typer.Option(metavar="12,120", help="Return periods, in blocks.")] = None,
    probabilities: Annotated[
        str | None, typer.Option(metavar="0.9,0.99", help="Or probabilities of not exceeding in a block.")
    ] = None,
    date: Annotated[
        str | None, typer.Option(help="The baseline, e.g. 2014-08; by default the last block.")
    ] = None,
    covariates: Annotated[
        str | None, typer.Option(metavar=_LEVELS, help="The baseline's covariates; by default its block's.")
    ] = None,
    margin_uncertainty: Annotated[
        bool, typer.Option(help="Average over the margins' posterior, or hold them fixed as the paper does.")
    ] = True,
    level: Annotated[float | None, typer.Option(help="The intervals' probability; by default 0.95.")] = None,
    draws: Annotated[int | None, typer.Option(help="How many posterior draws to use.")] = None,
    simulations: Annotated[
        int | None, typer.Option(help="How many simulations for each draw, with --combine or --aqi.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same result.")] = 0,
    sites: Annotated[
        str | None, typer.Option(metavar="A,B", help="The sites of a fit with --by; by default all.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", callback=expanded, help="Save the table as CSV.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the file that --out names.")
    ] = False,
    json: Json = False,
) -> None:
    """Predict from a saved fit: return levels, or with --exceeds a probability, or with --size draws."""
    flags = {name: value for name, value in locals().items() if value is not None}
    for name in ("saved", "sites", "out", "overwrite", "json"):
        flags.pop(name, None)
    _give_answer(_read_question(flags), saved, sites, out, overwrite, json)


def _read_question(flags: dict[str, Any]) -> Question:
    kind = next((name for name in _OWN_FLAGS if name in flags), "")
    for name in sorted(flags.keys() - _SHARED - _OWN_FLAGS[kind]):
        problem = f"does not go with --{kind}" if kind else "needs --exceeds"
        raise InputError(f"--{name.replace('_', '-')} {problem}. Ask one question at a time.")
    for name in flags.keys() & {"exceeds", "given", "covariates"}:
        flags[name] = {key: _number(value, name) for key, value in _pairs(flags[name], name, _LEVELS).items()}
    for name in flags.keys() & {"periods", "probabilities"}:
        flags[name] = [_number(word, name) for word in flags[name].split(",")]
    if kind == "size":
        return Question(lambda fit: fit.predict(**flags), lambda fit: f"{flags['size']:,} draws")
    return _exceedance(flags.pop("exceeds"), flags) if kind else _return_levels(flags)


def _split_names(text: str, known: Sequence[str]) -> list[str]:
    """Split a list at its commas, unless the whole text is one known name."""
    return [text] if text in known else list(dict.fromkeys(name.strip() for name in text.split(",")))


def _exceedance(levels: dict[str, float], options: dict[str, Any]) -> Question:
    import pandas as pd

    def ask(fit: "Fit") -> pd.DataFrame:
        result = fit.exceedance(levels, **options)
        table = pd.DataFrame([result.to_dict()])
        table.attrs = result.attrs
        return table

    def title(fit: "Fit") -> str:
        def spell(levels: dict[str, float], word: str) -> str:
            return word.join(f"{k} {'<' if k in fit.record.minima else '>'} {x:g}" for k, x in levels.items())

        event = spell(levels, " or " if options.get("how") == "any" else " and ")
        condition = f", given {spell(options['given'], ' and ')}" if "given" in options else ""
        return f"The probability of {event}{condition}, with its {_percent(options)} credible interval"

    return Question(ask, title)


def _return_levels(options: dict[str, Any]) -> Question:
    import pandas as pd

    columns, combine, index, table = (
        options.pop(x, None) for x in ("columns", "combine", "aqi", "aqi_table")
    )
    if combine is not None:
        check_choice(combine, "--combine", _COMBINATIONS)
    if (index is None) != (table is None):
        raise InputError("--aqi and --aqi-table (2024 or pre2024) go together. Give both or neither.")
    if index is not None and columns is not None:
        raise InputError("--aqi names its own variables. Leave out --columns.")
    scales = {} if index is None else _aqi_scales(index, table)

    def apply(draws: pd.DataFrame) -> pd.Series:
        if scales:
            draws = pd.DataFrame({name: scales[name](draws[name], undefined="clip") for name in draws})
        return draws.agg(combine or "max", axis=1)

    def levels_of(fit: "Fit", label: str, group: list[str]) -> pd.DataFrame:
        low = [name for name in group if name in fit.record.minima]
        if not low or not (combine or scales):
            return fit.return_levels(apply if combine or scales else label, columns=group, **options)
        if scales or len(low) < len(group):
            raise InputError(
                f"{low[0]} was fitted by its minima, so it has no high levels. Leave it out, or give "
                "--combine only --columns of minima."
            )
        high = fit.return_levels(lambda draws: -apply(draws), columns=group, **options)
        return high.assign(level=-high.level, lower=-high.upper, upper=-high.lower)

    def ask(fit: "Fit") -> pd.DataFrame:
        _check_units(fit, scales)
        names = list(scales) or (fit.variables if columns is None else _split_names(columns, fit.variables))
        groups = {f"{combine} of {', '.join(names)}": names} if combine else {name: [name] for name in names}
        tables = {label: levels_of(fit, label, group) for label, group in groups.items()}
        joined = pd.concat(tables, names=["of"]).reset_index("of").reset_index(drop=True)
        joined.attrs = {k: x for k, x in next(iter(tables.values())).attrs.items() if k != "simulation_error"}
        return joined

    def title(fit: "Fit") -> str:
        ozone = any(scale.keywords["pollutant"].upper() == "O3" for scale in scales.values())
        what = f" of the AQI ({table} table{'; that of O3 stops at 300' * ozone})" if scales else ""
        low = [] if scales else [name for name in fit.record.minima if name in fit.variables]
        direction = f" (low levels for {', '.join(low)})" if low else ""
        return f"Return levels{what}{direction}, with {_percent(options)} credible bands"

    return Question(ask, title)


def _aqi_scales(text: str, table: str) -> dict[str, partial]:
    """Return, for each variable that --aqi names, the function from its concentrations to its index."""
    from tmjax.predict.air_quality_index import aqi

    scales = {}
    for name, description in _pairs(text, "aqi", "ozone=O3:ppm:8h,co=CO:ppm:8h").items():
        if len(words := description.split(":")) != 3:
            raise InputError(
                f"--aqi needs pollutant:units:averaging, such as O3:ppm:8h, not {description!r}."
            )
        scales[name] = partial(aqi, pollutant=words[0], units=words[1], averaging=words[2], table=table)
        if scales[name](0, undefined="nan") != 0:
            raise InputError(
                f"{description} has an index only at high values, so it has no return levels. "
                "Fit 8-hour O3 and 1-hour SO2."
            )
    return scales


def _check_units(fit: "Fit", scales: dict[str, partial]) -> None:
    """Refuse an --aqi that contradicts the unit or the averaging time that the data stated."""
    for name in scales.keys() & fit.record.units.keys():
        stated, units, hours = fit.record.units[name], *map(scales[name].keywords.get, ("units", "averaging"))
        average = "daily mean" if hours == "24h" else f"of {str(hours)[:-1]}-hour"
        other_time = ", daily " in stated and average not in stated
        other_unit = re.match(r"pp[mb]|[mµμu]g", stated.lower()) and not stated.lower().startswith(str(units))
        if other_time or (units in ("ppm", "ppb") and other_unit):
            raise InputError(
                f"--aqi takes {name} as {units} over {hours}, but it was fitted in {stated}. "
                "Correct --aqi, or fit again with --epa-duration aqi."
            )


def _pairs(text: str, name: str, example: str) -> dict[str, str]:
    pairs = [(key.strip(), value.strip()) for key, value in _PAIR.findall(text)]
    if not pairs or _PAIR.sub("", text).strip() or len(dict(pairs)) < len(pairs):
        raise InputError(f"--{name} must name each variable once, as in {example}, not {text!r}.")
    return dict(pairs)


def _number(word: str, name: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(f"--{name} holds {word!r} where a number such as 1.5 belongs.") from None


def _percent(options: dict[str, Any]) -> str:
    return f"{100 * options.get('level', 0.95):g}%"


def _give_answer(
    question: Question, saved: Path, sites: str | None, out: Path | None, overwrite: bool, as_json: bool
) -> None:
    import pandas as pd

    from tmjax.data.export import write_csv
    from tmjax.report.console import plain_console, print_warning, say
    from tmjax.results.result import plain_rows

    if out is not None and out.is_dir():
        raise InputError(f"{out} is a folder. Give --out the name of a CSV file.")
    if out is not None and out.suffix.lower() != ".csv":
        raise InputError(f"The table is saved as CSV, unlike {out}. Give --out a name that ends in .csv.")
    if out is not None and out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or add --overwrite.")
    fits, tables, contents = _chosen(saved, sites), {}, {}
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
    if out is not None:
        try:
            write_csv(tables[None] if None in tables else pd.concat(tables, names=["site"]).droplevel(1), out)
        except OSError as error:
            raise InputError(
                f"Could not write {out}: {error.strerror or error}. Choose another --out."
            ) from None
        say(plain_console(stderr=as_json), f"Saved in {out}.")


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
    names = list(result) if sites is None else _split_names(sites, list(result))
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
    rows = table if "lower" in table else table.head(_SHOWN_DRAWS)
    shown = new_table(*table.columns)
    for row in rows.to_dict("records"):
        shown.add_row(*(text(_cell(name, value, "period" in row)) for name, value in row.items()))
    console.print(shown)
    if len(rows) < len(table):
        console.print(text(f"These are the first {len(rows)}. --out or --json gives all."))


def _cell(name: str, value: Any, of_levels: bool) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.12g}" if of_levels and name == "probability" and value > 0.999 else f"{value:.5g}"
