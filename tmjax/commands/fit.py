"""`tmjax fit`: from files to a posterior over trees."""

from typing import Annotated, Any

import typer

from tmjax.commands.flags import Cache, CheckpointEvery, Distributed, Files, Quiet, given_flags, with_flags_of
from tmjax.commands.job import job
from tmjax.commands.output import Json, Out, Overwrite, check_folder, deliver
from tmjax.settings import STAGES, read_settings


@with_flags_of(*STAGES)
def fit_command(
    files: Files,
    *,
    likelihood: Annotated[
        str | None,
        typer.Option(
            help="full, stephenson-tawn, stephenson-tawn-corrected, censored or pairwise.",
            show_default="full",
        ),
    ] = None,
    bootstrap: Annotated[
        int | None,
        typer.Option(
            help="Average over this many resamples, such as 200, to allow for a model that is wrong."
        ),
    ] = None,
    family: Annotated[
        str | None,
        typer.Option(help="For a series whose dependence may weaken: auto, logistic or gaussian."),
    ] = None,
    depth: Annotated[
        str, typer.Option(help="2 for the paper's two levels, or any to let the data choose.")
    ] = "2",
    tree: Annotated[
        str | None, typer.Option(help="Sample under this tree alone: 'CO,NO|O3,T', or Newick text or file.")
    ] = None,
    atom: Annotated[float, typer.Option(help="The prior probability that an α is exactly 1.")] = 0.5,
    concentration: Annotated[
        float | None, typer.Option(help="Use a Chinese restaurant prior with this value.")
    ] = None,
    max_clusters: Annotated[int | None, typer.Option(help="Allow no partition with more clusters.")] = None,
    node_weight: Annotated[
        float, typer.Option(help="With --depth any, the prior's factor for each node; below 1 favours fewer.")
    ] = 1.0,
    tally: Annotated[bool, typer.Option("--tally", help="Keep counts and moments, and no draws.")] = False,
    distributed: Distributed = False,
    cache: Cache = True,
    quiet: Quiet = False,
    out: Out = None,
    overwrite: Overwrite = False,
    checkpoint_every: CheckpointEvery = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Find the trees that the extremes of these files' variables follow, with their probabilities."""
    settings = read_settings(likelihood, given_flags(options), depth, bootstrap, family)
    folder = check_folder(out, overwrite, checkpoint_every)
    from tmjax.model.priors import Prior
    from tmjax.pipeline import run

    prior = Prior(atom=atom, concentration=concentration, max_clusters=max_clusters, node_weight=node_weight)
    with job(distributed, cache) as leads:
        shown = leads and not quiet
        result = run(files, settings, prior, (), tree, shown, keep_draws=not tally, checkpoint=folder)
    if leads:
        deliver(result, folder, json)
