"""`tmjax extend`: go on with a saved run."""

from pathlib import Path
from typing import Annotated

import typer

from tmjax.base.files import expanded
from tmjax.commands.flags import Cache, CheckpointEvery, Distributed, Quiet
from tmjax.commands.job import job
from tmjax.commands.output import Json, deliver
from tmjax.commands.places import place_of


def extend_command(
    saved: Annotated[
        Path,
        typer.Argument(
            metavar="FIT", callback=expanded, help="The folder of `fit --out`, or a saved .nc file."
        ),
    ],
    *,
    draws: Annotated[
        int | None,
        typer.Option(help="Draws to add to each chain; by default to the end, or until converged."),
    ] = None,
    max_draws: Annotated[
        int | None, typer.Option(help="The length at which to give up; by default 100 times a new run's cap.")
    ] = None,
    engine: Annotated[
        str | None, typer.Option(help="batched or serial, to go on with another engine than before.")
    ] = None,
    checkpoint_every: CheckpointEvery = None,
    distributed: Distributed = False,
    cache: Cache = True,
    quiet: Quiet = False,
    json: Json = False,
) -> None:
    """Finish a run that was cut short, or lengthen one, and save it where it was."""
    with job(distributed, cache) as leads:
        from tmjax.extension import added_nothing, extend
        from tmjax.report.progress import announce
        from tmjax.results.loading import load

        earlier = load(saved)
        place = place_of(saved, checkpoint_every, earlier._stamps)
        result = extend(earlier, draws, max_draws, (), None, engine, leads and not quiet, place)
    if leads:
        if idle := added_nothing(earlier, result):
            announce(idle.text, True)
        deliver(result, place, json)
