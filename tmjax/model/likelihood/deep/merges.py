"""The recursion for any tree as D - 1 merges of two subtrees. It has fixed shapes and gives gradients.

A node with k children is k - 1 merges at one height. All but the last only multiply polynomials.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood.deep.algebras import Algebra
from tmjax.model.loops import varying_scan


class Merges(NamedTuple):
    """A tree's merges, each after those that it joins. Subtree i is column i, and subtree D + k is merge k.

    Attributes:
        joined: the two subtrees, the larger first.
        node: for each subtree, the merge that completes the node which it is part of; for a column, itself.
        parent: for each subtree, the merge that completes the node which it is joined into. The root has
            itself.
        alpha: the α of each subtree's node; 1 for a column.
    """

    joined: Int[Array, "merges 2"]
    node: Int[Array, " subtrees"]
    parent: Int[Array, " subtrees"]
    alpha: Float[Array, " subtrees"]


def merges_of(order: Int[Array, " D"], heights: Float[Array, " merges"]) -> Merges:
    size = len(order)
    boundaries = jnp.arange(size - 1)
    earlier, later = boundaries < boundaries[:, None], boundaries > boundaries[:, None]
    higher, level = heights > heights[:, None], heights == heights[:, None]
    # Among boundaries of equal height, the first is merged last.
    start = jnp.where((higher | level) & earlier, boundaries + 1, 0).max(1)
    stop = jnp.where(higher & later, boundaries + 1, size).min(1)
    node_start = jnp.where(higher & earlier, boundaries + 1, 0).max(1)
    last_of_node = jnp.argmax(level & (boundaries >= node_start[:, None]), axis=1)

    key = (stop - start) * size + boundaries
    subtree = size + (key < key[:, None]).sum(1)
    boundary_of = jnp.argmax(subtree == size + boundaries[:, None], axis=1)

    def covering(first: Array, end: Array) -> Array:
        merge = jnp.where((start == first[:, None]) & (stop == end[:, None]), subtree, 0).max(1)
        return jnp.where(end - first == 1, order[first], merge)

    halves = jnp.stack([covering(start, boundaries + 1), covering(boundaries + 1, stop)], axis=1)
    left_is_larger = boundaries + 1 - start >= stop - boundaries - 1
    joined = jnp.where(left_is_larger[:, None], halves, halves[:, ::-1])[boundary_of]
    node = subtree[last_of_node][boundary_of]
    subtrees = jnp.arange(2 * size - 1)
    is_joined = (joined == subtrees[:, None, None]).any(2)
    parent = jnp.where(is_joined.any(1), node[jnp.argmax(is_joined, axis=1)], subtrees)
    alpha = jnp.pad(heights[last_of_node][boundary_of], (size, 0), constant_values=1)
    return Merges(joined, jnp.concatenate([jnp.arange(size), node]), parent, alpha)


def log_exponents(
    merges: Merges, log_z: Float[Array, "D N"], present: Bool[Array, "D N"]
) -> tuple[Float[Array, "subtrees N"], Bool[Array, "subtrees N"]]:
    """Return log V of every subtree, and whether any of its values is present. If none is, log V is 0."""
    size = len(log_z)

    def merge(carry: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (log_v, any_present), (subtree, joined, alpha) = carry, step
        first, second = (log_v[side] for side in joined)
        has_first, has_second = (any_present[side] for side in joined)
        top = lax.stop_gradient(jnp.maximum(first, second))
        both = top + alpha * jnp.log(jnp.exp((first - top) / alpha) + jnp.exp((second - top) / alpha))
        merged = jnp.where(has_first & has_second, both, first + second)
        return (
            lax.dynamic_update_index_in_dim(log_v, merged, subtree, 0),
            lax.dynamic_update_index_in_dim(any_present, has_first | has_second, subtree, 0),
        ), None

    room = (0, size - 1), (0, 0)
    start = jnp.pad(jnp.where(present, -log_z, 0), room), jnp.pad(present, room)
    return varying_scan(merge, start, (jnp.arange(size, 2 * size - 1), merges.joined, merges.alpha[size:]))[0]


def log_weights(
    merges: Merges, log_v: Float[Array, "subtrees N"], present: Bool[Array, "subtrees N"]
) -> Float[Array, "subtrees N"]:
    """Return log u = log(a·w) of each subtree in its parent, or 0 if the subtree is only part of a node."""
    parent_alpha = merges.alpha[merges.parent, None]
    log_w = (log_v[merges.node] - log_v[merges.parent]) / parent_alpha
    counts = present & (merges.node != merges.parent)[:, None]
    return jnp.where(counts, jnp.log(merges.alpha[:, None] / parent_alpha) + log_w, 0)


def lifting_ratios(merges: Merges) -> Float[Array, " subtrees"]:
    """Return each α over its parent's. For a part of a node and for the root it is 1, which lifts nothing."""
    return jnp.where(merges.node == merges.parent, 1, merges.alpha / merges.alpha[merges.parent])


def log_derivative(
    algebra: Algebra,
    merges: Merges,
    log_v: Float[Array, "subtrees N"],
    log_u: Float[Array, "subtrees N"],
    active: Bool[Array, "D N"],
    log_share: Float[Array, " N"],
) -> Float[Array, " N"]:
    """Return log(∂_A G / G) for the active variables A, with V times `share` and the ratio over `share`.

    A share of 1 gives the density's term, and its limit of 0 gives -∂_A V.
    """
    size, dtype = len(active), log_v.dtype
    powers = size + 1
    ratios = lifting_ratios(merges)  # the root is lifted as it is evaluated

    def merge(carry: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (factors, total), (index, joined, ratio, own_log_u) = carry, step

        def factor(subtree: Array) -> Array:
            leaf = algebra.leaf(active[jnp.minimum(subtree, size - 1)], powers, dtype)
            return jnp.where(subtree < size, leaf, factors[jnp.maximum(subtree - size, 0)])

        product = algebra.multiply(factor(joined[0]), factor(joined[1])[: size // 2 + 1])
        polynomial, log_scale = algebra.substitute(algebra.lift(product, ratio), own_log_u)
        total += log_scale + jnp.where(algebra.has_members(polynomial), own_log_u, 0)
        return (lax.dynamic_update_index_in_dim(factors, polynomial, index, 0), total), None

    of_leaves = jnp.where(active, log_u[:size] + log_v[:size] + algebra.log_leaf, 0).sum(0)
    start = jnp.zeros((size - 1, powers, active.shape[1]), dtype), of_leaves
    steps = jnp.arange(size - 1), merges.joined, ratios[size:], log_u[size:]
    factors, total = varying_scan(merge, start, steps)[0]
    root_alpha = merges.alpha[-1]
    log_rate = jnp.log(root_alpha) + log_v[-1]
    return total + algebra.lift_and_evaluate(factors[-1], root_alpha, log_rate, log_share)
