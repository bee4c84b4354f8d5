"""A split and merge that the pairwise dependence guides, with two anchors as in Jain and Neal's sampler."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from tmjax.mcmc.helpers import choose, columns
from tmjax.mcmc.moves.guess import favour, guess, mean_over_pairs, student_cdf, trust
from tmjax.mcmc.state import Context, Proposal, State
from tmjax.model.loops import take


def guided_split_merge(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Pick two variables. If they share a cluster, split it between them; if not, merge their clusters."""
    return _split_or_merge(key, state, context, screened=True)


def unscreened_split_merge(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """The same for chains in lockstep, where a try that is declined costs as much as one that is not."""
    return _split_or_merge(key, state, context, screened=False)


def _split_or_merge(key: PRNGKeyArray, state: State, context: Context, screened: bool) -> Proposal:
    labels, alpha0, alpha = state
    pairs, index = context.log_pairwise, columns(labels)
    uniform = jax.random.uniform(key, (labels.shape[0] + 8,), alpha.dtype)
    # The choice of anchors ignores the state, so it cancels.
    first = (uniform[0] * labels.shape[0]).astype(jnp.int32)
    second = choose(uniform[1], jnp.where(index == first, 0, (0.1 - pairs[first]) ** 2))
    splitting = labels[first] == labels[second]
    members = (labels == labels[first]) | (labels == labels[second])

    nearer_first = (index != second) & ((pairs[first] < pairs[second]) | (index == first))
    sides = jnp.stack([members & nearer_first, members & ~nearer_first])
    neighbours = jnp.maximum(sides.sum(1, keepdims=True) - sides, 1).astype(alpha.dtype)
    closeness = jnp.where(sides[:, None], pairs, 0).sum(2) / neighbours
    sharpness = 6 * uniform[2] * jnp.sqrt(context.rows * context.power)
    chance = 0.002 + 0.996 * student_cdf(sharpness * (closeness[1] - closeness[0]))
    chance = jnp.where(index == first, 1, jnp.where(index == second, 0, chance))
    with_first = jnp.where(splitting, uniform[8:] < chance, labels == labels[first])
    log_allocation = jnp.log(jnp.where(members, jnp.where(with_first, chance, 1 - chance), 1)).sum()

    # The two parts, then the whole.
    clusters = jnp.stack([members & with_first, members & ~with_first, members])
    pair_sums = jnp.where(clusters, jnp.where(clusters[:, None], pairs, 0).sum(2), 0).sum(1)
    sizes = clusters.sum(1)
    guesses = guess(pair_sums, sizes, alpha0, context)
    old = take(alpha, take(labels, jnp.stack([first, second, first])))
    values = jnp.where((jnp.arange(3) < 2) == splitting, guesses.quantile(uniform[3:6]), old)
    log_density = guesses.log_density(values)
    log_correction = log_density[2] - log_density[0] - log_density[1] - log_allocation

    # Most tries that the pairs speak against are declined here, before they cost a likelihood.
    gain = (
        trust(uniform[6], context) * _gain_of_splitting(pair_sums, sizes, alpha0)
        if screened
        else jnp.zeros_like(alpha0)
    )
    log_correction += jnp.log(favour(-gain) / favour(gain))
    goes_on = uniform[7] < favour(jnp.where(splitting, gain, -gain))
    log_correction = jnp.where(goes_on, jnp.where(splitting, log_correction, -log_correction), -jnp.inf)

    # Each anchor's column is free to be a label, since other clusters are labelled by their own members.
    new_labels = jnp.where(members, jnp.where(splitting & ~with_first, second, first), labels)
    first_alpha = jnp.where(splitting, values[0], values[2])
    new_alpha = jnp.where(index == first, first_alpha, jnp.where(index == second, values[1], alpha))
    return Proposal(State(new_labels, alpha0, new_alpha), log_correction, False)


def _gain_of_splitting(pair_sums: Float[Array, "3"], sizes: Int[Array, "3"], alpha0: Array) -> Array:
    """The fall in the squared error of the pairs: those within the parts fit better, those between by α0."""
    means = mean_over_pairs(pair_sums, sizes)
    between = (pair_sums[2] - pair_sums[0] - pair_sums[1]) / (2 * sizes[0] * sizes[1]).astype(means.dtype)
    within = ((sizes - 1).astype(means.dtype) * (means - means[2]) ** 2).sum()
    return within + (between - means[2]) ** 2 - (between - jnp.log(alpha0)) ** 2
