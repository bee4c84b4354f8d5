"""Each block's score under a refit that has not seen it: K-fold cross-validation with the margins fixed."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tmjax.base.wording import flag
from tmjax.comparison.leave_one_out import SCORED_DRAWS, mean_density
from tmjax.errors import InputError
from tmjax.margins.resamples import ResampledMargins
from tmjax.mcmc.bagging import sample_resamples
from tmjax.mcmc.datasets import sample_datasets
from tmjax.mcmc.output.bagged import BaggedSample, diagnose_bagged
from tmjax.mcmc.output.diagnostics import diagnose
from tmjax.mcmc.output.draws import Sample
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Progress
from tmjax.mcmc.target import space_of
from tmjax.model.deep.tree import tree_of
from tmjax.model.deep.tree_option import read_fixed_tree
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.priors import Prior
from tmjax.own_prior import prior_of
from tmjax.posterior.pointwise import point_of_rows, pointwise_log_likelihood
from tmjax.results.cautions import OWN_SAMPLER
from tmjax.results.fit import Fit

# The refits whose draws are in memory together.
_AT_ONCE = 10


class HeldOut(NamedTuple):
    """The scores of a fit's refits.

    Attributes:
        scores: the log predictive density of each point, under the refit without its fold.
        problems: for each refit that did not converge, the checks that it failed.
    """

    scores: Float[np.ndarray, " points"]
    problems: list[str]


def fold_of_points(points: int, folds: int, series: bool) -> Int[np.ndarray, " {points}"]:
    """Blocks are dealt out in turn. A series is cut into stretches, since its neighbouring rows are alike."""
    return np.arange(points) * folds // points if series else np.arange(points) % folds


def prior_to_refit(fit: Fit) -> Prior:
    """Find the fit's prior, and refuse a fit that cannot be made again."""
    without = f"Leave out {flag('folds')} to score it without refits"
    if fit.settings["sampler"] == OWN_SAMPLER:
        raise InputError(f"Draws from a sampler of your own cannot be made again for each fold. {without}.")
    remedy = f"{without}, or make the fit anew in the program that compares it."
    return prior_of(fit.settings, len(fit.variables), fit._prior, remedy)


def held_out(fit: Fit, folds: int, progress: Progress | None = None) -> HeldOut:
    dataset = fit.inputs.dataset
    point = point_of_rows(dataset)
    fold = fold_of_points(int(point.max()) + 1, folds, series=dataset.thresholds is not None)
    fold_of_row = np.where(point >= 0, fold[point], -1)
    scores, problems = np.empty(len(fold)), []
    at_once = 1 if "bootstrap" in fit.settings else _AT_ONCE
    for first in range(0, folds, at_once):
        numbers = range(first, min(first + at_once, folds))
        # A row without values adds nothing to any likelihood, and all refits keep one shape.
        training = [
            dataset._replace(z=np.where(fold_of_row[:, None] == number, np.nan, dataset.z))
            for number in numbers
        ]
        for number, draws in _refits(fit, training, numbers, progress):
            unseen = np.where(fold_of_row == number, point, -1)
            values = pointwise_log_likelihood(draws, dataset, SCORED_DRAWS, unseen).values
            scores[fold == number] = mean_density(values)
            judge: Any = diagnose_bagged if isinstance(draws, BaggedSample) else diagnose
            if failed := judge(draws, fit.variables).problems:
                problems.append("; ".join(failed))
    return HeldOut(scores, problems)


def _refits(
    fit: Fit, datasets: Sequence[Dataset], numbers: Sequence[int], progress: Progress | None
) -> Iterator[tuple[int, Sample]]:
    """Refit with the fit's prior and sampler. A user's moves are not kept, but they change no posterior."""
    fields = [field.name for field in dataclasses.fields(Plan)]
    plan = Plan(**{name: fit.settings[name] for name in fields if name in fit.settings})
    trees = None if fit.settings["tree"] is None else [_fixed_tree(fit)] * len(datasets)
    model = plan, prior_to_refit(fit), space_of(fit.depth)
    if isinstance(margins := fit.margins.sampled, ResampledMargins):
        weights = [margins.resamples.weights(number) for number in range(len(margins))]
        resamples = [[dataset.repeated(own) for own in weights] for dataset in datasets]
        runs = sample_resamples(resamples, *model, fixed_trees=trees, progress=progress)
    else:
        runs = sample_datasets(datasets, *model, fixed_trees=trees, streams=numbers, progress=progress)
    # Ctrl-C keeps the draws so far, which must not pass for a refit.
    if any(run.stopped == "interrupted" for run in runs):
        raise KeyboardInterrupt
    for number in numbers:
        # Each refit's draws are let go once they are scored.
        yield number, runs.pop(0).sample


def _fixed_tree(fit: Fit) -> Any:
    """Find what the chains start from in a fit that kept one shape. Every draw then has that shape."""
    shape = tree_of(fit.sample.forest[0, 0], fit.variables) if fit.depth != 2 else fit.settings["tree"]
    return read_fixed_tree(shape, fit.variables, fit.depth).start
