"""What depends on the tree alone: the variables in the order of their clusters, and the coefficients."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from tmjax.model.likelihood.batched.platforms import SPELT_OUT, not_unrolled, scan, stored
from tmjax.model.likelihood.fastmath import horner
from tmjax.model.loops import take


class Layout(NamedTuple):
    """A tree by slot: each slot holds a variable, and the members of a cluster lie side by side.

    The tables hold f[d, j] = c[d, j](a) / (aʲ·κ^(d-j)), for d and j from 1. The unit κ of a node with n
    variables is max(1, n/e), about (n!)^(1/n), and keeps its coefficients within e^±n.

    Attributes:
        first, last: the first and last slots of this slot's cluster.
        rate: 1 / (α0·α_k).
        log_lead: log(κ_k / (α0·α_k)), a factor of the density for each active variable.
        log_scaling: log(α_k·κ_0 / κ_k), which turns w_k into the argument of the cluster's polynomial.
        log_gap: log(1 - α_k), which is about log f[d, 1].
        log_root_scaling: log(α0 / κ_0), which turns V into the argument of the root's polynomials.
        cluster_table: flat. Row d of the cluster that starts at slot s is row s + d - 1.
    """

    variable: Int[Array, " D"]
    first: Int[Array, " D"]
    last: Int[Array, " D"]
    alpha: Float[Array, " D"]
    rate: Float[Array, " D"]
    log_lead: Float[Array, " D"]
    log_scaling: Float[Array, " D"]
    log_gap: Float[Array, " D"]
    log_root_scaling: Float[Array, ""]
    root_table: Float[Array, "D D"]
    cluster_table: Float[Array, " D*D"]


def lay_out_tree(labels: Int[Array, " D"], alpha0: Float[Array, ""], alpha: Float[Array, " K"]) -> Layout:
    """Sorts by counting, which fuses with its neighbours as a sort would not."""
    size, dtype = labels.shape[0], alpha.dtype
    index = jnp.arange(size, dtype=jnp.int32)
    key = labels.astype(jnp.int32) * size + index
    slot = (key < key[:, None]).sum(1, dtype=jnp.int32)
    variable = jnp.where(slot == index[:, None], index, 0).sum(1, dtype=jnp.int32)
    label = take(labels, variable)
    first = (labels < label[:, None]).sum(1, dtype=jnp.int32)
    members = (labels == label[:, None]).sum(1, dtype=jnp.int32)
    # The α of a variable on its own has no effect, and 1 adds the least rounding.
    own_alpha = jnp.where(members > 1, take(alpha, label), 1)
    root_unit, unit = max(1.0, size / math.e), jnp.maximum(1, members.astype(dtype) / math.e)

    def root_and_clusters(root: Array | float, by_slot: Array) -> Float[Array, "D 2"]:
        return jnp.stack([jnp.broadcast_to(root, size), by_slot], axis=1, dtype=dtype)

    tables = _coefficients(
        d=root_and_clusters(index, index - first),
        a=root_and_clusters(alpha0, own_alpha),
        unit=root_and_clusters(root_unit, unit),
    )
    rate = 1 / (alpha0 * own_alpha)
    layout = Layout(
        variable=variable,
        first=first,
        last=first + members - 1,
        alpha=own_alpha,
        rate=rate,
        log_lead=jnp.log(unit * rate),
        log_scaling=jnp.log(own_alpha * root_unit / unit),
        log_gap=jnp.log1p(-own_alpha),
        log_root_scaling=jnp.log(alpha0 / root_unit),
        root_table=tables[:, 0],
        cluster_table=tables[:, 1].reshape(-1),
    )
    return stored(layout)


def _coefficients(
    d: Float[Array, "D tables"], a: Float[Array, "D tables"], unit: Float[Array, "D tables"]
) -> Float[Array, "D tables D"]:
    """Row d + 1 of a node's table at each slot. The recursion takes a GPU one launch a row."""
    if len(d) > SPELT_OUT:
        return _by_recursion(d, a, unit)
    return lax.platform_dependent(d, a, unit, cpu=_by_recursion, default=_as_polynomials)


def _by_recursion(
    d: Float[Array, "D tables"], a: Float[Array, "D tables"], unit: Float[Array, "D tables"]
) -> Float[Array, "D tables D"]:
    """Each step makes row d + 1 from row d, so a table starts afresh wherever d is 0."""
    j = jnp.arange(1, d.shape[0] + 1, dtype=d.dtype)
    d, a, unit = d[..., None], a[..., None], unit[..., None]
    # d - a j, written so that nothing cancels when a is near 1.
    weights = ((d - j) + (1 - a) * j) / unit

    def next_row(row: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        restarts, weight = step
        row = jnp.where(restarts, j == 1, jnp.pad(row[:, :-1], ((0, 0), (1, 0))) + weight * row)
        return row, row

    return scan(next_row, jnp.zeros_like(weights[0]), (d == 0, weights))[1]


def _as_polynomials(
    d: Float[Array, "D tables"], a: Float[Array, "D tables"], unit: Float[Array, "D tables"]
) -> Float[Array, "D tables D"]:
    """The same recursion, done beforehand on polynomials in 1 - a. No coefficient of theirs is negative."""
    size = len(d)
    j = np.arange(1, size + 1)
    by_power = np.zeros((size, size, size))  # by power of 1 - a, row and j
    by_power[0, 0, 0] = 1
    for row in range(1, size):
        before = by_power[:, row - 1]
        by_power[:, row] = np.pad(before[:, :-1], ((0, 0), (1, 0))) + (row - j) * before
        by_power[1:, row] += j * before[:-1]
    coefficients = [take(table.astype(a.dtype), d) for table in by_power[::-1]]
    powers_of_unit = not_unrolled(d[..., None] + (1 - j).astype(d.dtype))
    return horner(coefficients, 1 - a[..., None]) / unit[..., None] ** powers_of_unit
