"""The one exact simulator of the nested logistic law, for trees of any depth, in NumPy or JAX.

With a the ratio of a node's α to its parent's, and S a positive a-stable variable of that node's own,

    log Z_i = a·log S + a·(the same for the next node towards variable i)

down to a Gumbel variable for each leaf (Stephenson 2003). The caller brings the random numbers, which lets
`NestedLogistic` use a JAX key, predictions use NumPy, and return levels use weighted Sobol' points.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Integer

AnyArray = Array | np.ndarray


class StableNodes(NamedTuple):
    """The inner nodes of a tree, with their random numbers.

    Attributes:
        ratio: each node's α over its parent's. The root comes first, and its ratio is its α.
        angle: uniform on (0, 1), in half turns. S is large near 1.
        wait: standard exponential. S is large near 0.
    """

    ratio: Float[AnyArray, "*#draws nodes"]
    angle: Float[AnyArray, "*draws nodes"]
    wait: Float[AnyArray, "*draws nodes"]


def simulate_log_z(
    nodes: StableNodes,
    levels: Sequence[Integer[AnyArray, "*#draws D"]],
    gumbel: Float[AnyArray, "*draws D"],
    *,
    quick_sines: bool = False,
) -> Float[AnyArray, "*draws D"]:
    """Turn the random numbers into the logs of draws with unit Fréchet margins.

    Args:
        nodes: the inner nodes of each draw's tree.
        levels: for each level below the root, the node that holds each variable, counted without the root.
            A variable that hangs from a higher level is given any node with a ratio of 1.
        gumbel: standard Gumbel variables.
        quick_sines: take the sines in float32, which in NumPy is much faster and still gives seven digits.
    """
    shared, log_z = scaled_log_stable(nodes, quick_sines), gumbel
    for node in reversed(levels):
        log_z = _by_variable(shared[..., 1:], node) + _by_variable(nodes.ratio[..., 1:], node) * log_z
    return shared[..., :1] + nodes.ratio[..., :1] * log_z


def scaled_log_stable(nodes: StableNodes, quick_sines: bool = False) -> Float[AnyArray, "*draws nodes"]:
    """Return a·log S by Kanter's formula. It is 0 at a = 1, and finite where S itself would overflow."""
    xp: Any = nodes.angle.__array_namespace__()

    def sine(angle: Any) -> Any:
        # Of two angles with one sine, the smaller keeps its digits. The floor keeps its log finite.
        radians = math.pi * xp.maximum(xp.minimum(angle, 1 - angle), 1e-30)
        return xp.sin(radians.astype(np.float32) if quick_sines else radians)

    a, angle = nodes.ratio, nodes.angle
    of_wait = xp.where(a == 1, 0, (1 - a) * xp.log(sine((1 - a) * angle) / nodes.wait))
    return a * xp.log(sine(a * angle)) - xp.log(sine(angle)) + of_wait


def _by_variable(by_node: Any, node: Any) -> Any:
    if node.ndim == 1:
        return by_node[..., node]
    xp: Any = by_node.__array_namespace__()
    return xp.take_along_axis(by_node, xp.broadcast_to(node, (*by_node.shape[:-1], node.shape[-1])), axis=-1)
