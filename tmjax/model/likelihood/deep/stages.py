"""The merges of `merges.log_derivative` on numbers, arranged to move little memory. It has no gradients.

Merges are sorted by size, so the k-th has at most k + 1 variables, whatever the tree. They therefore run in
stages, each with arrays no longer than its last merge needs. A merge is three passes: one fetches the two
polynomials, one multiplies them, and one lifts the product and stores it.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood import platforms
from tmjax.model.likelihood.deep.algebras import AsNumbers, next_lifting_row, root_exponents, tilt
from tmjax.model.likelihood.deep.merges import Merges, lifting_ratios
from tmjax.model.loops import get, get_block, take, varying_scan

# Up to 16 variables each merge has a stage. Larger trees have gradually fewer stages, since each adds to the
# time to compile, and the more the larger it is.
_STAGES_BY_VARIABLES, _FEWEST_STAGES = 240, 5
_MOST_POWERS_SPELT_OUT = 21


class _Plan(NamedTuple):
    """The merges of each stage, and where each merge's polynomial lies in the store.

    At its offset comes the sum of the coefficients, and then the coefficients from the constant on.
    """

    stages: list[range]
    offset: Int[np.ndarray, " merges"]
    powers: Int[np.ndarray, " merges"]


def _plan(size: int) -> _Plan:
    count = min(size - 1, max(_FEWEST_STAGES, round(_STAGES_BY_VARIABLES / size)))
    # The longer stages come first, where the merges are cheap.
    stages = [range(part[0], part[-1] + 1) for part in np.array_split(np.arange(size - 1), count)]
    powers = np.concatenate([np.full(len(stage), stage.stop + 2, np.int32) for stage in stages])
    return _Plan(stages, np.cumsum(powers + 1, dtype=np.int32) - powers - 1, powers)


def staged_log_derivative(
    merges: Merges,
    log_v: Float[Array, "subtrees N"],
    log_u: Float[Array, "subtrees N"],
    active: Bool[Array, "D N"],
    log_share: Float[Array, " N"],
) -> Float[Array, " N"]:
    """Return the same values as `log_derivative` does with `AsNumbers`."""
    size, length = active.shape
    plan, algebra = _plan(size), AsNumbers(tilt(size))
    ratios = lifting_ratios(merges).at[-1].set(merges.alpha[-1])[size:]
    store = jnp.zeros((plan.offset[-1] + plan.powers[-1] + 1, length), log_v.dtype)

    def factor(store: Array, subtree: Int[Array, ""], powers: int) -> Float[Array, "powers N"]:
        """Return the subtree's polynomial at u·t, divided by its sum and without the first power of u."""
        merge, j = jnp.maximum(subtree - size, 0), jnp.arange(powers)[:, None]
        block = get_block(store, (1 + powers, length), take(plan.offset, merge), 0)
        own = block[1:] * jnp.exp(jnp.maximum(j - 1, 0) * get(log_u, subtree)) / block[0]
        leaf = algebra.leaf(get(active, jnp.minimum(subtree, size - 1)), powers, store.dtype)
        return jnp.where(subtree < size, leaf, jnp.where(j < take(plan.powers, merge), own, 0))

    def merge(store: Array, step: tuple) -> tuple[Array, None]:
        offset, (larger, smaller), table = step
        powers = len(table)
        large, small = platforms.stored(
            (factor(store, larger, powers - 1), factor(store, smaller, (powers + 1) // 2))
        )
        product = algebra.multiply(jnp.pad(large, ((0, 1), (0, 0))), small)
        product = platforms.stored(
            platforms.not_unrolled(product) if powers > platforms.SPELT_OUT else product
        )
        lifted = _lifted(product, table)
        return lax.dynamic_update_slice(store, lifted, (offset, np.int32(0))), None

    for stage in plan.stages:
        part = slice(stage.start, stage.stop)
        tables = _tables(ratios[part], int(plan.powers[stage.start]), algebra.tau)
        steps = plan.offset[part], merges.joined[part], tables
        store = varying_scan(merge, store, steps)[0]

    store = platforms.stored(store)
    # A polynomial with no constant has members, and so had a first power of u to leave out.
    below = plan.offset[:-1]
    of_merges = jnp.log(store[below]) + jnp.where(store[below + 1] == 0, log_u[size:-1], 0)
    of_leaves = jnp.where(active, log_u[:size] + log_v[:size] + algebra.log_leaf, 0)
    log_x = jnp.log(merges.alpha[-1]) + log_v[-1] - algebra.log_leaf
    of_root = jnp.log(store[plan.offset[-1] + 1 :]) + root_exponents(size + 1, log_x, log_share)
    by_row = of_merges.sum(0) + platforms.not_unrolled(of_leaves.sum(0)) + logsumexp(of_root, axis=0)
    # WORKAROUND(jax<=0.12): if XLA fused the last kernel into the caller's sum, it would give each thread a
    # dozen rows, and spill.
    return platforms.stored_on_accelerator(by_row)


def _lifted(product: Float[Array, "m N"], table: Float[Array, "m j"]) -> Float[Array, "j N"]:
    """Return table.T @ product. Spelt out it fuses with the next write, but compiles slowly when large."""
    if len(table) > _MOST_POWERS_SPELT_OUT:
        return jnp.dot(table.T, product, precision="highest")
    return reduce(jnp.add, (table[m, :, None] * product[m] for m in range(len(table))))


def _tables(ratios: Float[Array, " merges"], powers: int, tau: float) -> Float[Array, "merges m j"]:
    """Return each merge's table e[m, j], with the sum over j as a first column."""

    def next_row(row: Array, m: Array) -> tuple[Array, Array]:
        return platforms.stored(next_lifting_row(row, m, ratios[:, None], tau)), row

    m = jnp.arange(powers, dtype=ratios.dtype)
    rows = platforms.scan(next_row, jnp.broadcast_to(m == 0, (len(ratios), powers)).astype(m.dtype), m)[1]
    return platforms.stored(jnp.concatenate([rows.sum(2, keepdims=True), rows], axis=2).swapaxes(0, 1))
