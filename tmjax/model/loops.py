"""Loops and indexing that compile to plain machine loops: no scatter, no sort, no wrapping of indices."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike

Carry = TypeVar("Carry")


def loop(
    start: ArrayLike, stop: ArrayLike, body: Callable[[Array, Carry], Carry], carry: Carry, step: int = 1
) -> Carry:
    """`for i in range(start, stop, step)`. With a flag for `stop` it is an `if` that copies nothing."""
    end = jnp.asarray(stop, jnp.int32)
    return lax.while_loop(
        lambda state: state[0] < end if step > 0 else state[0] > end,
        lambda state: (state[0] + step, body(*state)),
        (jnp.asarray(start, jnp.int32), carry),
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
