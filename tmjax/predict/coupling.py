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

from tmjax.margins.margin import Margin
from tmjax.model.likelihood import Observations, observe
from tmjax.model.likelihood.general import row_log_likelihood
from tmjax.posterior.draws import Sample
from tmjax.predict.baseline import Baseline, Law
from tmjax.predict.representatives import States
from tmjax.results.result import Result

_CANDIDATES = 200
_ROWS_AT_ONCE = 512
# In log z. A drawn margin can end short of a value in the data, which would move it infinitely far.
_LARGEST_SHIFT = 1.0


class JointDraws(NamedTuple):
    states: States
    weights: Float[np.ndarray, " draws"]
    margins: list[list[Law]]


def joint_draws(sample: Sample, baseline: Baseline, columns: list[int], count: int, seed: int) -> JointDraws:
    """About `count` weighted draws. The states are of `columns`, and the margins of all variables."""
    states = States.of(sample, columns)
    rows, weights = states.representatives(count)
    coupled = baseline.uncertain and len(rows) > 1 and len(columns) > 1
    if baseline.uncertain:
        # A short posterior is repeated, so that the margins still get their draws.
        rows, weights = (np.tile(x, max(count // len(x), 1)) for x in (rows, weights))
    margins = baseline.laws(len(rows), seed)
    if coupled and set(baseline.fit.margins.laws) != {"frechet"}:
        candidates, chances = states.representatives(min(count, _CANDIDATES))
        whole = States.of(sample, list(range(sample.size))).take(candidates)
        changes = log_likelihood_changes(baseline.fit, whole, [[x.margin for x in laws] for laws in margins])
        # A draw stays in its stratum, so that a rare one keeps its many draws.
        stratum = (states.weakest < 1).astype(int)
        allowed = stratum[rows, None] == stratum[candidates]
        log_chances = np.where(allowed, log_softmax(np.log(chances) + changes, axis=1), -np.inf)
        weights = np.exp(logsumexp(log_chances, axis=1)) / np.bincount(stratum[rows])[stratum[rows]]
        noise = np.random.default_rng([seed, 3]).gumbel(size=log_chances.shape)
        rows = candidates[np.argmax(log_chances + noise, axis=1)]
    return JointDraws(states.take(rows), weights, margins)


def log_likelihood_changes(
    fit: Result, states: States, drawn: Sequence[Sequence[Margin]]
) -> Float[np.ndarray, "drawn states"]:
    """How each state's log-likelihood would change under each drawn set of margins, to first order."""
    margins, covariates, index = fit.margins, fit.record.covariates, fit.margins.z.index
    times = fit.record.times if fit.settings["likelihood"] == "stephenson-tawn" else None
    seen = observe(margins.z.to_numpy(), times, margins.thresholds)  # type: ignore[arg-type]
    slopes = _slopes(seen, states)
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


def _slopes(seen: Observations, states: States) -> Float[np.ndarray, "states D*N"]:
    size, length = seen.log_z.shape
    slopes = np.empty((len(states.alpha0), size, length), np.float32)
    with jax.enable_x64(True):
        for start in range(0, length, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            part = jax.device_put(jax.tree.map(lambda x, rows=rows: x[:, rows], seen))
            for number, (tree, alpha0, within) in enumerate(zip(*states, strict=True)):
                slopes[number, :, rows] = _slope(part, tree.astype(np.int32), alpha0, within / alpha0)
    return slopes.reshape(len(slopes), -1)


@jax.jit
def _slope(
    seen: Observations, labels: Int[Array, " D"], alpha0: Float[Array, ""], alpha: Float[Array, " D"]
) -> Float[Array, "D N"]:
    return jax.grad(lambda x: row_log_likelihood(x, *seen[1:], labels, alpha0, alpha).sum())(seen.log_z)
