"""Loops and indexing that compile to plain machine loops: no scatter, no sort, no wrapping of indices."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import ArrayLike, Bool

Carry = TypeVar("Carry")
Values = TypeVar("Values")


def varying(values: Values) -> Values:
    """Within `jax.shard_map`, mark values as differing between devices. Elsewhere this does nothing.

    Within `shard_map` a loop must return the type that it began with, and a constant start has another type
    than a device's own data. The branches of a switch must agree in the same way.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(value: Any) -> Any:
        marked = jax.typeof(value).manual_axis_type.varying
        return lax.pcast(value, tuple(axis for axis in axes if axis not in marked), to="varying")

    return jax.tree.map(mark, values) if axes else values


def varying_scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]], start: Carry, steps: Any, **options: Any
) -> Any:
    """Run `lax.scan` from a start that may hold constants, even within `jax.shard_map`."""
    return lax.scan(step, varying(start), steps, **options)


def switch(index: Array, branches: Sequence[Callable[..., Values]], *operands: Any) -> Values:
    """Run `lax.switch`, or every branch if the index differs between the devices of a `jax.shard_map`."""
    index = jnp.asarray(index, jnp.int32)
    if not jax.typeof(index).manual_axis_type.varying:
        return lax.switch(index, branches, *operands)
    # WORKAROUND(jax<=0.12): `vmap` would turn the switch into this same selection, but JAX 0.10 then fails on
    # branches that hold a constant. No later version is known to be free of that.
    return jax.tree.map(partial(lax.select_n, index), *(branch(*operands) for branch in branches))


@custom_vmap
def for_all(holds: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return `holds`, or under `vmap` whether it is true of the whole batch.

    A branch on each member's own answer would run both sides.
    """
    return holds


for_all.def_vmap(lambda size, batched, holds: (for_all(holds.all()), False))


def loop(
    start: ArrayLike, stop: ArrayLike, body: Callable[[Array, Carry], Carry], carry: Carry, step: int = 1
) -> Carry:
    """Run `carry = body(i, carry)` for each i in `range(start, stop, step)`, and return the last carry.

    From 0 to a Boolean `stop`, this is an `if` that does not copy the carry.
    """
    end = jnp.asarray(stop, jnp.int32)
    return lax.while_loop(
        lambda state: state[0] < end if step > 0 else state[0] > end,
        lambda state: (state[0] + step, varying(body(*state))),
        varying((jnp.asarray(start, jnp.int32), carry)),
    )[1]


def _corner(array: Array, index: tuple[ArrayLike, ...]) -> list:
    # Unsigned indices need half the bounds checks.
    return [jnp.asarray(i).astype(jnp.uint32) for i in index] + [np.uint32(0)] * (array.ndim - len(index))


def get(array: Array, *index: ArrayLike) -> Array:
    """Return `array[index]`."""
    rest = array.shape[len(index) :]
    return get_block(array, (1,) * len(index) + rest, *index).reshape(rest)


def get_block(array: Array, shape: tuple[int, ...], *corner: ArrayLike) -> Array:
    """Return the block of this shape that starts at `corner`. Its rows share one check of the bounds."""
    return lax.dynamic_slice(array, _corner(array, corner), shape, allow_negative_indices=False)


def put(array: Array, value: ArrayLike, *index: ArrayLike) -> Array:
    """Return `array.at[index].set(value)`."""
    block = jnp.broadcast_to(jnp.asarray(value, array.dtype), (1,) * len(index) + array.shape[len(index) :])
    return lax.dynamic_update_slice(array, block, _corner(array, index), allow_negative_indices=False)


def take(array: Array | np.ndarray, *index: Array) -> Array:
    """Return `array[index]` for arrays of indices that are known to be in bounds."""
    unsigned = tuple(jnp.asarray(i, jnp.uint32) for i in index)
    return jnp.asarray(array).at[unsigned].get(mode="promise_in_bounds", wrap_negative_indices=False)


def get_span(flat: Array, index: ArrayLike, width: int) -> Array:
    """Return `flat.reshape(-1, width)[index]`. An array that is also gathered from is fastest kept flat."""
    return get_block(flat, (width,), index * width)


def put_span(flat: Array, values: Array, index: ArrayLike) -> Array:
    """Return `flat` with `values` in the span that `get_span` reads at `index`."""
    corner = _corner(flat, (index * values.shape[0],))
    return lax.dynamic_update_slice(flat, values, corner, allow_negative_indices=False)
