"""How the margins' uncertainty carries over to the α's.

Other margins would have given the sampler other data on the unit Fréchet scale. To first order, a change Δ in
the log-likelihood moves the posterior mean of any quantity by its posterior covariance with Δ. That gives
each draw of the margins a shift of each α, on the logit scale. Nothing flows back into the margins, and the
trees keep their probabilities.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.special import expit, logit

from tmjax.base.host import float64_on_host
from tmjax.model.deep.tree import likelihood_parameters
from tmjax.model.likelihood import Observations, observe
from tmjax.model.likelihood.deep.rows import deep_log_likelihood
from tmjax.model.likelihood.general import row_log_likelihood
from tmjax.model.likelihood.observations import distinct_rows
from tmjax.model.trees import Forest
from tmjax.posterior.inputs import Inputs

_TREES, _FEWEST_TREES, _ROWS_AT_ONCE, _DEEP_ROWS_AT_ONCE = 256, 8, 128, 32
# The most that log z may change. A drawn margin can end short of a value, which would move it infinitely far.
_LARGEST_CHANGE = 2.0


class AlphaShifts(NamedTuple):
    """For each draw of the margins, what to add to the logits of `Forest.root_alpha` and `Forest.alpha`."""

    root: Float[np.ndarray, " draws"]
    below: Float[np.ndarray, "draws levels D"]

    def apply(self, forest: Forest, numbers: Int[np.ndarray, " trees"]) -> Forest:
        """Shift each tree by the draw of the margins that `numbers` gives it.

        An α of 1 stays at 1, and no α passes its parent's.
        """
        root_alpha = _shifted(forest.root_alpha, self.root[numbers])
        levels, above = [], np.broadcast_to(root_alpha[:, None], (len(forest), forest.size))
        for level, is_node in enumerate(np.moveaxis(forest.ratios < 1, 1, 0)):
            # The members of a node must agree, so they take the mean of their shifts.
            node = (np.arange(len(forest))[:, None] * forest.size + forest.labels[:, level]).ravel()
            shift = np.bincount(node, self.below[numbers, level].ravel())[node] / np.bincount(node)[node]
            own = _shifted(forest.alpha[:, level], shift.reshape(is_node.shape))
            levels.append(above := np.where(is_node, np.minimum(own, above), above))
        return Forest(root_alpha, forest.labels, np.stack(levels, axis=1))


def under_uncertain_margins(forest: Forest, shifts: AlphaShifts) -> Forest:
    """Return the forest with each tree's α's as they would be under one draw of the margins."""
    numbers = np.resize(np.random.default_rng(0).permutation(len(shifts.root)), forest.root_alpha.size)
    shifted = shifts.apply(forest.ravel(), numbers)
    root_alpha = shifted.root_alpha.reshape(forest.root_alpha.shape)
    return Forest(root_alpha, forest.labels, shifted.alpha.reshape(forest.alpha.shape))


def _shifted(alpha: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return np.where(shift == 0, alpha, expit(logit(alpha) + shift))


def alpha_shifts(forest: Forest, inputs: Inputs) -> AlphaShifts:
    """Estimate how each draw of the margins shifts the α's. `forest` has all the draws along one axis."""
    margins = inputs.margins
    draws = len(margins.posterior)
    # The shifts need the likelihood's gradient, and a fit does not hold a likelihood of the user's own.
    if margins.known or "log_likelihood" in inputs.settings or len(forest) < _FEWEST_TREES:
        return AlphaShifts(np.zeros(draws), np.zeros((draws, forest.levels, forest.size)))
    forest = forest[np.linspace(0, len(forest) - 1, min(_TREES, len(forest))).astype(int)]
    changes = log_likelihood_changes(inputs, forest)
    root = changes @ _covariance_weights(forest.root_alpha, forest.root_alpha < 1, np.zeros((len(forest), 1)))
    below, is_node = np.zeros((draws, forest.levels, forest.size)), forest.ratios < 1
    for level, column in np.ndindex(below.shape[1:]):
        members = forest.labels[:, level] == forest.labels[:, level, column, None]
        weights = _covariance_weights(forest.alpha[:, level, column], is_node[:, level, column], members)
        below[:, level, column] = changes @ weights
    return AlphaShifts(root, below)


def _covariance_weights(
    alpha: Float[np.ndarray, " trees"], free: Bool[np.ndarray, " trees"], node: np.ndarray
) -> Float[np.ndarray, " trees"]:
    """Return w such that `x @ w` is the covariance of x with logit α, within trees of the same `node`."""
    group, values = np.unique(node[free], axis=0, return_inverse=True)[1].ravel(), logit(alpha[free])
    weights = np.zeros(len(alpha))
    if (freedom := len(values) - len(set(group))) >= _FEWEST_TREES - 1:
        weights[free] = (values - (np.bincount(group, values) / np.bincount(group))[group]) / freedom
    return weights


def log_likelihood_changes(inputs: Inputs, forest: Forest) -> Float[np.ndarray, "draws trees"]:
    """Return the change in each tree's log-likelihood under each draw of the margins, to first order."""
    margins = inputs.margins
    seen = observe(*inputs.dataset)  # type: ignore[arg-type]
    rows, repeats = distinct_rows(np.asarray(seen.present).T, np.asarray(seen.active).T)
    seen = jax.tree.map(lambda values: values[..., rows], seen)
    slopes = _slopes(seen, forest) * repeats.astype(np.float32)
    regressors = margins.regressors_of_rows(inputs.record.covariates)[rows]
    changes = np.zeros((len(margins.posterior), len(forest)))
    for column, fitted in enumerate(margins.parts):
        active = np.asarray(seen.active[column])
        at, censored = regressors[active], np.asarray(seen.present[column]) & ~active
        location, scale = fitted.location_and_scale(at)
        values = location + scale * fitted.residuals[rows[active]]
        z, threshold = np.empty((len(changes), len(values))), np.ones(len(changes))
        for number in range(len(changes)):
            margin = margins.posterior.margin(number, column)
            location, scale = margin.location_and_scale(at)
            z[number] = margin.to_frechet((values - location) / scale)
            if margins.thresholds is not None:
                threshold[number] = margin.frechet_threshold / fitted.frechet_threshold
        with np.errstate(divide="ignore"):
            moved = np.clip(np.log(z) - seen.log_z[column, active], -_LARGEST_CHANGE, _LARGEST_CHANGE)
        if fitted.empirical:
            # A bootstrap scatters about the ranks, and is no better an estimate than they are.
            moved -= moved.mean(axis=0)
        changes += moved @ slopes[:, column, active].T
        changes += np.outer(np.log(threshold), slopes[:, column, censored].sum(axis=1))
    return changes


def _slopes(seen: Observations, forest: Forest) -> Float[np.ndarray, "trees D N"]:
    """Return the derivative of each tree's log-likelihood with respect to each log z."""
    size, length = seen.log_z.shape
    trees = np.pad(np.arange(len(forest)), (0, -len(forest) % _TREES), "edge")
    states = jax.tree.leaves(likelihood_parameters(forest[trees]))
    at_once = _DEEP_ROWS_AT_ONCE if len(states) == 2 else _ROWS_AT_ONCE
    slopes = np.empty((len(forest), size, length), np.float32)
    with float64_on_host():
        for start in range(0, length, at_once):
            # Every batch has the same shape, so that one program serves all data of this many variables.
            rows = np.minimum(start + np.arange(at_once), length - 1)
            part = jax.tree.map(lambda values, rows=rows: values[..., rows], seen)
            slopes[..., rows] = np.asarray(_slopes_of_rows(part, *states))[: len(forest)]
    return slopes


@jax.jit
def _slopes_of_rows(seen: Observations, *trees: Array) -> Float[Array, "trees D N"]:
    """Differentiate one batch of rows. `trees` are orders and heights, or the labels, α0 and α_k."""
    by_row: Any = deep_log_likelihood if len(trees) == 2 else row_log_likelihood

    def total(log_z: Float[Array, "D N"], tree: tuple[Array, ...]) -> Float[Array, ""]:
        return by_row(seen._replace(log_z=log_z), *tree).sum()

    return jax.lax.map(lambda tree: jax.grad(total)(seen.log_z, tree), trees)
