"""The fiddly parts of writing a move. All have fixed shapes, and work under jit and vmap."""

import math
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from tmjax.model.loops import get

# A key as its two words of data, which loops and branches carry more cheaply than a typed key.
Seed = UInt32[Array, "2"]


def as_key(seed: Seed) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def uniforms(key: PRNGKeyArray, dtype: Any, **shapes: tuple[int, ...]) -> SimpleNamespace:
    """Draw all of a move's uniform numbers at once, which costs much less than splitting the key for each.

    Args:
        key: a JAX random key.
        dtype: their precision, such as `state.alpha.dtype`.
        shapes: a name and a shape for each, as in `uniforms(key, float, coin=(), order=(5,))`.

    Returns:
        Independent numbers on [0, 1), as attributes with those names.
    """
    numbers = jax.random.uniform(key, (sum(map(math.prod, shapes.values())),), dtype)
    named, start = SimpleNamespace(), 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        setattr(named, name, numbers[start:stop].reshape(shape))
        start = stop
    return named


def columns(labels: Array) -> Int[Array, " D"]:
    """Number the variables, which also numbers the labels that clusters can have.

    Args:
        labels: any vector with an entry for each variable.

    Returns:
        0, 1, ..., D - 1.
    """
    return jnp.arange(labels.shape[0], dtype=jnp.int32)


def cluster_sizes(labels: Int[Array, " D"]) -> Int[Array, " D"]:
    """Count the variables of each cluster.

    Args:
        labels: the cluster of each variable.

    Returns:
        The number of variables with each label; 0 for a label that is not in use.
    """
    return (labels == columns(labels)[:, None]).sum(1, dtype=jnp.int32)


def free_label(labels: Int[Array, " D"]) -> Int[Array, ""]:
    """Find a label for a new cluster.

    Args:
        labels: the cluster of each variable.

    Returns:
        The lowest label that no variable has. If all stand alone there is none: it is the invalid label D.
    """
    return jnp.where(cluster_sizes(labels) == 0, columns(labels), labels.shape[0]).min()


def replace(values: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`values.at[index].set(value)`, in a form that lets the whole sampler compile to one CPU loop.

    Args:
        values: a vector.
        index: the entry to change, counted from 0.
        value: its new value.

    Returns:
        The changed vector.
    """
    return jnp.where(columns(values) == index, jnp.asarray(value, values.dtype), values)


def pick_cluster(
    key: PRNGKeyArray, labels: Int[Array, " D"], min_size: int = 1
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """Pick a cluster uniformly.

    Args:
        key: a JAX random key.
        labels: the cluster of each variable.
        min_size: pick among the clusters of at least this many variables.

    Returns:
        Its label, and the log probability of that choice. With no such cluster the log probability is +inf,
        so a correction that subtracts it declines the move.
    """
    eligible = cluster_sizes(labels) >= max(min_size, 1)
    return choose(jax.random.uniform(key), eligible), -jnp.log(eligible.sum())


def pick_subset(key: PRNGKeyArray, members: Bool[Array, " D"]) -> tuple[Bool[Array, " D"], Float[Array, ""]]:
    """Pick some but not all members, with every such subset equally likely.

    Args:
        key: a JAX random key.
        members: a mask of the variables to pick from.

    Returns:
        The subset as a mask, and the log probability of that choice. With fewer than two members the log
        probability is +inf, as in `pick_cluster`.
    """
    uniform = uniforms(key, float, order=members.shape, size=())
    return proper_subset(uniform.order, uniform.size, members), -log_subset_count(members.sum())


def log_subset_count(size: Int[Array, ""], dtype: jnp.dtype | type = float) -> Float[Array, ""]:
    """Count the subsets that `pick_subset` chooses among.

    Args:
        size: the number of members.
        dtype: of the result.

    Returns:
        log(2^size - 2); -inf for fewer than two members.
    """
    count = jnp.maximum(size, 1).astype(dtype)
    return jnp.where(
        size > 1, count * math.log(2) + jnp.log(1 - jnp.exp((1 - count) * math.log(2))), -jnp.inf
    )


def choose(uniform: Float[Array, ""], weights: Array) -> Int[Array, ""]:
    """Pick an index with probability proportional to its weight.

    Args:
        uniform: a random number on [0, 1).
        weights: numbers from 0 up, or a mask.

    Returns:
        The index; 0 if all weights are 0.
    """
    index, weights = columns(weights), weights.astype(uniform.dtype)
    before = jnp.where(index < index[:, None], weights, 0).sum(1)
    return jnp.where((weights > 0) & (before <= uniform * weights.sum()), index, 0).max()


def choose_among_many(uniform: Float[Array, "2"], weights: Array) -> Int[Array, ""]:
    """Choose a group of indices and then one of those, since the work of `choose` grows as the square."""
    width = math.isqrt(len(weights) - 1) + 1
    groups = jnp.pad(weights.astype(uniform.dtype), (0, -len(weights) % width)).reshape(-1, width)
    group = choose(uniform[0], groups.sum(1))
    return group * width + choose(uniform[1], get(groups, group))


def subset_of_size(uniform: Float[Array, " D"], members: Bool[Array, " D"], size: Array) -> Bool[Array, " D"]:
    """Pick a given number of members, with every such subset equally likely.

    Args:
        uniform: a random number for each variable. The members with the lowest are picked.
        members: a mask of the variables to pick from.
        size: how many to pick.

    Returns:
        The subset, as a mask.
    """
    index = columns(members)
    earlier = (uniform < uniform[:, None]) | ((uniform == uniform[:, None]) & (index < index[:, None]))
    return members & ((earlier & members).sum(1, dtype=jnp.int32) < size)


def proper_subset(
    for_order: Float[Array, " D"], for_size: Float[Array, ""], members: Bool[Array, " D"]
) -> Bool[Array, " D"]:
    """Pick some but not all members as `pick_subset` does, from numbers that `uniforms` has drawn.

    Args:
        for_order: a random number for each variable.
        for_size: one more, which picks a size in proportion to the number of subsets that have it.
        members: a mask of the variables to pick from.

    Returns:
        The subset, as a mask.
    """
    count = members.shape[0]
    ways = [[math.comb(n, r) / 2**n * (0 < r < n) for r in range(count)] for n in range(count + 1)]
    size = choose(for_size, jnp.asarray(ways, for_size.dtype)[members.sum()])
    return subset_of_size(for_order, members, size)
