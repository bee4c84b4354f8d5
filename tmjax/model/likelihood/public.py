"""The public log-likelihood: full, with missing values, censored, or Stephenson–Tawn."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int, Real

from tmjax.errors import InputError
from tmjax.model.likelihood import general
from tmjax.model.likelihood.batched import platforms
from tmjax.model.likelihood.batched import rows as batched
from tmjax.model.likelihood.checks import as_array, check_data, check_parameters
from tmjax.model.likelihood.observations import observe


def log_likelihood(
    z: Float[ArrayLike, "N D"],
    labels: Int[ArrayLike, " D"],
    alpha0: Float[ArrayLike, ""],
    alpha: Float[ArrayLike, " K"],
    *,
    times: Real[ArrayLike, "N D"] | None = None,
    thresholds: Float[ArrayLike, " D"] | None = None,
) -> Float[Array, " N"]:
    """The exact log-likelihood of each row under the nested logistic model.

    Works under `jit`, `vmap` and `grad`, in the precision of its arguments. At α = 1 the gradient is
    one-sided. Invalid values raise `InputError`; traced ones cannot, and give -inf.

    Args:
        z: maxima on the unit Fréchet scale. NaN is missing, and is marginalised exactly.
        labels: the cluster of each variable, an index into `alpha`.
        alpha0: the dependence between clusters, in (0, 1]; 1 is independence.
        alpha: one value in (0, 1] a cluster. The dependence within cluster k is `alpha0 * alpha[k]`.
        times: for the Stephenson–Tawn likelihood, numbers that are equal where the maxima of a row
            occurred together.
        thresholds: for the censored likelihood, a level a variable. Values at or below it are censored.
    """
    z, labels, alpha0, alpha = (as_array(value) for value in (z, labels, alpha0, alpha))
    times, thresholds = (None if value is None else as_array(value) for value in (times, thresholds))
    check_data(z, times, thresholds)
    check_parameters(labels, alpha0, alpha)
    if labels.shape != z.shape[1:] or alpha0.ndim or alpha.ndim != 1:
        raise InputError(
            f"z has {z.shape[1]} columns, so labels must have shape ({z.shape[1]},), alpha0 must be a scalar "
            f"and alpha a vector; got {labels.shape}, {alpha0.shape} and {alpha.shape}. Batch with jax.vmap."
        )
    if isinstance(times, np.ndarray):
        # Time stamps can be too long for the 32 bits that JAX would cut them to.
        times = np.unique(times, return_inverse=True)[1].reshape(times.shape)
    return _log_likelihood(z, labels, alpha0, alpha, times, thresholds)


@jax.jit
def _log_likelihood(
    z: Array, labels: Array, alpha0: Array, alpha: Array, times: Array | None, thresholds: Array | None
) -> Array:
    dtype = jnp.result_type(z, 0.0)
    z, alpha0, alpha = (value.astype(dtype) for value in (z, alpha0, alpha))
    if thresholds is not None:
        thresholds = thresholds.astype(dtype)
    evaluate = _fast if len(z) and batched.holds(z.shape[1], dtype) else _general
    return evaluate(z, times, thresholds, labels, alpha, alpha0)


def _guarded(
    engine: Callable[..., Float[Array, " N"]],
    z: Float[Array, "N D"],
    times: Array | None,
    thresholds: Array | None,
    labels: Array,
    alpha: Array,
    alpha0: Array,
) -> Float[Array, " N"]:
    """Gives -inf wherever the data or the parameters are outside the model."""
    outside = jnp.isposinf(z) | ((z <= 0) & (thresholds is None))
    used = alpha[labels]
    valid = (alpha0 > 0) & (alpha0 <= 1) & jnp.all((used > 0) & (used <= 1))
    valid &= jnp.all((labels >= 0) & (labels < alpha.shape[0]))
    # An unused label may hold anything, and must not leak into a gradient.
    alpha = jnp.where((alpha > 0) & (alpha <= 1), alpha, 1)
    values = engine(jnp.where(outside, 1, z), times, thresholds, labels, jnp.where(valid, alpha0, 1), alpha)
    return jnp.where(valid & ~outside.any(1), values, -jnp.inf)


def _by_general(z: Array, times: Array | None, thresholds: Array | None, *tree: Array) -> Array:
    return general.row_log_likelihood(*observe(z, times, thresholds), *tree)


def _by_batched(z: Array, times: Array | None, thresholds: Array | None, *tree: Array) -> Array:
    observations = observe(z, times, thresholds, log=lambda z: platforms.log(platforms.stored_on_cpu(z)))
    return batched.row_log_likelihood(
        platforms.stored(batched.prepare(platforms.stored_on_cpu(observations))), *tree
    )


_general = partial(_guarded, _by_general)
_fast = jax.custom_jvp(platforms.native_on_cpu(partial(_guarded, _by_batched)))
# The general recursion is slower, but is written to have derivatives everywhere, also at α = 1.
_fast.defjvp(partial(jax.jvp, _general))
