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
from jaxtyping import Float

from tmjax.model.deep.nodes import Nodes
from tmjax.model.deep.tree import Tree
from tmjax.model.loops import take


@cache
def shape_counts(variables: int) -> tuple[int, ...]:
    """T(D, m), the number of shapes with m inner nodes, for m from 0 to D - 1."""
    if variables == 1:
        return (1,)
    fewer = (0, *shape_counts(variables - 1), 0)
    # The last variable joins one of the m nodes, or makes a new one on an edge.
    return tuple(m * fewer[m + 1] + (variables + m - 2) * fewer[m] for m in range(variables))


def log_shape_priors(variables: int, node_weight: float) -> Float[np.ndarray, " {variables}"]:
    """The log prior of one shape by its number of inner nodes, up to a constant."""
    counts = enumerate(shape_counts(variables))
    return np.array(
        [m * math.log(node_weight) - math.log(count) if count else -np.inf for m, count in counts]
    )


def tree_log_prior(
    nodes: Nodes, log_shape: Float[Array, " D"], log_root: Float[Array, "2"]
) -> Float[Array, ""]:
    """Against Lebesgue measure for each α below 1. `log_root` is for a root below 1, and at 1."""
    inner, alpha, start, size = (
        x[nodes.variables :] for x in (nodes.inner, nodes.alpha, nodes.start, nodes.size)
    )
    gaps = jnp.arange(len(inner), dtype=jnp.int32)
    inside = inner & (gaps >= start[:, None]) & (gaps < (start + size - 1)[:, None])
    # A node is the highest of its subtree's n with the probability 1 / n, which gives the region's volume.
    subtree = jnp.where(inner & (alpha < 1), inside.sum(1, dtype=jnp.int32), 1)
    of_root = jnp.where(alpha.max() == 1, log_root[1], log_root[0])
    return take(log_shape, inner.sum()) + of_root + jnp.log(subtree.astype(alpha.dtype)).sum()


def draw_tree(rng: np.random.Generator, variables: int, node_weight: float, atom: float) -> Tree:
    """An exact draw from the prior."""
    log_weights = np.arange(1, variables) * math.log(node_weight)
    weights = np.exp(log_weights - log_weights.max())
    inner_nodes = 1 + rng.choice(variables - 1, p=weights / weights.sum())
    root = _draw_shape(rng, variables, int(inner_nodes))

    def count(node: list | int) -> int:
        return 1 + sum(map(count, node)) if isinstance(node, list) else 0

    def with_alphas(node: list, alpha: float) -> tuple:
        # The highest of n uniform values below the parent's.
        below = [alpha * (1 - rng.random()) ** (1 / max(count(child), 1)) for child in node]
        return alpha, [
            with_alphas(c, a) if isinstance(c, list) else c for c, a in zip(node, below, strict=True)
        ]

    root_alpha = 1.0 if rng.random() < atom else (1 - rng.random()) ** (1 / inner_nodes)
    return Tree.from_nested(with_alphas(root, root_alpha))


def _draw_shape(rng: np.random.Generator, variables: int, inner_nodes: int) -> list:
    """Nested lists, uniform among the shapes with this many inner nodes, by the recursion of their count."""
    joins = {}
    for size in range(variables, 1, -1):
        joining = inner_nodes * (*shape_counts(size - 1), 0)[inner_nodes]
        joins[size - 1] = rng.random() < joining / shape_counts(size)[inner_nodes]
        inner_nodes -= not joins[size - 1]
    above_root: list = [0]
    nodes: list[list] = []
    for column in range(1, variables):
        if joins[column]:
            nodes[rng.integers(len(nodes))].append(column)
            continue
        edges = [(node, place) for node in (above_root, *nodes) for place in range(len(node))]
        node, place = edges[rng.integers(len(edges))]
        node[place] = [node[place], column]
        nodes.append(node[place])
    return above_root[0]
