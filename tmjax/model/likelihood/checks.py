"""Refuse data and parameters that have no likelihood. Traced values cannot be checked, and pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import ArrayLike

from tmjax.base.labels import by_name, by_row, column_labels
from tmjax.errors import InputError
from tmjax.model.trees import check_dimension


def as_array(value: ArrayLike) -> Array:
    """Convert an argument to a numeric array, which stays in NumPy unless it already holds JAX values."""
    if isinstance(value, jax.Array):
        return value
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    array = np.asarray(value)
    try:
        return array.astype(float) if array.dtype.kind in "OUS" else array  # type: ignore[return-value]
    except (TypeError, ValueError) as error:
        raise InputError(f"Expected numbers, with NaN for missing values: {error}.") from None


def in_order(z: Any, times: Any, thresholds: Any, block_size: Any) -> tuple[Any, Any, Any, Any]:
    """Return the arguments, with any labelled ones put in the order of a labelled z's columns and rows."""
    names = column_labels(z)
    times, thresholds = by_name(times, names, "times"), by_name(thresholds, names, "thresholds")
    return z, by_row(times, z, "times"), thresholds, by_row(block_size, z, "block_size")


def by_label(alpha: Any) -> Any:
    """Sort a Series of α's by its index, if that holds the clusters' labels. Leave anything else alone."""
    labelled = isinstance(alpha, pd.Series) and set(alpha.index) == set(range(len(alpha)))
    return alpha.sort_index() if labelled else alpha


def _concrete(value: Array | np.ndarray | None) -> np.ndarray | None:
    """Return the value as a NumPy array, or None if it is absent or traced."""
    return None if value is None or isinstance(value, jax.core.Tracer) else np.asarray(value)


def check_data(
    z: Array | np.ndarray,
    times: Array | np.ndarray | None,
    thresholds: Array | np.ndarray | None,
    block_size: Array | np.ndarray | None = None,
) -> None:
    """Raise an `InputError` unless these data have a likelihood.

    Args:
        z, times, thresholds, block_size: as in `log_likelihood`.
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
    if block_size is not None:
        _check_block_size(block_size, z, times)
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


def _check_block_size(
    block_size: Array | np.ndarray, z: Array | np.ndarray, times: Array | np.ndarray | None
) -> None:
    if times is None:
        raise InputError(
            "block_size corrects the Stephenson–Tawn likelihood. Give times too, or leave it out."
        )
    if block_size.shape not in ((), z.shape[:1]):
        raise InputError(
            f"Give one block_size, or one for each of the {len(z)} rows, not {block_size.shape}."
        )
    sizes, values, stamps = _concrete(block_size), _concrete(z), _concrete(times)
    if sizes is not None and not np.all((sizes >= 1) & np.isfinite(sizes)):
        raise InputError("block_size counts the rows of a block, so it must be finite and 1 or more.")
    if sizes is not None and values is not None and stamps is not None:
        distinct = pd.DataFrame(stamps).mask(np.isnan(values)).nunique(axis=1).to_numpy()
        if len(crowded := np.flatnonzero(distinct > np.ceil(sizes))):
            raise InputError(
                f"Row {crowded[0]} has {distinct[crowded[0]]} different times, which is more than its "
                "block_size. Give the number of rows that each maximum was taken over."
            )


def check_shapes(labels: Array, alpha: Array) -> None:
    if not jnp.issubdtype(labels.dtype, jnp.integer) or labels.ndim == 0 or alpha.ndim == 0:
        raise InputError("labels must be integers, one a variable, that index the vector alpha.")
    check_dimension(labels.shape[-1])


def check_parameters(labels: Array, alpha0: Array, alpha: Array) -> None:
    check_shapes(labels, alpha)
    indices, root, ratios = _concrete(labels), _concrete(alpha0), _concrete(alpha)
    if indices is not None and np.any((indices < 0) | (indices >= alpha.shape[-1])):
        raise InputError(
            f"labels run from {indices.min()} to {indices.max()}, but alpha has {alpha.shape[-1]} values. "
            "Count labels from 0, and give alpha a value for each."
        )
    if root is not None and not np.all((root > 0) & (root <= 1)):
        raise InputError(f"alpha0 must lie in (0, 1], not {root}.")
    if ratios is not None and indices is not None and indices.ndim == 1:
        used = ratios[..., np.unique(indices)]
        if not np.all((used > 0) & (used <= 1)):
            raise InputError(f"Each cluster's alpha must lie in (0, 1], not {used}.")
