"""The paper's split and merge, with the selection probabilities and the atom at 1 put in."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from tmjax.mcmc.helpers import choose, cluster_sizes, columns, log_subset_count, proper_subset, replace
from tmjax.mcmc.randomness import uniforms
from tmjax.mcmc.state import Context, Proposal, State

# The paper's η: the most that a split moves an α.
ETA = 0.4


def split_merge(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Split a cluster in two with α ± u, or merge two with their mean α, each half of the time.

    Both directions are described by one merged cluster and its two parts, `first` and `second`. The
    correction is worked out for the split, and that of the merge is its negative.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: not used.

    Returns:
        The new state and its correction. It declines where there is nothing to split or to merge, and a
        merge that no split could undo.
    """
    labels, alpha, sizes = state.labels, state.alpha, cluster_sizes(state.labels)
    uniform = uniforms(
        key, alpha.dtype, direction=(), first=(), second_or_offset=(), order=labels.shape, subset_size=()
    )
    splitting = uniform.direction < 0.5

    # Pick the clusters. One that is to split needs two variables, and its second part a new label.
    first = choose(uniform.first, sizes >= jnp.where(splitting, 2, 1))
    others = (sizes > 0) & (columns(labels) != first)
    new_label = jnp.where(sizes == 0, columns(labels), 0).max()
    second = jnp.where(splitting, new_label, choose(uniform.second_or_offset, others))

    # Regroup their variables.
    members = (labels == first) | (labels == second)
    leaving = splitting & proper_subset(uniform.order, uniform.subset_size, members)
    new_labels = jnp.where(leaving, second, jnp.where(members, first, labels))

    # Give the parts α ± u, with u uniform on ±reach so that both stay in (0, 1].
    merged_alpha = jnp.where(splitting, alpha[first], (alpha[first] + alpha[second]) / 2)
    reach = jnp.minimum(ETA, jnp.minimum(merged_alpha, 1 - merged_alpha))
    offset = jnp.where(splitting, reach * (2 * uniform.second_or_offset - 1), 0)
    new_alpha = replace(replace(alpha, second, merged_alpha - offset), first, merged_alpha + offset)

    # u has the density 1 / (2·reach), and the Jacobian is 2. At α = 1 there is no u.
    log_jacobian_over_density = jnp.where(merged_alpha < 1, jnp.log(4 * reach), 0)
    uninvolved_sizes = jnp.where(others & (columns(labels) != second), sizes, 0)
    log_selection = _log_selection_ratio(uninvolved_sizes, members.sum(), alpha.dtype)
    log_split_correction = log_selection + log_jacobian_over_density

    both_or_neither_at_one = (alpha[first] == 1) == (alpha[second] == 1)
    a_split_could_undo = both_or_neither_at_one & (jnp.abs(alpha[first] - alpha[second]) <= 2 * reach)
    possible = jnp.where(splitting, sizes[first] > 1, others.any() & a_split_could_undo)
    log_correction = jnp.where(splitting, log_split_correction, -log_split_correction)
    proposed = state._replace(labels=new_labels, alpha=new_alpha)
    return Proposal(proposed, jnp.where(possible, log_correction, -jnp.inf), tunes=False)


def _log_selection_ratio(
    uninvolved_sizes: Int[Array, " D"], merged_size: Int[Array, ""], dtype: Any
) -> Float[Array, ""]:
    """log(the chance of picking this merge / the chance of picking this split), which the paper omits."""
    clusters_after_split = ((uninvolved_sizes > 0).sum() + 2).astype(dtype)
    log_merge = -jnp.log(clusters_after_split * (clusters_after_split - 1) / 2)
    splittable_after_merge = ((uninvolved_sizes > 1).sum() + 1).astype(dtype)
    # A subset with α + u and its complement with α - u are the same split.
    log_split = math.log(2) - jnp.log(splittable_after_merge) - log_subset_count(merged_size, dtype)
    return log_merge - log_split
