"""The nested logistic distribution, for NumPyro."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, Real
from numpyro.distributions import Distribution, constraints, distribution

from tmjax.base.labels import by_name
from tmjax.errors import InputError
from tmjax.model.deep.nodes import ancestors, nodes_of
from tmjax.model.deep.tree import Tree, check_tree
from tmjax.model.likelihood import log_likelihood
from tmjax.model.likelihood.checks import as_array, by_label, check_parameters, check_shapes
from tmjax.model.likelihood.deep.merges import log_exponents, merges_of
from tmjax.model.likelihood.general import exponent
from tmjax.model.stable import StableNodes, scaled_log_stable, simulate_log_z


class NestedLogistic(Distribution):
    """Max-stable vectors with unit Fréchet margins and a two-level tree of logistic dependence.

    Args:
        labels: the cluster of each variable, an index into the last axis of `alpha`.
        alpha0: the dependence between clusters, in (0, 1]; 1 is independence.
        alpha: one value in (0, 1] a cluster. The dependence within cluster k is `alpha0 * alpha[k]`.
        validate_args: whether invalid parameters raise `InputError`, and `log_prob` warns of values outside
            the support. By default as `numpyro.enable_validation` says. Traced values are never checked.

    Leading axes of the first three broadcast into the batch shape. `from_tree` gives the law of a tree of any
    depth.

    Examples:
        >>> import jax, tmjax
        >>> law = tmjax.NestedLogistic(labels=[0, 0, 1], alpha0=1.0, alpha=[0.5, 1.0])
        >>> law.sample(jax.random.key(0), (4,)).shape
        (4, 3)
        >>> print(f"{law.extremal_coefficient([0, 1]):.3f}")  # 2 to the power 0.5
        1.414
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "alpha0": constraints.unit_interval,
        "alpha": constraints.independent(constraints.unit_interval, 1),
    }
    support = constraints.independent(constraints.positive, 1)
    pytree_data_fields = ("labels", "alpha0", "alpha")

    def __init__(
        self,
        labels: Int[ArrayLike, "*#batch D"],
        alpha0: Float[ArrayLike, "*#batch"],
        alpha: Float[ArrayLike, "*#batch K"],
        *,
        validate_args: bool | None = None,
    ) -> None:
        labels, alpha0, alpha = as_array(labels), as_array(alpha0), as_array(by_label(alpha))
        # Read NumPyro's global switch, since in release 0.21 the class's copy of it starts out off.
        by_default = getattr(distribution, "_VALIDATION_ENABLED", True)
        if by_default if validate_args is None else validate_args:
            check_parameters(labels, alpha0, alpha)
        else:
            check_shapes(labels, alpha)
        dtype = jnp.result_type(alpha, 0.0)
        self.labels = jnp.asarray(labels)
        self.alpha0, self.alpha = jnp.asarray(alpha0, dtype), jnp.asarray(alpha, dtype)
        batch_shape = jnp.broadcast_shapes(labels.shape[:-1], alpha0.shape, alpha.shape[:-1])
        super().__init__(batch_shape, labels.shape[-1:], validate_args=validate_args)

    @staticmethod
    def from_tree(tree: Tree) -> "NestedLogistic":
        """The law of a tree of any depth, which it keeps as `tree`.

        Args:
            tree: one, or a stack whose leading axes become the batch shape. Vectors are in the order of its
                `names`, if it has any.

        Returns:
            A distribution with the same methods.
        """
        return _OfTree(tree)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Float[Array, "*shape D"]:
        """Exact draws, from a positive stable variable for each inner node.

        Args:
            key: a JAX random key.
            sample_shape: how many to draw.

        Returns:
            The draws, of shape `sample_shape + batch_shape + (D,)`.
        """
        shape = (*sample_shape, *self.batch_shape)
        return jnp.exp(self._log_sample(key, shape))

    def log_prob(
        self, value: Float[ArrayLike, "*shape D"], intermediates: Any = None
    ) -> Float[Array, "*shape"]:
        """The exact log density.

        Args:
            value: vectors on the last axis. NaN is a missing variable, and is marginalised.
            intermediates: unused; part of NumPyro's interface.

        Returns:
            A value for each vector; -inf outside the support.
        """
        value = self._as_rows(value)
        if self._validate_args and value.ndim:
            self._validate_sample(jnp.where(jnp.isnan(value), 1, value))
        return self._by_row(_log_density, value)

    def cdf(self, value: Float[ArrayLike, "*shape D"]) -> Float[Array, "*shape"]:
        """The distribution function.

        Args:
            value: vectors on the last axis. A variable at +inf or NaN is left free.

        Returns:
            P(Z ≤ value) for each vector.
        """
        return jnp.exp(-self._by_row(_exponent_function, self._as_rows(value)))

    def extremal_coefficient(self, subset: Sequence[int] | ArrayLike | None = None) -> Float[Array, "*batch"]:
        """The effective number of independent variables among some.

        Args:
            subset: their columns, or a mask; by default all.

        Returns:
            A number from 1, if their extremes are identical, to the size of the subset.
        """
        size = self.event_shape[0]
        chosen = as_array(np.arange(size) if subset is None else subset)  # type: ignore[arg-type]
        if chosen.dtype != bool:
            if not isinstance(chosen, jax.core.Tracer) and not np.isin(chosen, np.arange(-size, size)).all():
                raise InputError(f"subset must hold columns from 0 to {size - 1}, not {subset}.")
            chosen = jnp.zeros(size, bool).at[chosen.astype(int)].set(True)
        z = jnp.where(chosen, 1, jnp.inf).astype(self._parameters[-1].dtype)
        return self._by_row(_exponent_function, z)

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return self.labels, self.alpha0, self.alpha

    _SIGNATURE = "(d),(d),(),(k)->()"

    def _log_sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return _sample_two_levels(key, self.labels, self.alpha0, self.alpha, shape)

    def _as_rows(self, value: ArrayLike) -> Array:
        return as_array(value)

    def _by_row(self, function: Any, value: Array) -> Array:
        rows = jnp.asarray(value)
        if rows.shape[-1:] != self.event_shape:
            raise InputError(
                f"The last axis must hold the {self.event_shape[0]} variables, not {rows.shape}."
            )
        if not self.batch_shape:
            flat = rows.reshape(-1, rows.shape[-1])
            return function(flat, *self._parameters).reshape(rows.shape[:-1])
        one_row = jnp.vectorize(lambda z, *tree: function(z[None], *tree)[0], signature=self._SIGNATURE)
        return one_row(rows, *self._parameters)


class _OfTree(NestedLogistic):
    """The distribution that `NestedLogistic.from_tree` returns, whose parameters are a `Tree`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("tree",)  # type: ignore[assignment]
    _SIGNATURE = "(d),(d),(g)->()"

    def __init__(self, tree: Tree) -> None:
        if not isinstance(tree, Tree):
            raise InputError(f"from_tree takes a Tree, as tmjax.Tree.from_nested makes one, not {tree!r}.")
        check_tree(tree)
        self.tree = jax.tree.map(jnp.asarray, tree)
        Distribution.__init__(self, tree.order.shape[:-1], (tree.size,))

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return self.tree.order, self.tree.heights

    def _log_sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return _sample_any_depth(key, self.tree.order, self.tree.heights, shape)

    def _as_rows(self, value: ArrayLike) -> Array:
        return as_array(by_name(value, self.tree.names, "value"))


@jax.jit
def _log_density(z: Real[Array, "N D"], *parameters: Array) -> Float[Array, " N"]:
    return log_likelihood(z, Tree(*parameters)) if len(parameters) == 2 else log_likelihood(z, *parameters)


@jax.jit
def _exponent_function(z: Real[Array, "N D"], *parameters: Array) -> Float[Array, " N"]:
    """Return V(z). `parameters` are a `Tree`'s order and heights, or the labels, α0 and α_k."""
    present = jnp.isfinite(z) & (z > 0)
    log_z = jnp.log(jnp.where(present, z, 1.0))
    if len(parameters) == 2:
        log_z = log_z.astype(jnp.result_type(log_z, parameters[1]))
        log_v = log_exponents(merges_of(*parameters), log_z.T, present.T)[0][-1]
    else:
        log_v = exponent(log_z.T, present.T, *parameters).log_v
    value = jnp.where(present.any(1), jnp.exp(log_v), 0)
    return jnp.where((z <= 0).any(1), jnp.inf, value)


@jax.jit(static_argnames="shape")
def _sample_two_levels(
    key: PRNGKeyArray, labels: Array, alpha0: Array, alpha: Array, shape: tuple[int, ...]
) -> Array:
    size, clusters = labels.shape[-1], alpha.shape[-1]
    uniform = open_uniform(key, (*shape, 2 * (clusters + 1) + size), alpha.dtype)
    angle, for_wait, for_gumbel = jnp.split(uniform, [clusters + 1, 2 * (clusters + 1)], axis=-1)
    ratios = [jnp.broadcast_to(alpha0, shape)[..., None], jnp.broadcast_to(alpha, (*shape, clusters))]
    nodes = StableNodes(ratio=jnp.concatenate(ratios, axis=-1), angle=angle, wait=-jnp.log(for_wait))
    return jnp.asarray(simulate_log_z(nodes, [labels], gumbel=-jnp.log(-jnp.log(for_gumbel))))


@jax.jit(static_argnames="shape")
def _sample_any_depth(key: PRNGKeyArray, order: Array, heights: Array, shape: tuple[int, ...]) -> Array:
    """Draw log Z by the recursion of `stable.py`, as a sum of each node's term times its parent's α."""
    size = order.shape[-1]

    @partial(jnp.vectorize, signature="(d),(g),(u)->(d)")
    def draw(order: Array, heights: Array, uniform: Array) -> Array:
        nodes = nodes_of(order, heights)
        angle, for_wait, for_gumbel = jnp.split(uniform, [size - 1, 2 * (size - 1)])
        above = nodes.parent_alpha
        stable = StableNodes(ratio=heights / above[size:], angle=angle, wait=-jnp.log(for_wait))
        shared = above[size:] * scaled_log_stable(stable)
        of_ancestors = jnp.dot(ancestors(nodes)[:size], shared, precision="highest")
        return of_ancestors - above[:size] * jnp.log(-jnp.log(for_gumbel))

    return draw(order, heights, open_uniform(key, (*shape, 3 * size - 2), heights.dtype))


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    """Draw uniform numbers that are never 0 or 1, as the midpoints of the generator's grid."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2
