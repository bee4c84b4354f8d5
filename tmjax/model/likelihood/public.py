"""The public log-likelihood: full, with missing values, censored, or Stephenson–Tawn."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int, Real

from tmjax.base.labels import by_name, column_labels
from tmjax.errors import InputError
from tmjax.model.likelihood import general
from tmjax.model.likelihood.batched import platforms
from tmjax.model.likelihood.batched import rows as batched
from tmjax.model.likelihood.checks import as_array, by_label, check_data, check_parameters, in_order
from tmjax.model.likelihood.observations import observe


def log_likelihood(
    z: Real[ArrayLike, "N D"],
    labels: Int[ArrayLike, " D"],
    alpha0: Float[ArrayLike, ""],
    alpha: Float[ArrayLike, " K"],
    *,
    times: Real[ArrayLike, "N D"] | None = None,
    thresholds: Float[ArrayLike, " D"] | None = None,
    block_size: Real[ArrayLike, "*#N"] | None = None,
) -> Float[Array, " N"]:
    """The exact log-likelihood of each row under the nested logistic model.

    Works under `jit`, `vmap` and `grad`, in the precision of its arguments. At α = 1 the gradient is
    one-sided. Invalid values raise `InputError`; traced ones cannot, and give -inf. If `z` is a
    DataFrame, whatever else is labelled by variable or by row is matched to it by its labels.

    Args:
        z: maxima on the unit Fréchet scale. NaN is missing, and is marginalised exactly.
        labels: the cluster of each variable, an index into `alpha`.
        alpha0: the dependence between clusters, in (0, 1]; 1 is independence.
        alpha: one value in (0, 1] a cluster. The dependence within cluster k is `alpha0 * alpha[k]`.
        times: for the Stephenson–Tawn likelihood, numbers that are equal where the maxima of a row
            occurred together.
        thresholds: for the censored likelihood, a level a variable. Values at or below it are censored.
        block_size: with `times`, how many rows each maximum was taken over: one number, or one a row of `z`.
            It corrects the Stephenson–Tawn likelihood for maxima that fall together by chance.

    Returns:
        A value for each row; -inf where the row is impossible.

    Examples:
        Two independent unit Fréchet variables have the log density -2 at (1, 1).

        >>> import tmjax
        >>> print(f"{tmjax.log_likelihood([[1.0, 1.0]], labels=[0, 1], alpha0=1.0, alpha=[1.0, 1.0])[0]:.4f}")
        -2.0000
    """
    labels = by_name(labels, column_labels(z), "labels")
    labels, alpha0, alpha = (as_array(value) for value in (labels, alpha0, by_label(alpha)))
    z, *others = in_order(z, times, thresholds, block_size)
    z = as_array(z)
    times, thresholds, block_size = (None if value is None else as_array(value) for value in others)
    check_data(z, times, thresholds, block_size)
    check_parameters(labels, alpha0, alpha)
    if labels.shape != z.shape[1:] or alpha0.ndim or alpha.ndim != 1:
        raise InputError(
            f"z has {z.shape[1]} columns, so labels must have shape ({z.shape[1]},), alpha0 must be a scalar "
            f"and alpha a vector; got {labels.shape}, {alpha0.shape} and {alpha.shape}. Batch with jax.vmap."
        )
    if isinstance(times, np.ndarray):
        # Time stamps can be too long for the 32 bits that JAX would cut them to.
        times = np.unique(times, return_inverse=True)[1].reshape(times.shape)
    return _log_likelihood(z, labels, alpha0, alpha, times, thresholds, block_size)


@jax.jit
def _log_likelihood(
    z: Array,
    labels: Array,
    alpha0: Array,
    alpha: Array,
    times: Array | None,
    thresholds: Array | None,
    block_size: Array | None,
) -> Array:
    dtype = jnp.result_type(z, 0.0)
    z, alpha0, alpha = (value.astype(dtype) for value in (z, alpha0, alpha))
    if thresholds is not None:
        thresholds = thresholds.astype(dtype)
    if block_size is not None:
        block_size = jnp.broadcast_to(block_size.astype(dtype), len(z))
    used = alpha[labels]
    valid = (alpha0 > 0) & (alpha0 <= 1) & jnp.all((used > 0) & (used <= 1))
    valid &= jnp.all((labels >= 0) & (labels < alpha.shape[0]))
    # An unused label may hold anything, and must not leak into a gradient.
    alpha = jnp.where((alpha > 0) & (alpha <= 1), alpha, 1)
    evaluate = _fast if len(z) and batched.holds(z.shape[1], dtype) else _general
    return jnp.where(
        valid,
        evaluate(z, times, thresholds, block_size, labels, alpha, jnp.where(valid, alpha0, 1)),
        -jnp.inf,
    )


def _general(
    z: Array,
    times: Array | None,
    thresholds: Array | None,
    block_size: Array | None,
    labels: Array,
    alpha: Array,
    alpha0: Array,
) -> Float[Array, " N"]:
    outside = jnp.isposinf(z) | ((z <= 0) & (thresholds is None))
    rows = observe(jnp.where(outside, 1, z), times, thresholds, block_size)
    return jnp.where(outside.any(1), -jnp.inf, general.row_log_likelihood(rows, labels, alpha0, alpha))


@jax.custom_jvp
@platforms.native_on_cpu
def _fast(
    z: Array,
    times: Array | None,
    thresholds: Array | None,
    block_size: Array | None,
    labels: Array,
    alpha: Array,
    alpha0: Array,
) -> Float[Array, " N"]:
    def log(z: Array) -> Array:
        # A value outside the support becomes so small that V overflows, and its row comes out as -inf.
        return platforms.stored_on_cpu(jnp.where((z > 0) & (z < jnp.inf), platforms.quick_log(z), -1e4))

    rows = batched.prepare_rows(
        observe(platforms.stored_on_cpu(z.T).T, times, thresholds, block_size, log=log)
    )
    return batched.batched_log_likelihood(platforms.stored(rows), labels, alpha0, alpha)


# The general recursion is slower, but is written to have derivatives everywhere, also at α = 1.
_fast.defjvp(partial(jax.jvp, _general))
