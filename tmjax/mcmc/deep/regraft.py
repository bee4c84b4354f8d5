"""The move that prunes a subtree, and grafts it where the pairwise estimates suggest.

Both directions prune to the same tree and weigh its places alike, so the weights' sum cancels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from tmjax.mcmc.deep.edits import Pruned, graft, prune
from tmjax.mcmc.helpers import choose_among_many
from tmjax.mcmc.moves.guess import student_cdf
from tmjax.mcmc.randomness import uniforms
from tmjax.mcmc.state import Context, Proposal
from tmjax.model.deep.nodes import spans, sum_above
from tmjax.model.deep.tree import Tree
from tmjax.model.loops import take

# Every place keeps this much weight beside the best one's 1, since the pairs can mislead.
_LEAST_WEIGHT = 1e-4
_LOWEST_GUESS = 1e-3


class _Edge(NamedTuple):
    """A law for a new node's α: Student's t, cut to the edge. Above the root, half of it is at 1."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    centre: Float[Array, ""]
    scale: Float[Array, ""]
    above_root: Bool[Array, ""]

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
    """Move a variable or a subtree to another node, or into an edge.

    Args:
        key: for the move's random numbers.
        state: the current tree.
        context: its `log_pairwise` guides the choice of the place, and of a new node's α.

    Returns:
        The new tree, and the log ratio of the two proposals' densities.
    """
    uniform = uniforms(key, state.heights.dtype, node=(2,), trust=(), place=(2,), at_one=(), position=())
    movable = state.nodes().below_root
    pruned = prune(state, choose_among_many(uniform.node, movable))
    rest, rows = pruned.nodes, len(movable)
    information = context.rows * context.power
    misfit, suggested = _misfits(pruned, context.log_pairwise)
    weights = (1 + uniform.trust**2 * information * (misfit - misfit.min())) ** -2 + _LEAST_WEIGHT
    weights = jnp.where(misfit < jnp.inf, weights, 0)

    def edge(node: Int[Array, ""]) -> _Edge:
        low, high = jnp.maximum(take(rest.alpha, node), pruned.alpha), take(rest.parent_alpha, node)
        centre = jnp.clip(jnp.exp(take(suggested, node)), low, high)
        return _Edge(low, high, centre, centre / jnp.sqrt(information + 1), take(rest.parent, node) < 0)

    place = choose_among_many(uniform.place, weights)
    into_edge = place >= rows
    node = place - rows * into_edge
    alpha = jnp.where(into_edge, edge(node).draw(uniform.at_one, uniform.position), take(rest.alpha, node))
    forth = take(weights, place) * jnp.where(into_edge, edge(node).density(alpha), 1) / movable.sum()

    from_edge = pruned.origin_alpha > take(rest.alpha, pruned.origin)
    origin = pruned.origin + rows * from_edge
    movable_after = movable.sum() - from_edge + into_edge
    density = jnp.where(from_edge, edge(pruned.origin).density(pruned.origin_alpha), 1)
    back = take(weights, origin) * density / movable_after

    changes = into_edge | (place != origin)
    return Proposal(graft(pruned, node, alpha), jnp.where(changes, jnp.log(back / forth), -jnp.inf), False)


def _misfits(
    pruned: Pruned, log_pairwise: Float[Array, "D D"]
) -> tuple[Float[Array, " places"], Float[Array, " nodes"]]:
    """The squared error in the pairs' log α at each node and then in each edge; +inf where it cannot go.

    Also the log α that the pairs suggest between the subtree and each node.
    """
    rest, members = pruned.nodes, pruned.members
    by_column = jnp.where(members, log_pairwise, 0).sum(1) / members.sum()
    inner_sums = jnp.where(spans(rest), take(by_column, pruned.parts.order), 0).sum(1)
    total, count = jnp.concatenate([by_column, inner_sums]), rest.size.astype(by_column.dtype)

    def error(log_alpha: Array, total: Array, count: Array) -> Array:
        """But for a term that is the same for every place."""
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
