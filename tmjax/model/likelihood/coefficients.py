"""The table of non-negative coefficients behind every derivative of the distribution function."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from tmjax.model.loops import varying_scan


def scaled_coefficients(a: Float[Array, "*batch"], size: int) -> Float[Array, "{size}+1 *batch {size}+1"]:
    """f[d, ..., j] = c[d, j](a) · j! / (d! aʲ), which stays within float32's range up to d = 128."""
    j = jnp.arange(size + 1, dtype=a.dtype)

    def next_row(row: Array, d: Array) -> tuple[Array, Array]:
        lower = jnp.concatenate([jnp.zeros_like(row[..., :1]), row[..., :-1]], axis=-1)
        # d - a j, written so that nothing cancels when a is near 1.
        following = (j * lower + ((d - j) + (1 - a[..., None]) * j) * row) / (d + 1)
        return following, row

    first = jnp.broadcast_to(j == 0, (*a.shape, size + 1)).astype(a.dtype)
    return varying_scan(next_row, first, j)[1]
