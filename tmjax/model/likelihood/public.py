"""The public log-likelihood: full, with missing values, censored, or Stephenson–Tawn."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, Real

from tmjax.base.labels import by_name, column_labels
from tmjax.errors import InputError
from tmjax.model.deep.tree import Tree, check_tree, for_columns, is_valid
from tmjax.model.likelihood import batched, general, platforms
from tmjax.model.likelihood.checks import as_array, by_label, check_data, check_parameters, in_order
from tmjax.model.likelihood.deep.rows import deep_log_likelihood
from tmjax.model.likelihood.observations import Observations, observe
from tmjax.model.loops import varying

_Data = tuple[Array, Array | None, Array | None, Array | None]  # z, times, thresholds and block_size


def log_likelihood(
    z: Real[ArrayLike, "N D"],
    labels: Int[ArrayLike, " D"] | Tree | None = None,
    alpha0: Float[ArrayLike, ""] | None = None,
    alpha: Float[ArrayLike, " K"] | None = None,
    *,
    tree: Tree | None = None,
    times: Real[ArrayLike, "N D"] | None = None,
    thresholds: Float[ArrayLike, " D"] | None = None,
    block_size: Real[ArrayLike, "*#N"] | None = None,
) -> Float[Array, " N"]:
    """The exact log-likelihood of each row under the nested logistic model.

    Call it as `log_likelihood(z, tree)` with a `Tree` of any depth, or give the paper's two levels as
    `labels`, `alpha0` and `alpha`.

    Works under `jit`, `vmap` and `grad`, in the precision of its arguments. At α = 1 the gradient is
    one-sided. Invalid values raise `InputError`; traced ones cannot, and give -inf. If `z` is a
    DataFrame, whatever else is labelled by variable or by row is matched to it by its labels.

    Args:
        z: maxima on the unit Fréchet scale. NaN is missing, and is marginalised exactly.
        labels: the cluster of each variable, an index into `alpha`; or a `Tree`.
        alpha0: the dependence between clusters, in (0, 1]; 1 is independence.
        alpha: one value in (0, 1] a cluster. The dependence within cluster k is `alpha0 * alpha[k]`.
        tree: a `Tree`, if it is not given in the place of `labels`.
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
    if tree is None and isinstance(labels, Tree):
        tree, labels = labels, None
    given = [value is not None for value in (labels, alpha0, alpha)]
    if not (all(given) if tree is None else isinstance(tree, Tree) and not any(given)):
        raise InputError(
            "Give either a Tree, as tmjax.Tree.from_nested makes one, or all of labels, alpha0 and alpha."
        )
    names = column_labels(z)
    z, *others = in_order(z, times, thresholds, block_size)
    z = as_array(z)
    times, thresholds, block_size = (None if value is None else as_array(value) for value in others)
    check_data(z, times, thresholds, block_size)
    if isinstance(times, np.ndarray):
        # Time stamps can be too long for the 32 bits that JAX would cut them to.
        times = np.unique(times, return_inverse=True)[1].reshape(times.shape)
    if tree is not None:
        check_tree(tree)
        tree = for_columns(tree, names)
        if tree.order.shape != z.shape[1:]:
            raise InputError(
                f"z has {z.shape[1]} columns, so it needs one tree of as many variables, but the tree's "
                f"order has the shape {tree.order.shape}. Batch with jax.vmap."
            )
        return _under_tree(*varying((z, tree, times, thresholds, block_size)))
    parameters = by_name(labels, names, "labels"), alpha0, by_label(alpha)
    labels, alpha0, alpha = map(as_array, parameters)  # type: ignore[arg-type]
    check_parameters(labels, alpha0, alpha)
    if labels.shape != z.shape[1:] or alpha0.ndim or alpha.ndim != 1:
        raise InputError(
            f"z has {z.shape[1]} columns, so labels must have shape ({z.shape[1]},), alpha0 must be a scalar "
            f"and alpha a vector; got {labels.shape}, {alpha0.shape} and {alpha.shape}. Batch with jax.vmap."
        )
    return _log_likelihood(*varying((z, labels, alpha0, alpha, times, thresholds, block_size)))


def _in_one_precision(
    z: Array, times: Array | None, thresholds: Array | None, block_size: Array | None
) -> _Data:
    """Cast the data to the floating-point type of z, and give each row its own block size."""
    dtype = jnp.result_type(z, 0.0)
    if block_size is not None:
        block_size = jnp.broadcast_to(block_size.astype(dtype), len(z))
    return z.astype(dtype), times, None if thresholds is None else thresholds.astype(dtype), block_size


def _within_support(data: _Data) -> tuple[Observations, Bool[Array, " N"]]:
    """Return the observations with 1 for each impossible value, and a mask of the rows that had none."""
    z, times, thresholds, block_size = data
    outside = jnp.isposinf(z) | ((z <= 0) & (thresholds is None))
    return observe(jnp.where(outside, 1, z), times, thresholds, block_size), ~outside.any(1)


@jax.jit
def _under_tree(
    z: Array, tree: Tree, times: Array | None, thresholds: Array | None, block_size: Array | None
) -> Float[Array, " N"]:
    """Return each row's log-likelihood under a tree of any depth, or -inf if the tree is invalid."""
    rows, possible = _within_support(_in_one_precision(z, times, thresholds, block_size))
    heights = tree.heights.astype(rows.log_z.dtype)
    valid = is_valid(tree.order, heights)
    values = deep_log_likelihood(rows, tree.order, jnp.where(valid, heights, 1))
    return jnp.where(valid & possible, values, -jnp.inf)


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
    """Return each row's log-likelihood under a two-level tree, or -inf if the tree is invalid."""
    data = _in_one_precision(z, times, thresholds, block_size)
    dtype = jnp.result_type(z, 0.0)
    alpha0, alpha = alpha0.astype(dtype), alpha.astype(dtype)
    used = alpha[labels]
    valid = (alpha0 > 0) & (alpha0 <= 1) & jnp.all((used > 0) & (used <= 1))
    valid &= jnp.all((labels >= 0) & (labels < alpha.shape[0]))
    # An unused label may hold anything, and must not leak into a gradient.
    alpha = jnp.where((alpha > 0) & (alpha <= 1), alpha, 1)
    evaluate = _fast if len(z) and batched.holds(z.shape[1], dtype) else _general
    return jnp.where(valid, evaluate(data, labels, alpha, jnp.where(valid, alpha0, 1)), -jnp.inf)


def _general(data: _Data, labels: Array, alpha: Array, alpha0: Array) -> Float[Array, " N"]:
    rows, possible = _within_support(data)
    return jnp.where(possible, general.row_log_likelihood(rows, labels, alpha0, alpha), -jnp.inf)


@jax.custom_jvp
@platforms.native_on_cpu
def _fast(data: _Data, labels: Array, alpha: Array, alpha0: Array) -> Float[Array, " N"]:
    """Evaluate the rows by the batched engine. The derivatives come from `_general`."""

    def log(z: Array) -> Array:
        # A value outside the support becomes so small that V overflows, and its row comes out as -inf.
        return platforms.stored_on_cpu(jnp.where((z > 0) & (z < jnp.inf), platforms.quick_log(z), -1e4))

    z, times, thresholds, block_size = data
    observations = observe(platforms.stored_on_cpu(z.T).T, times, thresholds, block_size, log=log)
    rows = batched.prepare_rows(observations)
    return batched.batched_log_likelihood(platforms.stored(rows), labels, alpha0, alpha)


# The general recursion is slower, but is written to have derivatives everywhere, also at α = 1.
_fast.defjvp(partial(jax.jvp, _general))
