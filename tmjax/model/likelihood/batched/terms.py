"""The terms of the clusters' polynomials and the root's values, scaled to stay within range."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood.batched import platforms
from tmjax.model.likelihood.batched.layout import Layout
from tmjax.model.loops import take

# A scaled power is at most 1 / (1 - α) < e^40, unless its coefficient is 0.
_LARGEST_LOG_POWER = 40


class SlotTerms(NamedTuple):
    """One term a slot, from the highest power of each polynomial down to its first."""

    value: Float[Array, "D N"]
    closes: Bool[Array, "D N"]  # a polynomial ends here
    closes_group: Bool[Array, "D N"] | None = None  # so does a set of simultaneous maxima


def cluster_terms(
    layout: Layout, log_weight: Float[Array, "D N"], d: Int[Array, "D N"], j: Int[Array, " D #N"]
) -> tuple[SlotTerms, Float[Array, " N"]]:
    """f[d, j]·uʲ for each slot's own d and j, and the logarithm of what they were divided by.

    Each polynomial is divided by about the larger of its first and last terms. One with d = 0 is left out.
    """
    size = len(d)
    log_u = log_weight + layout.log_scaling[:, None]
    log_scale = jnp.maximum(layout.log_gap[:, None] + log_u, d * log_u)
    row = layout.first[:, None] + jnp.maximum(d - 1, 0)
    coefficient = platforms.stored_on_cpu(take(layout.cluster_table, row * size + j - 1))
    power = platforms.quick_exp(jnp.minimum(j * log_u - log_scale, _LARGEST_LOG_POWER))
    closes = (j == 1) & (d > 0)
    terms = SlotTerms(jnp.where(d > 0, coefficient * power, 0), closes)
    return terms, platforms.sum_over_slots(jnp.where(closes, log_scale, 0))


def simultaneous_terms(
    layout: Layout, log_weight: Float[Array, "D N"], group: Int[Array, "D N"]
) -> tuple[SlotTerms, Float[Array, " N"]]:
    """The same for Stephenson–Tawn, where a cluster has a polynomial in each group of simultaneous maxima.

    The terms of each row come back sorted by group, then cluster. Missing values have the group D.
    """
    size, length = group.shape
    slot = jnp.arange(size, dtype=jnp.int16)[:, None]
    key = platforms.stored(group * size + layout.first[:, None].astype(jnp.int16))

    def count(compare: Callable[[Array, Array], Array], keys: Int[Array, "D N"]) -> Int[Array, "D N"]:
        return platforms.sum_of_pairs(compare(keys[:, None], keys).astype(jnp.int16))

    # Sorting by counting: where the run of equal keys starts and stops, and each slot's place in it.
    start, stop, place = platforms.stored(
        (
            count(jnp.less, key),
            count(jnp.less_equal, key),
            count(jnp.less, key.astype(jnp.int32) * size + slot),
        )
    )
    terms, log_scale = cluster_terms(
        layout, log_weight, jnp.where(group < size, stop - start, 0), stop - place
    )
    order = platforms.stored(platforms.sum_of_pairs(jnp.where(place[:, None] == slot, slot[:, None], 0)))
    value, marks = (
        take(values.reshape(-1), order.astype(jnp.int32) * length + jnp.arange(length, dtype=jnp.int32))
        for values in platforms.stored((terms.value, 2 * group + terms.closes))
    )
    closes, group = platforms.stored((marks & 1 == 1, marks >> 1))
    following = jnp.pad(group[1:], ((0, 1), (0, 0)), constant_values=size)
    return SlotTerms(value, closes, closes & (group != following)), log_scale


def root_values(
    table: Float[Array, "D D"], log_r: Float[Array, " N"], tilted: Bool[Array, " N"]
) -> Float[Array, "D N"]:
    """Σ_j f[m, j]·r^(j-1) for m = 1..D. Where `tilted`, divided by r^(m-1): a polynomial in 1/r."""
    size = len(table)
    m, power = np.ogrid[:size, :size]
    backwards = jnp.where(power <= m, take(table.reshape(-1), jnp.asarray(m * size + abs(m - power))), 0)
    x, backwards = platforms.stored_on_cpu((jnp.exp(-jnp.abs(log_r)), backwards))
    coefficients = jnp.where(tilted, backwards[..., None], table[..., None])
    values = coefficients[:, -1]
    for lower in reversed(range(size - 1)):
        values = values * x + coefficients[:, lower]
    return values
