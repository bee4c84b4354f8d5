"""Loops and indexing that compile to plain machine loops: no scatter, no sort, no wrapping of indices."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

Carry = TypeVar("Carry")
Values = TypeVar("Values")


def varying(values: Values) -> Values:
    """Within `jax.shard_map`, mark values as differing between devices. Elsewhere this does nothing.

    There a loop must give back the type that it began with, and a constant start has another type than a
    device's own data. The branches of a switch must agree in the same way.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def mark(value: Any) -> Any:
        marked = jax.typeof(value).manual_axis_type.varying
        return lax.pcast(value, tuple(axis for axis in axes if axis not in marked), to="varying")

    return jax.tree.map(mark, values) if axes else values


def varying_scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]], start: Carry, steps: Any, **options: Any
) -> Any:
    """`lax.scan`, which may begin with constants also within `jax.shard_map`."""
    return lax.scan(step, varying(start), steps, **options)


def switch(index: Array, branches: Sequence[Callable[..., Values]], *operands: Any) -> Values:
    """`lax.switch`. An index that differs between the devices of a `jax.shard_map` runs every branch.

    That is what `vmap` makes of such a switch, but there JAX 0.10 fails on branches that hold a constant.
    """
    index = jnp.asarray(index, jnp.int32)
    if not jax.typeof(index).manual_axis_type.varying:
        return lax.switch(index, branches, *operands)
    return jax.tree.map(partial(lax.select_n, index), *(branch(*operands) for branch in branches))


def loop(
    start: ArrayLike, stop: ArrayLike, body: Callable[[Array, Carry], Carry], carry: Carry, step: int = 1
) -> Carry:
    """`for i in range(start, stop, step)`. With a flag for `stop` it is an `if` that copies nothing."""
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
    """`array[index]`."""
    rest = array.shape[len(index) :]
    block = lax.dynamic_slice(
        array, _corner(array, index), (1,) * len(index) + rest, allow_negative_indices=False
    )
    return block.reshape(rest)


def get_block(array: Array, shape: tuple[int, ...], *corner: ArrayLike) -> Array:
    """The part of this shape from `corner` on. Its rows then share one check of the bounds."""
    return lax.dynamic_slice(array, _corner(array, corner), shape, allow_negative_indices=False)


def put(array: Array, value: ArrayLike, *index: ArrayLike) -> Array:
    """`array.at[index].set(value)`."""
    block = jnp.broadcast_to(jnp.asarray(value, array.dtype), (1,) * len(index) + array.shape[len(index) :])
    return lax.dynamic_update_slice(array, block, _corner(array, index), allow_negative_indices=False)


def take(array: Array | np.ndarray, *index: Array) -> Array:
    """`array[index]` for arrays of indices that are known to be in bounds."""
    unsigned = tuple(jnp.asarray(i, jnp.uint32) for i in index)
    return jnp.asarray(array).at[unsigned].get(mode="promise_in_bounds", wrap_negative_indices=False)


def get_span(flat: Array, index: ArrayLike, width: int) -> Array:
    """`flat.reshape(-1, width)[index]`. An array that is also gathered from is fastest kept flat."""
    return lax.dynamic_slice(flat, _corner(flat, (index * width,)), (width,), allow_negative_indices=False)


def put_span(flat: Array, values: Array, index: ArrayLike) -> Array:
    corner = _corner(flat, (index * values.shape[0],))
    return lax.dynamic_update_slice(flat, values, corner, allow_negative_indices=False)
