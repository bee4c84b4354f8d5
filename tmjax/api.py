"""`fit` and `tally`: from data to a posterior over trees."""

import os
from collections.abc import Hashable, Sequence
from typing import Any, Unpack, overload

from tmjax.errors import InputError
from tmjax.keywords import Options, spelling_out_options
from tmjax.mcmc.move import Move, Propose
from tmjax.model.deep.tree import Tree
from tmjax.model.depths import Depth
from tmjax.model.priors import Prior
from tmjax.pipeline import run
from tmjax.results.fit import Fit
from tmjax.results.fits import Fits
from tmjax.results.tally import Tally
from tmjax.settings import PRIOR_OPTIONS, read_settings

Moves = Move | Propose | Sequence[Move | Propose | tuple[Propose, float]]
Clusters = Sequence[Sequence[Hashable]]
AnyTree = Clusters | Sequence[Any] | Tree | str | os.PathLike[str]


@overload
def fit(
    data: Any,
    block: str | int | None = None,
    margins: str = "gev",
    sampler: str = "auto",
    seed: int = 0,
    *,
    by: None = None,
    depth: Depth = 2,
    likelihood: str = "full",
    prior: Prior | None = None,
    moves: Moves = (),
    tree: AnyTree | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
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
    depth: Depth = 2,
    likelihood: str = "full",
    prior: Prior | None = None,
    moves: Moves = (),
    tree: AnyTree | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Fits[Fit]: ...
@spelling_out_options
def fit(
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
        likelihood: "full", "stephenson-tawn", "stephenson-tawn-corrected" (for short blocks) or "censored".
        prior: By default the paper's. Or set its fields, such as `atom`, one by one.
        moves: Moves of your own, added to the sampler's.
        tree: To sample the α's of one shape alone: clusters of names such as [["CO", "NO"]], lists nested
            deeper, a `Tree`, or Newick as text or in a file.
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
    return _warned(
        run(data, read_settings(likelihood, given, depth), prior, moves, tree, progress, keep_draws=True)
    )


@overload
def tally(
    data: Any,
    block: str | int | None = None,
    margins: str = "gev",
    sampler: str = "auto",
    seed: int = 0,
    *,
    by: None = None,
    depth: Depth = 2,
    likelihood: str = "full",
    prior: Prior | None = None,
    moves: Moves = (),
    tree: AnyTree | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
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
    depth: Depth = 2,
    likelihood: str = "full",
    prior: Prior | None = None,
    moves: Moves = (),
    tree: AnyTree | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Fits[Tally]: ...
@spelling_out_options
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
    progress: bool | None = None,
    **options: Unpack[Options],
) -> Tally | Fits[Tally]:
    """As `fit`, but count trees and sum moments as the run goes, so that memory does not grow with it.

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
        tree: To sample the α's of one shape alone: clusters of names such as [["CO", "NO"]], lists nested
            deeper, a `Tree`, or Newick as text or in a file.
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
    return _warned(
        run(data, read_settings(likelihood, given, depth), prior, moves, tree, progress, keep_draws=False)
    )


def _read_prior(prior: Prior | None, options: dict[str, Any]) -> Prior | None:
    """Takes the prior's own keywords out of `options`."""
    fields = {name: options.pop(name) for name in PRIOR_OPTIONS if name in options}
    if fields and prior is not None:
        name = next(iter(fields))
        raise InputError(f"Give prior= or {name}=, not both: tmjax.Prior takes {name}= too.")
    return Prior(**fields) if fields else prior


def _warned(result: Any) -> Any:
    for caution in result.cautions:
        caution.warn(stacklevel=3)
    return result
