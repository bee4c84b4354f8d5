"""The prior over trees of any depth.

The number m of inner nodes has a probability in proportion to `node_weight`^m, and given m all shapes are
alike. The root's α is 1 with the probability `atom`. The other α's are uniform on the region that the
shape's order allows.
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.model.deep.nodes import Nodes
from tmjax.model.deep.tree import Tree
from tmjax.model.loops import take


@cache
def shape_counts(variables: int) -> tuple[int, ...]:
    """Return T(D, m), the number of shapes with m inner nodes, for m from 0 to D - 1."""
    if variables == 1:
        return (1,)
    fewer = (0, *shape_counts(variables - 1), 0)
    # The last variable joins one of the m nodes, or makes a new one on an edge.
    return tuple(m * fewer[m + 1] + (variables + m - 2) * fewer[m] for m in range(variables))


def log_shape_priors(variables: int, node_weight: float) -> Float[np.ndarray, " {variables}"]:
    """Return the log prior of one shape by its number of inner nodes, up to a constant."""
    counts = enumerate(shape_counts(variables))
    return np.array(
        [m * math.log(node_weight) - math.log(count) if count else -np.inf for m, count in counts]
    )


def tree_log_prior(
    nodes: Nodes, log_shape: Float[Array | np.ndarray, " D"], log_root: Float[Array | np.ndarray, "2"]
) -> Float[Array, ""]:
    """Return the log prior density of a tree, against Lebesgue measure for each α below 1.

    `log_root` holds the log probabilities that the root's α is below 1, and that it is 1.
    """
    inner, alpha, start, size = (
        x[nodes.variables :] for x in (nodes.inner, nodes.alpha, nodes.start, nodes.size)
    )
    boundaries = jnp.arange(len(inner), dtype=jnp.int32)
    inside = inner & (boundaries >= start[:, None]) & (boundaries < (start + size - 1)[:, None])
    # Of n uniform α's in a subtree, the top node's is the highest with probability 1 / n. The product of
    # those probabilities is the volume of the region that the shape allows.
    subtree = jnp.where(inner & (alpha < 1), inside.sum(1, dtype=jnp.int32), 1)
    of_root = jnp.where(alpha.max() == 1, log_root[1], log_root[0])
    return take(log_shape, inner.sum()) + of_root + jnp.log(subtree.astype(alpha.dtype)).sum()


def draw_trees(rng: np.random.Generator, count: int, variables: int, node_weight: float, atom: float) -> Tree:
    """Draw a stack of trees exactly from the prior."""
    log_weights = np.arange(1, variables) * math.log(node_weight)
    weights = np.exp(log_weights - log_weights.max())
    inner_nodes = 1 + rng.choice(variables - 1, count, p=weights / weights.sum())
    members = _draw_shapes(rng, inner_nodes, variables)
    sizes = members.sum(2)
    holds = (members[:, :, None] >= members[:, None]).all(3) & (sizes > 0)[:, None]

    # A node's α is the highest of n uniform values below its parent's, where n counts its subtree's nodes.
    ratios = (1 - rng.random(sizes.shape)) ** (1 / np.maximum(holds.sum(2), 1))
    ratios[(sizes == variables) & (rng.random((count, 1)) < atom)] = 1
    alpha = np.where(holds, ratios[:, :, None], 1).prod(1)

    # Sorting by the largest sets first keeps each one's members side by side.
    by_size = np.take_along_axis(members, np.argsort(sizes, axis=1)[..., None], axis=1)
    order = np.lexsort(by_size.swapaxes(0, 1)).astype(np.int32)
    in_order = np.take_along_axis(members, order[:, None], axis=2)
    return Tree(order, np.where(in_order[..., 1:] & in_order[..., :-1], alpha[..., None], 1).min(1))


def _draw_shapes(
    rng: np.random.Generator, inner_nodes: Int[np.ndarray, " trees"], variables: int
) -> Bool[np.ndarray, "trees nodes D"]:
    """Draw shapes uniformly by the recursion of `shape_counts`, as the variables under each inner node."""
    trees = np.arange(len(inner_nodes))
    joins = np.zeros((variables, len(trees)), bool)
    for size in range(variables, 1, -1):
        ways = enumerate(zip((*shape_counts(size - 1), 0), shape_counts(size), strict=True))
        probability = np.array([m * fewer / max(total, 1) for m, (fewer, total) in ways])
        joins[size - 1] = rng.random(len(trees)) < probability[inner_nodes]
        inner_nodes = inner_nodes - ~joins[size - 1]

    # `members` has a row for each inner node, and then one for each variable.
    members = np.zeros((len(trees), 2 * variables - 1, variables), bool)
    members[:, variables - 1 :] = np.eye(variables, dtype=bool)
    made = np.zeros(len(trees), int)
    for column in range(1, variables):
        # The variable joins an inner node, or makes one on the edge above a node or an earlier variable.
        place = rng.integers(made + column * ~joins[column])
        row = np.where(place < made, place, place - made + variables - 1)
        below = members[trees, row]
        above = (members >= below[:, None]).all(2)
        above[trees, row] = joins[column]
        members[..., column] |= above
        below[:, column] = True
        splits = trees[~joins[column]]
        members[splits, made[splits]] = below[splits]
        made[splits] += 1
    return members[:, : variables - 1]
