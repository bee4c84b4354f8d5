"""`fit` and `tally`: from data to a posterior over trees."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

from tmjax.errors import TmjaxWarning
from tmjax.mcmc.move import Move, Propose
from tmjax.model.priors import Prior
from tmjax.pipeline import run
from tmjax.settings import read_settings


def fit(
    data: Any,
    block: str | int | None = None,
    margins: str = "gev",
    sampler: str = "auto",
    seed: int = 0,
    *,
    likelihood: str = "full",
    prior: Prior | None = None,
    moves: Sequence[Move | Propose | tuple[Propose, float]] = (),
    tree: Sequence[Sequence[Hashable]] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Sample the posterior over trees. Returns a `Fit`, or with `by` a mapping from site to `Fit`.

    It works in float64 whatever JAX's setting. Bad input raises `InputError`; what needs attention is warned
    of and kept in `fit.warnings`. Ctrl-C stops the sampling and returns the draws so far.

    Args:
        data: a DataFrame, a 2-D array, a path or a list of paths.
        block: "month", "year" or a number of rows to take maxima over; None if the rows are maxima.
        margins: "gev", "rank", or "frechet" for data on the unit Fréchet scale.
        sampler: "auto", or "paper" for TM-MCMC as published.
        seed: the same seed gives the same draws.
        likelihood: "full", "stephenson-tawn" or "censored".
        prior: by default the paper's.
        moves: moves of your own, added to the sampler's.
        tree: clusters of names, such as [["CO", "NO"]], to sample the parameters of that tree alone.
        progress: show progress bars; by default in a terminal or notebook.
        **options: every other flag of `tmjax fit`, with underscores: `columns`, `by`, `threshold`,
            `chains`, `warmup`, `draws`, `thin`, `precision`, `engine` and the rest in docs/command.md.
    """
    options |= {"block": block, "margins": margins, "sampler": sampler, "seed": seed}
    return _warned(
        run(data, read_settings(likelihood, options), prior, moves, tree, progress, keep_draws=True)
    )


def tally(
    data: Any,
    block: str | int | None = None,
    margins: str = "gev",
    sampler: str = "auto",
    seed: int = 0,
    *,
    likelihood: str = "full",
    prior: Prior | None = None,
    moves: Sequence[Move | Propose | tuple[Propose, float]] = (),
    tree: Sequence[Sequence[Hashable]] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """As `fit`, but count trees and sum moments as the run goes, so that memory does not grow with it."""
    options |= {"block": block, "margins": margins, "sampler": sampler, "seed": seed}
    return _warned(
        run(data, read_settings(likelihood, options), prior, moves, tree, progress, keep_draws=False)
    )


def _warned(result: Any) -> Any:
    for text in result.warnings:
        warnings.warn(text, TmjaxWarning, stacklevel=3)
    return result
