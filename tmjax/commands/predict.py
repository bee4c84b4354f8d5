"""`tmjax predict`: probabilities, return levels and draws from a saved fit."""

from pathlib import Path
from typing import Annotated

import typer

from tmjax.base.files import expanded
from tmjax.commands.output import Json

_LEVELS = "A=1,B=2"


def predict_command(
    saved: Annotated[
        Path, typer.Argument(metavar="FIT", help="The folder of tmjax fit --out, or its fit.nc.")
    ],
    *,
    exceeds: Annotated[
        str | None,
        typer.Option(metavar=_LEVELS, help="Give the chance of exceeding these levels in a block."),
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
        str | None, typer.Option(metavar="0.9,0.99", help="Or chances of not exceeding, in one block.")
    ] = None,
    date: Annotated[
        str | None, typer.Option(help="The baseline, e.g. 2014-08; by default the last block.")
    ] = None,
    covariates: Annotated[
        str | None, typer.Option(metavar=_LEVELS, help="At the baseline; by default those of its block.")
    ] = None,
    margin_uncertainty: Annotated[
        bool, typer.Option(help="Average over the margins' posterior, or hold them fixed as the paper does.")
    ] = True,
    level: Annotated[float | None, typer.Option(help="Of the credible intervals; by default 0.95.")] = None,
    draws: Annotated[int | None, typer.Option(help="How many posterior draws to use.")] = None,
    simulations: Annotated[int | None, typer.Option(help="For each draw, with --combine or --aqi.")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same result.")] = 0,
    sites: Annotated[
        str | None, typer.Option(metavar="A,B", help="Of a fit with --by; by default all.")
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
    from tmjax.commands.predict_answer import give_answer
    from tmjax.commands.predict_question import read_question

    for name in ("saved", "sites", "out", "overwrite", "json"):
        flags.pop(name, None)
    give_answer(read_question(flags), saved, sites, out, overwrite, json)
