"""`fit` and `tally`, which go from data to a posterior over trees, and the keywords that they take."""

import dataclasses
import inspect
import os
import textwrap
from collections.abc import Callable, Hashable, Iterable, Sequence
from datetime import date
from typing import Any, TypedDict, TypeVar, Unpack, overload

import jax

from tmjax.cautions import Caution
from tmjax.checkpoint import Checkpoint
from tmjax.errors import InputError
from tmjax.extension import added_nothing, extend
from tmjax.margins.options import TermsOption
from tmjax.mcmc.move import Move, Propose
from tmjax.model.deep.tree import Tree
from tmjax.model.depths import Depth
from tmjax.model.families.family import Family
from tmjax.model.priors import Prior
from tmjax.pipeline import run
from tmjax.results.extendable import Extendable
from tmjax.results.fit import Fit
from tmjax.results.fits import Fits
from tmjax.results.tally import Tally
from tmjax.settings import PRIOR_OPTIONS, STAGES, option_help, read_settings

Moves = Move | Propose | Sequence[Move | Propose | tuple[Propose, float]]
Clusters = Sequence[Sequence[Hashable]]
AnyTree = Clusters | Sequence[Any] | Tree | str | os.PathLike[str]
Families = str | Family | Sequence[str | Family] | None
File = str | os.PathLike[str]
Function = TypeVar("Function", bound=Callable[..., Any])
# Such an option takes a list, or one string with commas.
Listed = str | Iterable[Hashable] | None


class Options(TypedDict, total=False):
    """The keywords that `fit` and `tally` take as `**options`, with their types for type checkers.

    Their meanings and defaults are in the options classes. A test checks that the names are the same.
    """

    # The data
    columns: Listed
    exclude: Listed
    names_from: Listed
    values_from: Listed
    coverage: float
    short_blocks: str
    sites: Listed
    covariates: Listed
    minima: Listed
    start: str | int | date | None
    end: str | int | date | None
    months: Listed | int
    date_column: Listed
    date_order: str | None
    date_format: str | None
    duplicates: str | None
    missing: Listed | float
    not_missing: Listed | float
    detection_limit: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None
    header_row: int | None
    coordinates: str | os.PathLike[str] | None
    epa_monitors: str
    epa_duration: str
    epa_events: str
    epa_completeness: float
    # The margins
    threshold: float | None
    decluster: int
    location: TermsOption
    scale: TermsOption
    detrend: bool
    shape_prior: str | Sequence[float] | None
    # The sampler
    chains: int
    warmup: int | None
    draws: int | None
    max_draws: int | None
    thin: int
    rungs: int | None
    precision: str
    chunk_size: int | None
    engine: str | None
    # The prior
    atom: float
    concentration: float | None
    max_clusters: int | None
    node_weight: float
    log_factor: Callable[[Any], Any] | None


class _Keywords(Options, total=False):
    """Every keyword after `by`, so that the overloads need not each repeat them."""

    depth: Depth
    likelihood: str
    prior: Prior | None
    moves: Moves
    tree: AnyTree | None
    checkpoint: File | None
    checkpoint_every: float | None
    progress: bool | None


class _FitKeywords(_Keywords, total=False):
    """Those of `fit`, which has two more than `tally`."""

    bootstrap: int | None
    family: Families


def _spelling_out_options(function: Function) -> Function:
    """List each of `Options` in the function's signature and docstring, so that `help` shows them all."""
    signature = inspect.signature(function)
    *parameters, _ = signature.parameters.values()
    entries = []
    for options in (*STAGES, Prior):
        meanings = option_help(options)
        for field in dataclasses.fields(options):
            if field.name in Options.__annotations__:
                parameters.append(_keyword(field))
                entries.append(_entry(field, meanings.get(field.name, "")))
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    lines = (inspect.getdoc(function) or "").splitlines()
    function.__doc__ = "\n".join("\n".join(entries) if "**options:" in line else line for line in lines)
    return function


def _keyword(field: dataclasses.Field) -> inspect.Parameter:
    annotation = Options.__annotations__[field.name]
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation
    )


def _entry(field: dataclasses.Field, meaning: str) -> str:
    default = f" By default {field.default!r}." if field.default else ""
    return textwrap.fill(
        f"{field.name}: {meaning}{default}", 106, initial_indent=" " * 4, subsequent_indent=" " * 8
    )


@overload
def fit(
    data: Any,
    block: str | int | None = None,
    margins: str = "gev",
    sampler: str = "auto",
    seed: int = 0,
    *,
    by: None = None,
    **options: Unpack[_FitKeywords],
) -> Fit: ...
@overload
def fit(
    data: Any,
    block: str | int | None = None,
    margins: str = "gev",
    sampler: str = "auto",
    seed: int = 0,
    *,
    by: str,
    **options: Unpack[_FitKeywords],
) -> Fits[Fit]: ...
@_spelling_out_options
def fit(
    data: Any,
    block: str | int | None = None,
    margins: str = "gev",
    sampler: str = "auto",
    seed: int = 0,
    *,
    by: str | None = None,
    depth: Depth = 2,
    likelihood: str | None = None,
    bootstrap: int | None = None,
    family: Families = None,
    prior: Prior | None = None,
    moves: Moves = (),
    tree: AnyTree | None = None,
    checkpoint: File | None = None,
    checkpoint_every: float | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Fit | Fits[Fit]:
    """Sample the posterior over trees: which variables go extreme together, how strongly and how surely.

    It works in float64 whatever JAX's setting. What needs attention is warned of, and kept in `fit.warnings`.
    Ctrl-C stops the sampling and returns the draws so far.

    Args:
        data: A DataFrame or 2-D array with a row a time, an xarray object, a path or a list of paths.
        block: "month", "year" or a number of rows to take maxima over; None if the rows are maxima.
        margins: "gev", "rank", or "frechet" for data that is on the unit Fréchet scale already.
        sampler: "auto", or "paper" for TM-MCMC as published.
        seed: The same seed gives the same draws.
        by: The column that names the site, to fit each site of a long table; "file" for a file a site.
        depth: 2 for the paper's trees of two levels, or "any" to let the data choose.
        likelihood: "full", which is the default, "stephenson-tawn", "stephenson-tawn-corrected" (for short
            blocks), "censored" or "pairwise". The last implies the bootstrap, and by default `family="auto"`.
        bootstrap: How many resamples of the record to average over, such as 200. Probabilities then allow for
            a model that is wrong, for the margins' error and for serial dependence.
        family: For a series whose dependence may weaken with the level: "auto", "logistic", "gaussian", a
            `Family`, or a list to average over. It implies the pairwise likelihood, and 100 resamples.
        prior: By default the paper's. Or set its fields, such as `atom`, one by one.
        moves: Moves of your own, added to the sampler's.
        tree: To sample the α's of one shape alone: clusters such as [["CO", "NO"]] or "CO, NO | O3", a
            label for each column, lists nested deeper, a `Tree`, or Newick as text or in a file.
        checkpoint: A new file to save to as the run goes, on SIGTERM and at its end. If the run is cut short,
            `tmjax.load(checkpoint).extend()` goes on from there.
        checkpoint_every: The least seconds between two saves; by default 60.
        progress: Show progress bars; by default in a terminal or notebook.
        **options: How to read the data, fit the margins and sample. `help` on this function lists them all.

    Returns:
        A `Fit`. With `by`, `Fits`: a mapping from each site to its `Fit`.

    Raises:
        InputError: For bad data or options, with the cause and the remedy.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> fit = tmjax.fit(z, margins="frechet", draws=1000, max_clusters=3)
        >>> fit.trees().tree[1]
        'V1, V2 | V3, V4, V5'
    """
    given = {**options, "block": block, "margins": margins, "sampler": sampler, "seed": seed, "by": by}
    prior = _read_prior(prior, given)
    settings = read_settings(likelihood, given, depth, bootstrap, family)
    saving = Checkpoint.asked_for(checkpoint, checkpoint_every)
    result = run(data, settings, prior, moves, tree, progress, keep_draws=True, checkpoint=saving)
    return _finished(result, saving, stacklevel=3)


@overload
def tally(
    data: Any,
    block: str | int | None = None,
    margins: str = "gev",
    sampler: str = "auto",
    seed: int = 0,
    *,
    by: None = None,
    **options: Unpack[_Keywords],
) -> Tally: ...
@overload
def tally(
    data: Any,
    block: str | int | None = None,
    margins: str = "gev",
    sampler: str = "auto",
    seed: int = 0,
    *,
    by: str,
    **options: Unpack[_Keywords],
) -> Fits[Tally]: ...
@_spelling_out_options
def tally(
    data: Any,
    block: str | int | None = None,
    margins: str = "gev",
    sampler: str = "auto",
    seed: int = 0,
    *,
    by: str | None = None,
    depth: Depth = 2,
    likelihood: str = "full",
    prior: Prior | None = None,
    moves: Moves = (),
    tree: AnyTree | None = None,
    checkpoint: File | None = None,
    checkpoint_every: float | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Tally | Fits[Tally]:
    """Sample as `fit` does, but keep only counts of trees and moments, so that memory does not grow.

    Args:
        data: A DataFrame or 2-D array with a row a time, an xarray object, a path or a list of paths.
        block: "month", "year" or a number of rows to take maxima over; None if the rows are maxima.
        margins: "gev", "rank", or "frechet" for data that is on the unit Fréchet scale already.
        sampler: "auto", or "paper" for TM-MCMC as published.
        seed: The same seed gives the same draws.
        by: The column that names the site, to fit each site of a long table; "file" for a file a site.
        depth: 2 for the paper's trees of two levels, or "any" to let the data choose.
        likelihood: "full", "stephenson-tawn", "stephenson-tawn-corrected" (for short blocks) or "censored".
        prior: By default the paper's. Or set its fields, such as `atom`, one by one.
        moves: Moves of your own, added to the sampler's.
        tree: To sample the α's of one shape alone: clusters such as [["CO", "NO"]] or "CO, NO | O3", a
            label for each column, lists nested deeper, a `Tree`, or Newick as text or in a file.
        checkpoint: A new file to save to as the run goes, on SIGTERM and at its end. If the run is cut short,
            `tmjax.load(checkpoint).extend()` goes on from there.
        checkpoint_every: The least seconds between two saves; by default 60.
        progress: Show progress bars; by default in a terminal or notebook.
        **options: How to read the data, fit the margins and sample. `help` on this function lists them all.

    Returns:
        A `Tally`. With `by`, `Fits`: a mapping from each site to its `Tally`.

    Raises:
        InputError: For bad data or options, with the cause and the remedy.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> tmjax.tally(z, margins="frechet", chains=8, draws=500).trees().tree[1]
        'V1, V2 | V3, V4, V5'
    """
    given = {**options, "block": block, "margins": margins, "sampler": sampler, "seed": seed, "by": by}
    prior = _read_prior(prior, given)
    # These two are taken only to be refused with their reason.
    resampling = given.pop("bootstrap", None), given.pop("family", None)
    settings = read_settings(None if resampling[1] else likelihood, given, depth, *resampling)
    saving = Checkpoint.asked_for(checkpoint, checkpoint_every)
    result = run(data, settings, prior, moves, tree, progress, keep_draws=False, checkpoint=saving)
    return _finished(result, saving, stacklevel=3)


def _read_prior(prior: Prior | None, options: dict[str, Any]) -> Prior | None:
    """Return the prior that `prior` or the prior's own keywords give, and remove those from `options`."""
    fields = {name: options.pop(name) for name in PRIOR_OPTIONS if name in options}
    if fields and prior is not None:
        name = next(iter(fields))
        raise InputError(f"Give prior= or {name}=, not both: tmjax.Prior takes {name}= too.")
    return Prior(**fields) if fields else prior


def extended(
    result: Extendable,
    draws: int | None,
    max_draws: int | None,
    moves: Moves,
    prior: Prior | None,
    engine: str | None,
    checkpoint: File | None,
    checkpoint_every: float | None,
    progress: bool | None,
) -> Any:
    """Do the work of `Extendable.extend`."""
    saving = Checkpoint.asked_for(checkpoint, checkpoint_every, replaces=result._stamps)
    longer = extend(result, draws, max_draws, moves, prior, engine, progress, saving)
    if (max_draws or engine) and (caution := added_nothing(result, longer)):
        caution.warn(stacklevel=3)
    return _finished(longer, saving, stacklevel=4)


def _finished(result: Any, checkpoint: Checkpoint | None, stacklevel: int) -> Any:
    """Save the result in full and warn of its cautions. Neither a full disk nor Ctrl-C may lose it."""
    cautions = []
    try:
        if checkpoint and jax.process_index() == 0:
            cautions += checkpoint.finished_with_cautions(result)
        cautions = result.cautions + cautions
    except KeyboardInterrupt:
        text = "The checks of this result were interrupted. Read its `warnings` before you trust it."
        cautions.append(Caution("interrupted", text))
    for caution in cautions:
        caution.warn(stacklevel=stacklevel)
    return result
