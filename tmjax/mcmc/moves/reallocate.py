"""Move one variable to another cluster or out on its own, favouring the moves that its pairs support."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from tmjax.mcmc.helpers import choose, cluster_sizes, columns, replace, uniforms
from tmjax.mcmc.moves.guess import favour, guess, mean_over_pairs, trust
from tmjax.mcmc.state import Context, Proposal, State
from tmjax.model.loops import get, loop, put, take

# Arrays of two describe the cluster that the variable leaves, and the one that it joins.
_SOURCE, _DESTINATION = 0, 1


class _Clusters(NamedTuple):
    """The two clusters that a move touches, before it or after it."""

    size: Int[Array, "2"]
    pair_sum: Float[Array, "2"]  # of `log_pairwise` within each


def reallocate(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Pick a variable and its new cluster together, by how much better its pairs would then be fitted.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: its pairwise estimates guide the choice, as far as its `rows` and `power` warrant.

    Returns:
        The state with the variable moved and both clusters' α's adjusted, and its correction.
    """
    labels, every_label = state.labels, columns(state.labels)
    uniform = uniforms(key, state.alpha.dtype, trust=(), variable=(), choice=(), alphas=(2,))
    confidence = trust(uniform.trust, context)
    sizes, sums = cluster_sizes(labels), _sums_by_label(labels, context.log_pairwise)

    # Pick the variable, and where it goes. To choose its own cluster is to go alone, under a new label.
    forward = _weights(state, sizes, sums, confidence)
    variable = choose(uniform.variable, forward.sum(0))
    choice = choose(uniform.choice, take(forward, every_label, variable))
    source = labels[variable]
    destination = jnp.where(choice == source, jnp.where(sizes == 0, every_label, 0).max(), choice)

    # Give the two clusters their α's.
    touched, growth = jnp.stack([source, destination]), jnp.array([-1, 1], jnp.int32)
    before = _Clusters(
        size=take(sizes, touched),
        pair_sum=jnp.where(labels == touched[:, None], take(sums, touched), 0).sum(1),
    )
    after = _Clusters(
        size=before.size + growth, pair_sum=before.pair_sum + 2 * growth * take(sums, touched, variable)
    )
    alphas, log_alpha_correction = _new_alphas(
        take(state.alpha, touched), before, after, uniform.alphas, state.alpha0, context
    )
    proposed = state._replace(
        labels=replace(labels, variable, destination),
        alpha=replace(replace(state.alpha, source, alphas[_SOURCE]), destination, alphas[_DESTINATION]),
    )

    # Divide the probability of picking the way back by that of the way here.
    growth_by_label = (every_label == destination).astype(jnp.int32) - (every_label == source)
    new_sums = sums + growth_by_label[:, None] * get(context.log_pairwise, variable)
    backward = _weights(proposed, sizes + growth_by_label, new_sums, confidence)
    choice_back = jnp.where(after.size[_SOURCE] > 0, source, destination)
    selection_ratio = get(backward, choice_back, variable) / backward.sum(0).sum()
    selection_ratio *= forward.sum(0).sum() / get(forward, choice, variable)
    return Proposal(proposed, log_alpha_correction + jnp.log(selection_ratio), tunes=False)


def _new_alphas(
    old: Float[Array, "2"],
    before: _Clusters,
    after: _Clusters,
    uniform: Float[Array, "2"],
    alpha0: Float[Array, ""],
    context: Context,
) -> tuple[Float[Array, "2"], Float[Array, ""]]:
    """A cluster that stays a cluster keeps its α, scaled as its pairs change. Any other α is drawn afresh.

    The second result is their part of the log correction: a Jacobian for the one kind, and densities for the
    other.
    """
    stays = (before.size > 1) & (after.size > 1)
    change = mean_over_pairs(after.pair_sum, after.size) - mean_over_pairs(before.pair_sum, before.size)
    log_scaling = jnp.where(old < 1, change, 0)
    old_guess = guess(before.pair_sum, before.size, alpha0, context)
    new_guess = guess(after.pair_sum, after.size, alpha0, context)
    new = jnp.where(stays, old * jnp.exp(log_scaling), new_guess.quantile(uniform))

    log_density_ratio = jnp.where(before.size > 0, old_guess.log_density(old), 0)
    log_density_ratio -= jnp.where(after.size > 0, new_guess.log_density(new), 0)
    # An α that is scaled up to 1 would not be scaled back.
    reversible = ~(stays & (old < 1) & (new >= 1)).any()
    return new, jnp.where(reversible, jnp.where(stays, log_scaling, log_density_ratio).sum(), -jnp.inf)


def _sums_by_label(labels: Int[Array, " D"], values: Float[Array, "D D"]) -> Float[Array, "label D"]:
    """Sum each variable's values with the members of each cluster."""

    def add(variable: Array, sums: Array) -> Array:
        label = get(labels, variable)
        return put(sums, get(sums, label) + get(values, variable), label)

    def at_once() -> Array:
        """This takes D times the arithmetic, but on a GPU one launch and not several for each variable."""
        return jnp.where((labels == columns(labels)[:, None])[..., None], values, 0).sum(1)

    return lax.platform_dependent(
        cpu=lambda: loop(0, len(labels), add, jnp.zeros_like(values)), default=at_once
    )


def _weights(
    state: State, sizes: Int[Array, " D"], sums: Float[Array, "label D"], confidence: Float[Array, ""]
) -> Float[Array, "label D"]:
    """Weigh the sending of each variable to each label. Its own label stands for going alone."""
    labels, dtype = state.labels, sums.dtype
    every_label = every_variable = columns(labels)
    log_alpha0 = jnp.log(state.alpha0)
    log_alpha = jnp.log(state.alpha)

    def gain(mean: Array, log_alpha: Array) -> Array:
        """Compute the fall in squared error when a variable's pairs are predicted by α0·α_k and not by α0."""
        return log_alpha * (2 * (mean - log_alpha0) - log_alpha)

    # What each variable gains by the cluster that it is in.
    companions = take(sizes, labels) - 1
    own_mean = take(sums, labels, every_variable) / jnp.maximum(companions, 1).astype(dtype)
    current = jnp.where(companions > 0, gain(own_mean, take(log_alpha, labels)), 0)

    # What it would gain by each other one. With a singleton it would form a pair, whose α can be chosen.
    mean = sums * (1 / jnp.maximum(sizes, 1).astype(dtype))[:, None]
    best_for_pair = jnp.where(mean < log_alpha0, mean - log_alpha0, 0)
    joining = gain(mean, jnp.where(sizes[:, None] == 1, best_for_pair, log_alpha[:, None]))

    own = labels == every_label[:, None]
    # Among many variables the poor choices so outnumber the good that they need a lighter tail.
    sharpness = 2 ** ((len(labels) - 1) // 32)
    weights = favour(confidence * (jnp.where(own, 0, joining) - current)) ** sharpness
    return jnp.where(jnp.where(own, companions > 0, sizes[:, None] > 0), weights, 0)
