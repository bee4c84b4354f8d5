"""Moves that keep a tree's shape, and change its α's."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from tmjax.mcmc.deep.edits import heights_under, with_alpha
from tmjax.mcmc.helpers import choose_among_many, uniforms
from tmjax.mcmc.state import Context, Proposal
from tmjax.model.deep.tree import Tree
from tmjax.model.loops import take


def _reach(context: Context, count: Array, uniform: Float[Array, ""]) -> Float[Array, ""]:
    """Draw half a window's width in log α. It narrows as the posterior does, with rows and with children."""
    information = context.rows * context.power * count.astype(uniform.dtype)
    return context.step_size * (2 + 6 * uniform) / jnp.sqrt(information)


def node_step(key: PRNGKeyArray, state: Tree, context: Context) -> Proposal:
    """Step the α of one node within a window, which ends at its children's α's and at its parent's.

    Args:
        key: for the move's random numbers.
        state: the current tree.
        context: its `step_size` scales the window.

    Returns:
        The tree with the new α, and the log ratio of the two windows' densities.
    """
    uniform = uniforms(key, state.heights.dtype, node=(2,), reach=(), position=())
    nodes = state.nodes()
    node = choose_among_many(uniform.node, nodes.inner & (nodes.alpha < 1))
    children, old = nodes.children(node), take(nodes.alpha, node)
    lowest, highest = nodes.highest(children), take(nodes.parent_alpha, node)
    factor = jnp.exp(_reach(context, jnp.maximum(children.sum() - 1, 1), uniform.reach))

    def window(alpha: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        low = jnp.maximum(alpha / factor, lowest)
        return low, jnp.minimum(alpha * factor, highest) - low

    low, width = window(old)
    new = low + width * uniform.position
    possible = take(nodes.inner, node) & (new > lowest) & (new < highest)
    log_correction = jnp.where(possible, jnp.log(width / window(new)[1]), -jnp.inf)
    # A window that its neighbours cut short says nothing about the step size.
    is_open = (old / factor > lowest) | (old * factor < highest)
    return Proposal(with_alpha(state, node, new), log_correction, tunes=possible & is_open)


def root_jump(key: PRNGKeyArray, state: Tree, context: Context) -> Proposal:
    """Move the root's α to 1, or from 1 to a value that is more likely near it than far.

    Args:
        key: for the move's random numbers.
        state: the current tree.
        context: its `rows` say how near.

    Returns:
        The tree with the new α, and the log ratio of the two proposals' densities.
    """
    uniform = uniforms(key, state.heights.dtype, position=())
    old = state.heights.max()
    room = 1 - jnp.where(state.heights < old, state.heights, 0).max()
    # The distance d from 1 has a density in proportion to 1 / (d + near).
    near = 1 / (context.rows * context.power * state.size)
    log_range = jnp.log1p(room / near)
    new = jnp.where(old == 1, 1 - near * jnp.expm1(uniform.position * log_range), 1)
    log_density = -jnp.log((1 - jnp.minimum(old, new) + near) * log_range)
    log_correction = jnp.where(old == 1, -log_density, log_density)
    possible = (new != old) & (new > 1 - room)
    heights = jnp.where(state.heights == old, new, state.heights)
    return Proposal(Tree(state.order, heights), jnp.where(possible, log_correction, -jnp.inf), tunes=False)


def subtree_step(key: PRNGKeyArray, state: Tree, context: Context) -> Proposal:
    """Multiply all α's of a subtree by one factor, since nodes that lie close can hardly move one by one.

    Args:
        key: for the move's random numbers.
        state: the current tree.
        context: its `step_size` scales the factor.

    Returns:
        The tree with the new α's, and the log Jacobian.
    """
    uniform = uniforms(key, state.heights.dtype, node=(2,), reach=(), position=())
    nodes = state.nodes()
    node = choose_among_many(uniform.node, nodes.inner & (nodes.alpha < 1))
    log_factor = (2 * uniform.position - 1) * _reach(
        context, jnp.maximum(take(nodes.size, node) - 1, 1), uniform.reach
    )
    heights = jnp.where(heights_under(state, nodes, node), state.heights * jnp.exp(log_factor), state.heights)
    top = take(nodes.alpha, node) * jnp.exp(log_factor)
    possible = take(nodes.inner, node) & (top < take(nodes.parent_alpha, node))
    log_jacobian = (nodes.under(node) & nodes.inner).sum() * log_factor
    return Proposal(Tree(state.order, heights), jnp.where(possible, log_jacobian, -jnp.inf), tunes=possible)
