"""Refuse data and parameters that have no likelihood. Traced values cannot be checked, and pass."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from tmjax.errors import InputError
from tmjax.model.trees import check_dimension


def as_array(value: ArrayLike) -> Array:
    if isinstance(value, jax.Array):
        return value
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    array = np.asarray(value)
    try:
        return array.astype(float) if array.dtype.kind in "OUS" else array  # type: ignore[return-value]
    except (TypeError, ValueError) as error:
        raise InputError(f"Expected numbers, with NaN for missing values: {error}.") from None


def _concrete(value: Array | np.ndarray | None) -> np.ndarray | None:
    return None if value is None or isinstance(value, jax.core.Tracer) else np.asarray(value)


def check_data(
    z: Array | np.ndarray, times: Array | np.ndarray | None, thresholds: Array | np.ndarray | None
) -> None:
    """Raise an `InputError` unless these data have a likelihood.

    Args:
        z, times, thresholds: as in `log_likelihood`.
    """
    if z.ndim != 2 or z.shape[1] == 0:
        raise InputError(f"z must have a row a block and a column a variable, but its shape is {z.shape}.")
    check_dimension(z.shape[1])
    if times is not None and thresholds is not None:
        raise InputError("Give times (Stephenson–Tawn) or thresholds (censored), not both.")
    if times is not None and times.shape != z.shape:
        raise InputError(f"times must have the shape of z, {z.shape}, but its shape is {times.shape}.")
    if thresholds is not None and thresholds.shape not in ((), z.shape[1:]):
        raise InputError(
            f"Give one threshold for each of the {z.shape[1]} variables, not {thresholds.shape}."
        )
    values, levels, stamps = _concrete(z), _concrete(thresholds), _concrete(times)
    if levels is not None and not np.all((levels > 0) & np.isfinite(levels)):
        raise InputError("thresholds must be positive and finite: give them on the unit Fréchet scale.")
    if values is None:
        return
    outside = np.isinf(values) | (values <= 0 if thresholds is None else values < 0)
    if outside.any():
        row, column = np.argwhere(outside)[0]
        raise InputError(
            f"z[{row}, {column}] is {values[row, column]}, but unit Fréchet values are positive and finite. "
            "Transform the margins first, and mark missing values with NaN."
        )
    if stamps is not None and np.any(np.isnan(stamps) & ~np.isnan(values)):
        raise InputError("times is missing where z is not. Give each maximum its time, or set it to NaN too.")


def check_shapes(labels: Array, alpha: Array) -> None:
    if not jnp.issubdtype(labels.dtype, jnp.integer) or labels.ndim == 0 or alpha.ndim == 0:
        raise InputError("labels must be integers, one a variable, that index the vector alpha.")
    check_dimension(labels.shape[-1])


def check_parameters(labels: Array, alpha0: Array, alpha: Array) -> None:
    check_shapes(labels, alpha)
    indices, root, within = _concrete(labels), _concrete(alpha0), _concrete(alpha)
    if indices is not None and np.any((indices < 0) | (indices >= alpha.shape[-1])):
        raise InputError(
            f"labels run from {indices.min()} to {indices.max()}, but alpha has {alpha.shape[-1]} values. "
            "Count labels from 0, and give alpha a value for each."
        )
    if root is not None and not np.all((root > 0) & (root <= 1)):
        raise InputError(f"alpha0 must lie in (0, 1], not {root}.")
    if within is not None and indices is not None and indices.ndim == 1:
        used = within[..., np.unique(indices)]
        if not np.all((used > 0) & (used <= 1)):
            raise InputError(f"Each cluster's alpha must lie in (0, 1], not {used}.")
