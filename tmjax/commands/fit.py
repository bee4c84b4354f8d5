"""`tmjax fit`: from files to a posterior over trees."""

from typing import Annotated, Any

import typer

from tmjax.commands.flags import Files, given_flags, with_flags_of
from tmjax.commands.output import Json, Out, Overwrite, check_folder, deliver
from tmjax.settings import STAGES, read_settings


@with_flags_of(*STAGES)
def fit_command(
    files: Files,
    *,
    likelihood: Annotated[
        str, typer.Option(help="full, stephenson-tawn, stephenson-tawn-corrected or censored.")
    ] = "full",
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
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Share chains among the hosts of a SLURM or MPI job.")
    ] = False,
    cache: Annotated[bool, typer.Option(help="Keep compiled programs in your cache folder.")] = True,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress bars.")] = False,
    out: Out = None,
    overwrite: Overwrite = False,
    json: Json = False,
    **options: Any,
) -> None:
    """Find the trees that the extremes of these files' variables follow, with their probabilities."""
    settings = read_settings(likelihood, given_flags(options), depth)
    check_folder(out, overwrite)
    import jax

    from tmjax.base.cache import use_compilation_cache
    from tmjax.mcmc.run.hosts import join_job
    from tmjax.model.priors import Prior
    from tmjax.pipeline import run

    prior = Prior(atom=atom, concentration=concentration, max_clusters=max_clusters, node_weight=node_weight)
    if distributed:
        join_job()
    use_compilation_cache(cache)
    leads = jax.process_index() == 0
    result = run(files, settings, prior, (), tree, leads and not quiet, keep_draws=not tally)
    if distributed:
        # Otherwise the hosts wait for each other as they exit, and JAX aborts the first if it saves slowly.
        jax.distributed.shutdown()
    if leads:
        deliver(result, out, json)
