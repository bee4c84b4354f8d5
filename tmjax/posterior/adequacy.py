"""Does any two-level tree fit? Each pair's empirical extremal coefficient against the model's."""

import warnings
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtri

from tmjax.errors import TmjaxWarning
from tmjax.estimate.pairwise import madogram
from tmjax.posterior.draws import Sample

if TYPE_CHECKING:
    from tmjax.results.fit import Fit

# A pair is missed if chance explains it this rarely over all pairs, and it is off by enough to matter.
FALSE_ALARM, LEAST_DIFFERENCE = 0.01, 0.1
FEWEST_ROWS = 10
_MOST_DRAWS = 2000


def pair_table(fit: "Fit") -> pd.DataFrame:
    """A row a pair. `empirical`, whose standard `error` is the model's, is NaN if too few rows have both."""
    z, thresholds = fit.margins.z.to_numpy(), fit.margins.thresholds
    first, second = np.triu_indices(z.shape[1], 1)
    model, spread = _model_coefficients(fit.sample)
    present = ~np.isnan(z)
    rows = (present.T @ present.astype(float))[first, second]
    with np.errstate(divide="ignore", invalid="ignore"), warnings.catch_warnings():
        # Pairs without enough rows are counted by the callers.
        warnings.simplefilter("ignore", TmjaxWarning)
        if thresholds is None:
            empirical = madogram(z).to_numpy()[first, second]
            deviation = np.interp(model, *_madogram_deviations())
        else:
            empirical, deviation = _tail_coefficients(z, present, thresholds, model)
        empirical = np.where((rows >= FEWEST_ROWS) & np.isfinite(empirical), empirical, np.nan)
        error = deviation / np.sqrt(rows)
        score = (empirical - model) / np.hypot(error, spread)
        if thresholds is None:
            # To the scale of the madogram itself, (θ - 1) / (θ + 1), where errors are less skewed.
            score *= (model + 1) / (empirical + 1)
    # Above 2 is negative dependence, whose extremes are independent: 2 is the right model for it.
    difference = np.abs(np.minimum(empirical, 2) - model)
    limit = -ndtri(FALSE_ALARM / (2 * len(first)))
    names, best = np.array(fit.variables, object), fit.sample.trees.labels[0]
    return pd.DataFrame(
        {
            "first": names[first],
            "second": names[second],
            "empirical": empirical,
            "error": error,
            "model": model,
            "together": best[first] == best[second],
            "missed": (np.abs(score) > limit) & (difference > LEAST_DIFFERENCE),
        }
    )


def misfit_warning(fit: "Fit", pairs: pd.DataFrame) -> str | None:
    missed = pairs[pairs.missed]
    if missed.empty:
        return None
    worst = missed.loc[(missed.empirical.clip(upper=2) - missed.model).abs().idxmax()]
    verdict = "No two-level tree fits"
    if len(pairs) == 1:
        verdict = "The logistic model does not fit"
    elif fit.settings["tree"] is not None:
        verdict = "The fixed tree does not fit"
    elif not fit.converged:
        verdict = "The trees found do not fit"
    return (
        f"{verdict}: for {len(missed):,} of {len(pairs):,} pairs, the extremal coefficient of the data is "
        f"further from the model's than chance explains. The furthest is {worst['first']} with "
        f"{worst['second']}: {worst.empirical:.2f} in the data and {worst.model:.2f} in the model. "
        "Read the trees as an approximation, and fit the variables that matter most on their own with "
        "--columns (columns=)."
    )


def _model_coefficients(sample: Sample) -> Float[np.ndarray, "2 pairs"]:
    """The posterior mean and standard deviation of 2^α, from evenly spaced draws."""
    step = -(-sample.alpha0.size // _MOST_DRAWS)
    tree, within = (x.reshape(-1, sample.size)[::step] for x in (sample.tree, sample.within))
    within, between = 2**within, 2 ** sample.alpha0.reshape(-1, 1)[::step]
    rows = (
        np.where(tree[:, i + 1 :] == tree[:, [i]], within[:, [i]], between) for i in range(sample.size - 1)
    )
    return np.hstack([(row.mean(0), row.std(0)) for row in rows])


@cache
def _madogram_deviations() -> tuple[np.ndarray, np.ndarray]:
    """Extremal coefficients, and √n times the madogram's standard deviation at each, by simulation."""
    random, shape = np.random.default_rng(0), (1000, 50)
    alpha = np.linspace(0, 1, 11)[:, None, None]
    # Shi's (1995) form of a logistic pair: 1/Z = R (U^α, (1-U)^α), where R is Gamma(2) with probability α.
    share, mix = random.random((2, *shape))
    radius = random.exponential(size=shape) + (mix < alpha) * random.exponential(size=shape)
    first, second = ((radius * part**alpha).argsort().argsort() for part in (share, 1 - share))
    distance = np.abs(first - second).mean(-1) / (shape[1] + 1)
    return 2 ** alpha.ravel(), ((1 + distance) / (1 - distance)).std(-1) * np.sqrt(shape[1])


def _tail_coefficients(
    z: Float[np.ndarray, "N D"],
    present: Bool[np.ndarray, "N D"],
    thresholds: Float[np.ndarray, " D"],
    model: Float[np.ndarray, " pairs"],
) -> tuple[np.ndarray, np.ndarray]:
    """A censored model holds only in the tail, where P(both below u) = P(one below u)^θ.

    Returns that estimate of θ, and √n times its standard deviation under the model by the delta method.
    """
    pairs, below = np.triu_indices(z.shape[1], 1), (z <= thresholds.max()).astype(float)
    rows, each = present.T @ present.astype(float), below.T @ present
    one, both = ((each + each.T) / (2 * rows))[pairs], (below.T @ below / rows)[pairs]
    expected = one**model
    variance = 1 / expected - 1 + model**2 * (one + expected - 2 * one**2) / (2 * one**2)
    variance -= 2 * model * (1 - one) / one
    return np.log(both) / np.log(one), np.sqrt(np.maximum(variance, 0)) / -np.log(one)
