"""The move that prunes a subtree, and grafts it where the pairwise estimates suggest.

Both directions prune to one tree, and weigh its places alike. Poor weights cost speed, never correctness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from tmjax.mcmc.deep.edits import Pruned, graft, prune
from tmjax.mcmc.helpers import choose_among_many, replace, uniforms
from tmjax.mcmc.moves.guess import student_cdf
from tmjax.mcmc.state import Context, Proposal
from tmjax.model.deep.nodes import Nodes, ancestors, spans, sum_above
from tmjax.model.deep.tree import Tree
from tmjax.model.loops import take
from tmjax.model.priors import PriorTable

# Every place keeps this much weight beside the best one's 1, since the pairs can mislead.
_LEAST_WEIGHT = 1e-4
_LOWEST_GUESS = 1e-3


class _Edge(NamedTuple):
    """A law for a new node's α: Student's t, cut to the edge. Above the root, half of it is at 1."""

    low: Float[Array, "*nodes"]
    high: Float[Array, "*nodes"]
    centre: Float[Array, "*nodes"]
    scale: Float[Array, "*nodes"]
    above_root: Bool[Array, "*nodes"]

    def _cdf(self, alpha: Float[Array, ""]) -> Float[Array, ""]:
        return student_cdf((alpha - self.centre) / self.scale)

    def draw(self, at_one: Float[Array, ""], position: Float[Array, ""]) -> Float[Array, ""]:
        p = self._cdf(self.low) + position * (self._cdf(self.high) - self._cdf(self.low))
        alpha = self.centre + self.scale * (2 * p - 1) / jnp.sqrt(2 * p * (1 - p))
        inside = (alpha > self.low) & (alpha < self.high)  # but for rounding
        return jnp.where(self.above_root & (at_one < 0.5), 1, jnp.where(inside, alpha, 0))

    def density(self, alpha: Float[Array, ""]) -> Float[Array, ""]:
        spread = 2 + ((alpha - self.centre) / self.scale) ** 2
        inside = 1 / (self.scale * spread * jnp.sqrt(spread) * (self._cdf(self.high) - self._cdf(self.low)))
        return jnp.where(self.above_root, 0.5, 1) * jnp.where(alpha == 1, 1, inside)


def regraft(key: PRNGKeyArray, state: Tree, context: Context) -> Proposal:
    """Move a variable or a subtree to another node, or into another edge.

    Args:
        key: for the move's random numbers.
        state: the current tree.
        context: its `log_pairwise` guides the choice of the place, and of a new node's α.

    Returns:
        The new tree, and the log ratio of the two proposals' densities.
    """
    uniform = uniforms(
        key, state.heights.dtype, node=(2,), trust=(), place=(2,), at_one=(), position=(), screening=()
    )
    nodes = state.nodes()
    top = choose_among_many(uniform.node, nodes.below_root)
    pruned = prune(state, top)
    rest, rows = pruned.nodes, len(nodes.exists)

    # Weigh the places: first each node, and then each edge.
    information = context.rows * context.power
    misfit, log_suggested = _misfits(pruned, context.log_pairwise)
    low, high = jnp.maximum(rest.alpha, pruned.alpha), rest.parent_alpha
    centre = jnp.clip(jnp.exp(log_suggested), low, high)
    edges = _Edge(low, high, centre, centre / jnp.sqrt(information + 1), rest.parent < 0)
    confidence = (0.07 + 0.16 * uniform.trust**2) * information
    fit = (1 + confidence * (misfit - misfit.min())) ** -3 + _LEAST_WEIGHT
    masses = _prior_masses(rest, (nodes.under(top) & nodes.inner).sum(dtype=jnp.int32), edges, context.prior)
    weights = jnp.where(misfit < jnp.inf, fit * masses, 0)

    # Choose any place but the origin. If that is the heavier, mostly decline before it costs a likelihood.
    from_edge = pruned.origin_alpha > take(rest.alpha, pruned.origin)
    origin = pruned.origin + rows * from_edge
    elsewhere = replace(weights, origin, 0)
    place = choose_among_many(uniform.place, elsewhere)
    goes_on = uniform.screening * replace(weights, place, 0).sum() < elsewhere.sum()

    into_edge = place >= rows
    node = place - rows * into_edge
    new_edge, old_edge = (_Edge(*(take(values, row) for values in edges)) for row in (node, pruned.origin))
    alpha = jnp.where(into_edge, new_edge.draw(uniform.at_one, uniform.position), take(rest.alpha, node))

    # With the screen, both directions divide by the larger of the two sums of weights, which cancels.
    movable = nodes.below_root.sum()
    forth = take(weights, place) * jnp.where(into_edge, new_edge.density(alpha), 1) / movable
    back = take(weights, origin) * jnp.where(from_edge, old_edge.density(pruned.origin_alpha), 1)
    back /= movable - from_edge + into_edge
    return Proposal(graft(pruned, node, alpha), jnp.where(goes_on, jnp.log(back / forth), -jnp.inf), False)


def _prior_masses(
    rest: Nodes, brought: Int[Array, ""], edges: _Edge, prior: PriorTable
) -> Float[Array, " places"]:
    """Weigh each place by the prior of the trees with the subtree there. It has `brought` inner nodes."""
    size, dtype = rest.variables, rest.alpha.dtype
    # The density is a product over the inner nodes, of the number in each one's subtree.
    below = jnp.where(ancestors(rest) & rest.inner[:, None], 1, 0).sum(0, dtype=jnp.int32)
    count, more = jnp.pad(below + 1, (size, 0)).astype(dtype), brought.astype(dtype)

    def growth(added: Float[Array, ""]) -> Float[Array, " nodes"]:
        return jnp.log(1 + added / jnp.maximum(count, 1))

    at_node = jnp.exp(growth(more) + sum_above(rest, growth(more)))
    inner_nodes = rest.inner.sum(dtype=jnp.int32) + brought
    log_shape_ratio = take(prior.log_shape, inner_nodes + 1) - take(prior.log_shape, inner_nodes)
    # Only the part of an edge that lies near the pairs' suggestion counts.
    length, near = edges.high - edges.low, 2.5 * edges.scale
    room = jnp.maximum(length * near / (length + near), _LEAST_WEIGHT)
    in_edge = (count + more + 1) * room * jnp.exp(log_shape_ratio + sum_above(rest, growth(more + 1)))
    return jnp.concatenate([at_node, in_edge])


def _misfits(
    pruned: Pruned, log_pairwise: Float[Array, "D D"]
) -> tuple[Float[Array, " places"], Float[Array, " nodes"]]:
    """Compute the squared error in the pairs' log α, with the subtree at each node and then in each edge.

    It is +inf where the subtree cannot go. The second result is the log α that the pairs suggest between
    the subtree and each node.
    """
    rest, members = pruned.nodes, pruned.members
    by_column = jnp.where(members, log_pairwise, 0).sum(1) / members.sum()
    inner_sums = jnp.where(spans(rest), take(by_column, pruned.parts.order), 0).sum(1)
    total, count = jnp.concatenate([by_column, inner_sums]), rest.size.astype(by_column.dtype)

    def error(log_alpha: Array, total: Array, count: Array) -> Array:
        """This leaves out a term that is the same for every place."""
        return log_alpha * (count * log_alpha - 2 * total)

    own = jnp.log(jnp.clip(rest.alpha, _LOWEST_GUESS, 1))
    parent, has_parent = jnp.maximum(rest.parent, 0), rest.parent >= 0
    above = jnp.where(has_parent, take(own, parent), 0)
    of_siblings = error(above, take(total, parent) - total, take(count, parent) - count) * has_parent
    outside = of_siblings + sum_above(rest, of_siblings)

    suggested = total / count
    lowest = jnp.maximum(own, jnp.log(jnp.maximum(pruned.alpha, _LOWEST_GUESS)))
    at_node = jnp.where(rest.inner & (rest.alpha > pruned.alpha), outside + error(own, total, count), jnp.inf)
    has_room = rest.exists & (rest.parent_alpha > jnp.maximum(rest.alpha, pruned.alpha))
    in_edge = jnp.where(has_room, outside + error(jnp.clip(suggested, lowest, above), total, count), jnp.inf)
    return jnp.concatenate([at_node, in_edge]), suggested
