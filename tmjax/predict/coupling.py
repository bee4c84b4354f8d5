"""Draw the margins and the dependence together.

Other margins would have given the sampler other unit Fréchet data, and so another posterior. Each drawn set
of margins therefore picks its posterior draw by importance weights, with the change in the log-likelihood
taken to first order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.special import log_softmax, logsumexp

from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.margins.margin import Margin
from tmjax.model.likelihood import Observations, observe
from tmjax.model.likelihood.general import row_log_likelihood
from tmjax.model.trees import Forest
from tmjax.posterior.evidence import Evidence
from tmjax.predict.baseline import Baseline, Law
from tmjax.predict.representatives import has_independent_pair, representatives

_CANDIDATES = 200
_ROWS_AT_ONCE = 512
# In log z. A drawn margin can end short of a value in the data, which would move it infinitely far.
_LARGEST_SHIFT = 1.0


class JointDraws(NamedTuple):
    """Trees with their weights, and the margins that go with each."""

    forest: Forest
    weights: Float[np.ndarray, " draws"]
    margins: list[list[Law]]


def joint_draws(forest: Forest, baseline: Baseline, columns: list[int], count: int, seed: int) -> JointDraws:
    """About `count` weighted draws. The trees are of `columns`, and the margins of all variables."""
    chosen = forest.of_variables(columns)
    rows, weights = representatives(chosen, count)
    coupled = baseline.uncertain and len(rows) > 1 and len(columns) > 1
    if baseline.uncertain:
        # A short posterior is repeated, so that the margins still get their draws.
        rows, weights = (np.tile(x, max(count // len(x), 1)) for x in (rows, weights))
    margins = baseline.laws(len(rows), seed)
    if coupled and set(baseline.evidence.margins.laws) != {"frechet"}:
        candidates, chances = representatives(chosen, min(count, _CANDIDATES))
        drawn = [[law.margin for law in laws] for laws in margins]
        changes = log_likelihood_changes(baseline.evidence, forest[candidates], drawn)
        # A draw stays in its stratum, so that a rare one keeps its many draws.
        stratum = has_independent_pair(chosen).astype(int)
        allowed = stratum[rows, None] == stratum[candidates]
        log_chances = np.where(allowed, log_softmax(np.log(chances) + changes, axis=1), -np.inf)
        weights = np.exp(logsumexp(log_chances, axis=1)) / np.bincount(stratum[rows])[stratum[rows]]
        noise = np.random.default_rng([seed, 3]).gumbel(size=log_chances.shape)
        rows = candidates[np.argmax(log_chances + noise, axis=1)]
    return JointDraws(chosen[rows], weights, margins)


def log_likelihood_changes(
    evidence: Evidence, forest: Forest, drawn: Sequence[Sequence[Margin]]
) -> Float[np.ndarray, "drawn trees"]:
    """How each tree's log-likelihood would change under each drawn set of margins, to first order."""
    margins, covariates, index = evidence.margins, evidence.record.covariates, evidence.margins.z.index
    seen = observe(*evidence.dataset)  # type: ignore[arg-type]
    slopes = _slopes(seen, forest)
    regressors = margins.design.matrix(index, None if covariates is None else covariates.reindex(index))
    regressors = np.nan_to_num(regressors, posinf=0, neginf=0)
    places = [part.location_and_scale(regressors) for part in margins.parts]
    values = [a + b * part.residuals for part, (a, b) in zip(margins.parts, places, strict=True)]

    def log_z(parts: Sequence[Margin]) -> Float[np.ndarray, "D N"]:
        rows = []
        for part, x, active in zip(parts, values, seen.active, strict=True):
            location, scale = part.location_and_scale(regressors)
            censored = 1 if margins.thresholds is None else part.frechet_threshold
            rows.append(np.where(active, part.to_frechet((x - location) / scale), censored))
        with np.errstate(divide="ignore"):
            return np.where(seen.present, np.log(rows), 0)

    shifts = (np.clip(log_z(parts) - seen.log_z, -_LARGEST_SHIFT, _LARGEST_SHIFT) for parts in drawn)
    return np.array([slopes @ shift.ravel().astype(slopes.dtype) for shift in shifts], float)


def _slopes(seen: Observations, forest: Forest) -> Float[np.ndarray, "trees values"]:
    """Of each tree's log-likelihood by each log z."""
    if forest.levels > 1:
        raise InputError(
            "There is a likelihood for trees of two levels only. Leave out "
            f"{flag('margin_uncertainty', True)}."
        )
    trees = list(zip(forest.clusters.astype(np.int32), forest.root_alpha, forest.ratios[:, 0], strict=True))
    size, length = seen.log_z.shape
    slopes = np.empty((len(forest), size, length), np.float32)
    with jax.enable_x64(True):
        for start in range(0, length, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            part = jax.device_put(jax.tree.map(lambda x, rows=rows: x[:, rows], seen))
            for number, (labels, alpha0, alpha) in enumerate(trees):
                slopes[number, :, rows] = _slope(part, labels, alpha0, alpha)
    return slopes.reshape(len(slopes), -1)


@jax.jit
def _slope(
    seen: Observations, labels: Int[Array, " D"], alpha0: Float[Array, ""], alpha: Float[Array, " D"]
) -> Float[Array, "D N"]:
    return jax.grad(lambda x: row_log_likelihood(x, *seen[1:], labels, alpha0, alpha).sum())(seen.log_z)
