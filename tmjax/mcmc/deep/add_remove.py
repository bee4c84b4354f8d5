"""The move that gathers some children of a node under a new one, and its reverse."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray
from scipy.special import gammaln

from tmjax.mcmc.deep.edits import gather, with_alpha
from tmjax.mcmc.helpers import choose_among_many, subset_of_size, uniforms
from tmjax.mcmc.state import Context, Proposal
from tmjax.model.deep.nodes import Nodes
from tmjax.model.deep.tree import Tree
from tmjax.model.loops import take


def add_or_remove_node(key: PRNGKeyArray, state: Tree, context: Context) -> Proposal:
    """Gather children under a new node with a uniform α, or merge a node into its parent.

    Args:
        key: for the move's random numbers.
        state: the current tree.
        context: unused.

    Returns:
        The tree with a node more or fewer, and the log ratio of the two proposals' densities.
    """
    size, dtype = state.size, state.heights.dtype
    uniform = uniforms(key, dtype, adds=(), node=(2,), count=(), order=(size,), position=())
    nodes, adds = state.nodes(), uniform.adds < 0.5
    # A tree of m nodes has m to add to, and that with one more has m to remove, so these choices cancel.
    node = choose_among_many(uniform.node, nodes.inner & (adds | nodes.below_root))
    children = nodes.children(node)
    count = children.sum(dtype=jnp.int32)

    gathered = 2 + (uniform.count * (count - 2)).astype(jnp.int32)
    # Each child takes the random number of the place where it starts.
    starts = (jnp.where(children, nodes.start, -1) == jnp.arange(size)[:, None]).any(1)
    chosen = children & take(subset_of_size(uniform.order, starts, gathered), nodes.start)
    low, high = nodes.highest(chosen), take(nodes.alpha, node)
    with_node = gather(state, chosen, low + (high - low) * uniform.position)
    of_adding = _log_ways(nodes, count, gathered, high - low)

    parent, parent_alpha = take(nodes.parent, node), take(nodes.parent_alpha, node)
    without_node = with_alpha(state, node, parent_alpha)
    merged = nodes.children(parent).sum(dtype=jnp.int32) - 1 + count
    of_removing = -_log_ways(nodes, merged, count, parent_alpha - nodes.highest(children))

    possible = take(nodes.inner, node) & jnp.where(adds, count >= 3, parent >= 0)
    tree = Tree(
        jnp.where(adds, with_node.order, state.order),
        jnp.where(adds, with_node.heights, without_node.heights),
    )
    return Proposal(tree, jnp.where(possible, jnp.where(adds, of_adding, of_removing), -jnp.inf), tunes=False)


def _log_ways(
    nodes: Nodes, children: Int[Array, ""], gathered: Int[Array, ""], room: Float[Array, ""]
) -> Float[Array, ""]:
    """Compute minus the log density of the choices in adding: how many children, which, and the new α."""
    log_factorial = jnp.asarray(gammaln(np.arange(nodes.variables + 1) + 1.0), room.dtype)
    first, second, third = (
        take(log_factorial, jnp.clip(n, 0, nodes.variables))
        for n in (children, gathered, children - gathered)
    )
    return jnp.log((children - 2) * room) + first - second - third
