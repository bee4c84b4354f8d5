"""What `tmjax predict` prints and saves."""

import json
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from tmjax.base.wording import require_known
from tmjax.cautions import Caution, as_caution, plain_cautions
from tmjax.commands.predict_question import Question, split_names
from tmjax.data.export import write_csv
from tmjax.errors import InputError, TmjaxWarning
from tmjax.report.console import new_table, plain_console, print_warning, text
from tmjax.results.fit import Fit
from tmjax.results.loading import load
from tmjax.results.result import plain_rows

_SHOWN_DRAWS = 20


def give_answer(
    question: Question, saved: Path, sites: str | None, out: Path | None, overwrite: bool, as_json: bool
) -> None:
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
        typer.echo(json.dumps(contents.get(None, {"sites": contents}), allow_nan=False))
    if out is not None:
        try:
            write_csv(tables[None] if None in tables else pd.concat(tables, names=["site"]).droplevel(1), out)
        except OSError as error:
            raise InputError(
                f"Could not write {out}: {error.strerror or error}. Choose another --out."
            ) from None
        plain_console(stderr=as_json).print(text(f"Saved in {out}."), soft_wrap=True)


def _chosen(saved: Path, sites: str | None) -> dict[str | None, Fit]:
    result = load(saved)
    if isinstance(result, Fit):
        if sites is not None:
            raise InputError("This fit is of one site. Leave out --sites.")
        return {None: result}
    names = list(result) if sites is None else split_names(sites, list(result))
    require_known(names, list(result), "sites", "site")
    return {name: result[name] for name in names}


def _ask(question: Question, fit: Fit, prefix: str) -> tuple[pd.DataFrame, list[Caution]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TmjaxWarning)
        try:
            table = question.ask(fit)
        except InputError as error:
            raise InputError(
                f"{prefix}{error}{' Or leave out this site with --sites.' * bool(prefix)}"
            ) from None
    of_prediction = [as_caution(warning.message) for warning in caught]
    # Of the fit's warnings about particular variables, the prediction has repeated those that concern it.
    general = [caution for caution in fit.cautions if not caution.variables]
    return table, list(dict.fromkeys([*general, *of_prediction]))


def _print(title: str, table: pd.DataFrame) -> None:
    console, baseline = plain_console(), table.attrs["baseline"]
    setting = [f"{name} = {value:g}" for name, value in baseline["covariates"].items()]
    setting = [baseline["date"]] * (baseline["date"] is not None) + setting
    included = table.attrs["margin_uncertainty"]
    margins = "The margins' uncertainty is included." if included else "The margins are held fixed."
    console.print(text(title, "bold"), soft_wrap=True)
    context = f"Per {table.attrs['per']}{', at the baseline ' * bool(setting)}{', '.join(setting)}. {margins}"
    console.print(text(context), soft_wrap=True)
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
