"""Do the trees fit? Each pair's empirical extremal coefficient against the model's."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtri

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.errors import TmjaxWarning
from tmjax.estimate.pairwise import madogram
from tmjax.margins.margins import Margins
from tmjax.mcmc.output.draws import Sample
from tmjax.model.trees import Forest, extremal_coefficient
from tmjax.posterior.consensus import MAJORITY
from tmjax.posterior.inputs import Inputs

# The model misses a pair whose difference is significant at the level FALSE_ALARM, shared among all pairs,
# and larger than LEAST_DIFFERENCE.
FALSE_ALARM, LEAST_DIFFERENCE = 0.01, 0.1
FEWEST_ROWS = 10
_MOST_DRAWS = 2000


def pair_coefficients(sample: Sample, margins: Margins) -> pd.DataFrame:
    """Tabulate each pair's extremal coefficient in the data and in the model, and whether it is `missed`.

    `empirical` is NaN if too few rows have both variables, and `error` is its standard error under the model.
    """
    z, thresholds = margins.z.to_numpy(), margins.thresholds
    first, second = np.triu_indices(z.shape[1], 1)
    model, spread = _model_coefficients(sample.forest.ravel())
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
            # Move to the scale of the madogram itself, (θ - 1) / (θ + 1), where errors are less skewed.
            score *= (model + 1) / (empirical + 1)
    # A coefficient above 2 means negative dependence, whose extremes are independent, so 2 fits it.
    difference = np.abs(np.minimum(empirical, 2) - model)
    limit = -ndtri(FALSE_ALARM / (2 * len(first)))
    names, best = np.array(margins.variables, object), sample.trees.labels[0]
    # At any depth no single tree need be probable, so the consensus takes the place of the best tree.
    together = _in_one_clade(sample) if sample.any_depth else best[:, None] == best
    return pd.DataFrame(
        {
            "first": names[first],
            "second": names[second],
            "empirical": empirical,
            "error": error,
            "model": model,
            "together": together[first, second],
            "missed": (np.abs(score) > limit) & (difference > LEAST_DIFFERENCE),
        }
    )


def _in_one_clade(sample: Sample) -> Bool[np.ndarray, "D D"]:
    """Return which pairs share a clade of the consensus tree."""
    members = sample.clades.members[sample.clade_probability > MAJORITY]
    return members.T @ members


def _verdict(size: int, *, any_depth: bool, fixed_tree: bool, converged: bool) -> str:
    if size == 2:
        return "The logistic model does not fit"
    if fixed_tree:
        return "The fixed tree does not fit"
    if not converged:
        return "The trees found do not fit"
    return "Even trees of any depth do not fit" if any_depth else "No two-level tree fits"


def _advice(missed: pd.DataFrame, size: int, *, any_depth: bool, fixed_tree: bool) -> str:
    deeper = flag("depth", "any")
    fewer = f"the variables that matter most on their own with {flag('columns')}"
    if size == 2:
        return "Check the margins, and read the pair's joint probabilities as an approximation."
    if fixed_tree:
        return f"Leave out {flag('tree')} to let the data choose, among trees of any depth with {deeper}."
    if any_depth:
        return (
            "A tree gives one α to all the pairs that meet at a node, so it cannot follow a variable that is "
            "tied to two groups, or dependence that fades with distance. The model's dependence is too weak "
            f"for {(missed.empirical < missed.model).sum():,} of those pairs and too strong for "
            f"{(missed.empirical > missed.model).sum():,}. Read the tree as an approximation, and for joint "
            f"probabilities fit {fewer}."
        )
    if size == 3:
        return (
            f"Three variables have no deeper tree for {deeper} to find. Read the trees as an approximation, "
            f"and fit {fewer}."
        )
    return f"Let groups nest within groups with {deeper}, or fit {fewer}."


class Adequacy(NamedTuple):
    """The table of `pair_coefficients`, and if some pairs are missed, what that means and what to do."""

    pairs: pd.DataFrame
    verdict: str
    advice: str = ""

    @property
    def cautions(self) -> list[Caution]:
        if not self.verdict:
            return []
        missed = self.pairs[self.pairs.missed]
        worst = missed.loc[(missed.empirical.clip(upper=2) - missed.model).abs().idxmax()]
        text = (
            f"{self.verdict}: for {len(missed):,} of {len(self.pairs):,} pairs, the extremal coefficient of "
            f"the data is further from the model's than chance explains. The furthest is {worst['first']} "
            f"with {worst['second']}: {worst.empirical:.2f} in the data and {worst.model:.2f} in the model."
        )
        names = missed[["first", "second"]].to_numpy()
        return [Caution("misfit", f"{text} {self.advice}", names.ravel(), names)]


def judge_adequacy(sample: Sample, inputs: Inputs, converged: bool) -> Adequacy:
    pairs = pair_coefficients(sample, inputs.margins)
    if not pairs.missed.any():
        return Adequacy(pairs, "")
    model = {"any_depth": sample.any_depth, "fixed_tree": inputs.settings.get("tree") is not None}
    verdict = _verdict(sample.size, converged=converged, **model)
    advice = _advice(pairs[pairs.missed], sample.size, **model)
    if sample.size > 2 and not model["fixed_tree"] and "bootstrap" not in inputs.settings:
        advice += (
            " Where no tree is true, another sample can contradict a group that looks sure here. For "
            f"probabilities that allow for that, use {flag('bootstrap', 200)}."
        )
    return Adequacy(pairs, verdict, advice)


def _model_coefficients(forest: Forest) -> Float[np.ndarray, "2 pairs"]:
    """Return the posterior mean and standard deviation of each pair's extremal coefficient."""
    forest = forest[:: -(-len(forest) // _MOST_DRAWS)]
    alphas = (forest.pair_alpha(first, slice(first + 1, None)) for first in range(forest.size - 1))
    return np.hstack([(row.mean(0), row.std(0)) for row in map(extremal_coefficient, alphas)])


@cache
def _madogram_deviations() -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of extremal coefficients, and √n times the madogram's simulated deviation at each."""
    random, shape = np.random.default_rng(0), (1000, 50)
    alpha = np.linspace(0, 1, 11)[:, None, None]
    # Shi's (1995) form of a logistic pair: 1/Z = R (U^α, (1-U)^α), where R is Gamma(2) with probability α.
    share, mix = random.random((2, *shape))
    radius = random.exponential(size=shape) + (mix < alpha) * random.exponential(size=shape)
    first, second = ((radius * part**alpha).argsort().argsort() for part in (share, 1 - share))
    distance = np.abs(first - second).mean(-1) / (shape[1] + 1)
    deviations = ((1 + distance) / (1 - distance)).std(-1) * np.sqrt(shape[1])
    return extremal_coefficient(alpha.ravel()), deviations


def _tail_coefficients(
    z: Float[np.ndarray, "N D"],
    present: Bool[np.ndarray, "N D"],
    thresholds: Float[np.ndarray, " D"],
    model: Float[np.ndarray, " pairs"],
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate θ from P(both below u) = P(one below u)^θ, since a censored model holds only in the tail.

    Returns that estimate of θ, and √n times its standard deviation under the model by the delta method.
    """
    pairs, below = np.triu_indices(z.shape[1], 1), (z <= thresholds.max()).astype(float)
    rows, each = present.T @ present.astype(float), below.T @ present
    one, both = ((each + each.T) / (2 * rows))[pairs], (below.T @ below / rows)[pairs]
    expected = one**model
    variance = 1 / expected - 1 + model**2 * (one + expected - 2 * one**2) / (2 * one**2)
    variance -= 2 * model * (1 - one) / one
    return np.log(both) / np.log(one), np.sqrt(np.maximum(variance, 0)) / -np.log(one)
