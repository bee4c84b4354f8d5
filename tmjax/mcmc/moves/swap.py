"""The paper's swap: two clusters exchange equally many variables, and keep their α's."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from tmjax.mcmc.helpers import choose, cluster_sizes, columns, subset_of_size
from tmjax.mcmc.randomness import uniforms
from tmjax.mcmc.state import Context, Proposal, State


def swap(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Sizes do not change, so the way back is as likely as the way there.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: not used.

    Returns:
        The state after the exchange, with a correction of 0. It declines if there is one cluster.
    """
    labels, sizes = state.labels, cluster_sizes(state.labels)
    uniform = uniforms(key, state.alpha.dtype, first=(), second=(), count=(), order=labels.shape)

    first = choose(uniform.first, sizes > 0)
    others = (sizes > 0) & (columns(labels) != first)
    second = choose(uniform.second, others)

    count = 1 + (uniform.count * jnp.minimum(sizes[first], sizes[second])).astype(jnp.int32)
    leave_first = subset_of_size(uniform.order, labels == first, count)
    leave_second = subset_of_size(uniform.order, labels == second, count)
    swapped = jnp.where(leave_second, first, jnp.where(leave_first, second, labels))
    return Proposal(state._replace(labels=swapped), jnp.where(others.any(), 0, -jnp.inf), tunes=False)
