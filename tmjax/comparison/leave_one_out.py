"""Each block's score when it is left out, estimated from one fit by Pareto-smoothed importance sampling."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.special import logsumexp

from tmjax.posterior.pointwise import pointwise_log_likelihood, without_ties
from tmjax.results.fit import Fit

SCORED_DRAWS = 4000
# ArviZ fits a tail to a fifth of the draws at most, and needs five in it.
_FEWEST_DRAWS = 25
# Weights of which none is this many times their mean need no smoothing, whatever the shape of their tail.
_EVEN_WEIGHTS = 2


class LeaveOneOut(NamedTuple):
    """The estimate for each point of a fit.

    Attributes:
        scores: the log predictive density of the point, given all the others.
        fitted: the same given all the points, itself included.
        pareto_k: the shape of the weights' tail. It is inf if that cannot be fitted, and NaN if it need not.
        limit: the largest shape that this number of draws can be trusted with.
    """

    scores: Float[np.ndarray, " points"]
    fitted: Float[np.ndarray, " points"]
    pareto_k: Float[np.ndarray, " points"]
    limit: float

    @property
    def unreliable(self) -> int:
        """The number of points whose score cannot be trusted."""
        return int(np.count_nonzero(self.pareto_k > self.limit))


def mean_density(log_densities: Float[np.ndarray, "*draws points"]) -> Float[np.ndarray, " points"]:
    """Average the densities over the draws, from and to logarithms."""
    by_draw = log_densities.reshape(-1, log_densities.shape[-1])
    return logsumexp(by_draw, axis=0) - math.log(len(by_draw))


def leave_one_out(fit: Fit) -> LeaveOneOut:
    """A draw's weight for a point is 1 / likelihood, and the point's density is 1 / the mean weight."""
    scored = pointwise_log_likelihood(fit.sample, fit.inputs.dataset, SCORED_DRAWS)
    values, points = scored.values, len(scored.rows)
    # The draws at independence share one weight, which would pass for a heavy tail. They are not smoothed.
    varying = (fit.sample.within[np.ix_(scored.chains, scored.draws)] < 1).any(-1)
    count = int(varying.sum())
    # The threshold of Vehtari et al. (2024), as in ArviZ.
    limit = min(1 - 1 / math.log10(max(count, _FEWEST_DRAWS)), 0.7)
    unsmoothed = -mean_density(-values)
    scores, pareto_k = unsmoothed, np.full(points, np.inf)
    if count >= _FEWEST_DRAWS:
        smoothed, pareto_k = _smoothed(values[varying])
        scores = -mean_density(-np.where(varying[..., None], smoothed, values))
    even = (unsmoothed - values.min((0, 1)) < math.log(_EVEN_WEIGHTS)) & (pareto_k > limit)
    return LeaveOneOut(
        scores=np.where(even | ~np.isfinite(scores), unsmoothed, scores),
        fitted=mean_density(values),
        pareto_k=np.where(even, np.nan, pareto_k),
        limit=limit,
    )


def _smoothed(values: Float[np.ndarray, "draws points"]) -> tuple[np.ndarray, np.ndarray]:
    group = xr.Dataset({"z": (("chain", "draw", "block"), without_ties(values[None]))})
    tree = xr.DataTree.from_dict({"log_likelihood": group})
    # ArviZ warns of large shapes, which the comparison does in its own words, and of its own next release.
    with warnings.catch_warnings(action="ignore"):
        import arviz

        before_1 = arviz.__version__.startswith("0.")
        # The draws are thinned, so they count as independent. That sets only the length of the tail.
        found = arviz.loo(arviz.from_datatree(tree) if before_1 else tree, pointwise=True, reff=1.0)
    scores, pareto_k = np.asarray(found.loo_i if before_1 else found.elpd_i), np.asarray(found.pareto_k)
    return scores, np.where(np.isnan(pareto_k), np.inf, pareto_k)
