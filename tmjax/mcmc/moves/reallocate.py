"""Move one variable to another cluster or out on its own, favouring the moves that its pairs support."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from tmjax.mcmc.helpers import choose, cluster_sizes, columns, replace
from tmjax.mcmc.moves.guess import favour, guess, mean_over_pairs, trust
from tmjax.mcmc.state import Context, Proposal, State
from tmjax.model.loops import get, loop, put, take


def reallocate(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    labels, alpha0, alpha = state
    uniform = jax.random.uniform(key, (5,), alpha.dtype)
    confidence = trust(uniform[0], context)
    sizes, sums = cluster_sizes(labels), _sums_by_label(labels, context.log_pairwise)
    forward = _weights(state, sizes, sums, confidence)
    variable = choose(uniform[1], forward.sum(0))
    index = columns(labels)
    target = choose(uniform[2], take(forward, index, variable))
    source = labels[variable]
    free = jnp.where(sizes == 0, index, 0).max()
    destination = jnp.where(target == source, free, target)

    touched, change = jnp.stack([source, destination]), jnp.array([-1, 1], jnp.int32)
    old_size, old_alpha = take(sizes, touched), take(alpha, touched)
    new_size = old_size + change
    old_sum = jnp.where(labels == touched[:, None], take(sums, touched), 0).sum(1)
    new_sum = old_sum + 2 * change * take(sums, touched, variable)
    # A cluster that stays a cluster keeps its α, moved as its pairs move. Any other is drawn afresh.
    lasts = (old_size > 1) & (new_size > 1)
    log_scaling = jnp.where(
        old_alpha < 1, mean_over_pairs(new_sum, new_size) - mean_over_pairs(old_sum, old_size), 0
    )
    old_guess, new_guess = (
        guess(old_sum, old_size, alpha0, context),
        guess(new_sum, new_size, alpha0, context),
    )
    new_alpha = jnp.where(lasts, old_alpha * jnp.exp(log_scaling), new_guess.quantile(uniform[3:]))
    redrawn = jnp.where(old_size > 0, old_guess.log_density(old_alpha), 0)
    redrawn -= jnp.where(new_size > 0, new_guess.log_density(new_alpha), 0)
    log_correction = jnp.where(lasts, log_scaling, redrawn).sum()

    alpha = replace(replace(alpha, source, new_alpha[0]), destination, new_alpha[1])
    new = State(replace(labels, variable, destination), alpha0, alpha)
    moved = (index == destination).astype(jnp.int32) - (index == source)
    backward = _weights(
        new, sizes + moved, sums + moved[:, None] * get(context.log_pairwise, variable), confidence
    )
    way_back = jnp.where(new_size[0] > 0, source, destination)
    odds = get(backward, way_back, variable) / backward.sum(0).sum()
    odds *= forward.sum(0).sum() / get(forward, target, variable)
    possible = ~(lasts & (old_alpha < 1) & (new_alpha >= 1)).any()
    return Proposal(new, jnp.where(possible, log_correction + jnp.log(odds), -jnp.inf), False)


def _sums_by_label(labels: Int[Array, " D"], values: Float[Array, "D D"]) -> Float[Array, "label D"]:
    def add(variable: Array, sums: Array) -> Array:
        label = get(labels, variable)
        return put(sums, get(sums, label) + get(values, variable), label)

    def at_once() -> Array:
        """D times the arithmetic, but one kernel in place of several for each variable."""
        return jnp.where((labels == columns(labels)[:, None])[..., None], values, 0).sum(1)

    return lax.platform_dependent(
        cpu=lambda: loop(0, len(labels), add, jnp.zeros_like(values)), default=at_once
    )


def _weights(
    state: State, sizes: Int[Array, " D"], sums: Float[Array, "label D"], confidence: Float[Array, ""]
) -> Float[Array, "label D"]:
    """How much to favour sending each variable to each label. Its own label stands for going alone."""
    labels, index, dtype = state.labels, columns(state.labels), sums.dtype
    log_alpha0 = jnp.log(state.alpha0)
    log_alpha = jnp.log(state.alpha)

    def gain(mean: Array, log_alpha: Array) -> Array:
        """The fall in squared error when a variable's pairs are predicted by α0·α_k and not by α0."""
        return log_alpha * (2 * (mean - log_alpha0) - log_alpha)

    companions = take(sizes, labels) - 1
    own_mean = take(sums, labels, index) / jnp.maximum(companions, 1).astype(dtype)
    current = jnp.where(companions > 0, gain(own_mean, take(log_alpha, labels)), 0)
    mean = sums * (1 / jnp.maximum(sizes, 1).astype(dtype))[:, None]
    best_for_pair = jnp.where(mean < log_alpha0, mean - log_alpha0, 0)
    joining = gain(mean, jnp.where(sizes[:, None] == 1, best_for_pair, log_alpha[:, None]))
    own = labels == index[:, None]
    weights = favour(confidence * (jnp.where(own, 0, joining) - current))
    return jnp.where(jnp.where(own, companions > 0, sizes[:, None] > 0), weights, 0)
