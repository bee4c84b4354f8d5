"""Two ways to hold the recursion's polynomials: as numbers, which is fast, or as logs, which cannot overflow.

A polynomial has its coefficients on the first axis, from the constant on, and a set of variables in each
column. Scales are constants to autodiff, since the result does not depend on them.

To lift a polynomial Σ_m b_m tᵐ is to turn it into Σ_m b_m Σ_j e[m, j] tʲ, as a node does for its parent.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from tmjax.model.likelihood.general import capped_exp, log_factorials, safe_log, scaled_coefficients
from tmjax.model.loops import varying_scan


def tilt(variables: int) -> float:
    """Return τ. The coefficient of tʲ is held times τʲ, which offsets the factorials in the low powers."""
    return 2.0 ** max(0, round(math.log2(variables / 4)))


def fits_as_numbers(variables: int, dtype: Any) -> bool:
    """Return whether the lowest power's coefficient stays within `dtype` beside the highest power's."""
    return (variables - 1) * math.log(4 * tilt(variables)) < 0.9 * math.log(np.finfo(dtype).max)


def log_amplification(largest_exponent: Float[Array | np.ndarray, ""], variables: int) -> Array | np.ndarray:
    """Bound the log of how much the root can magnify a high power that underflowed, given a bound on V."""
    xp = largest_exponent.__array_namespace__()
    return xp.log(xp.maximum((largest_exponent + xp.arange(variables - 1)) / tilt(variables), 1)).sum()


def amplification_limit(dtype: Any) -> float:
    """Return the largest log amplification at which what underflowed stays below the precision."""
    return -math.log(np.finfo(dtype).tiny / np.finfo(dtype).eps)


def always_as_numbers(variables: int, dtype: Any) -> bool:
    """Return whether numbers serve for any data.

    They do if a V beyond the limit is so large that whatever underflowed is lost in rounding the term -V.
    """
    return (variables - 1) * -math.log(np.finfo(dtype).eps) < amplification_limit(dtype)


def _powers(count: int, dtype: Any) -> Float[Array, "{count} 1"]:
    """Return the power of u that each coefficient takes, with the first power left out."""
    return jnp.maximum(jnp.arange(count, dtype=dtype) - 1, 0)[:, None]


def _raised(polynomial: Array, by: int, fill: float) -> Array:
    return jnp.pad(polynomial[: len(polynomial) - by], ((by, 0), (0, 0)), constant_values=fill)


def _finite_top(logs: Array, axis: int) -> Array:
    top = lax.stop_gradient(logs).max(axis)
    return jnp.where(jnp.isfinite(top), top, 0)


def next_lifting_row(row: Array, m: Float[Array, ""], ratio: Array, tau: float) -> Array:
    """Return the tilted row e[m + 1, j] from the row e[m, j], with j on the last axis."""
    j = jnp.arange(row.shape[-1], dtype=row.dtype)
    raised = jnp.pad(row[..., :-1], [(0, 0)] * (row.ndim - 1) + [(1, 0)])
    # The weight is m - a·j, written so that nothing cancels when a is near 1.
    return raised + ((m - j) + (1 - ratio) * j) / tau * row


class AsNumbers(NamedTuple):
    """Polynomials held as tilted coefficients, each scaled so that its largest coefficient is 1."""

    tau: float

    @property
    def log_leaf(self) -> float:
        return math.log(self.tau)

    def leaf(self, active: Bool[Array, " sets"], powers: int, dtype: Any) -> Float[Array, "powers sets"]:
        return (jnp.arange(powers)[:, None] == active).astype(dtype)

    def has_members(self, polynomial: Array) -> Bool[Array, " sets"]:
        return polynomial[0] == 0

    def substitute(self, polynomial: Array, log_u: Float[Array, " sets"]) -> tuple[Array, Array]:
        """Return p(u·t) / u, as a polynomial and the log of its scale."""
        scaled = polynomial * jnp.exp(_powers(len(polynomial), log_u.dtype) * log_u)
        top = jnp.maximum(lax.stop_gradient(scaled).max(0), jnp.finfo(log_u.dtype).tiny)
        return scaled / top, jnp.log(top)

    def multiply(self, large: Array, small: Array) -> Array:
        return reduce(jnp.add, (small[j] * _raised(large, j, 0) for j in range(len(small))))

    def lift(self, polynomial: Array, ratio: Float[Array, ""]) -> Array:
        j = jnp.arange(len(polynomial), dtype=ratio.dtype)

        def next_row(row: Array, m: Array) -> tuple[Array, Array]:
            return next_lifting_row(row, m, ratio, self.tau), row

        table = varying_scan(next_row, (j == 0).astype(ratio.dtype), j)[1]
        return jnp.dot(table.T, polynomial, precision="highest")

    def lift_and_evaluate(self, polynomial: Array, ratio: Array, log_x: Array, log_share: Array) -> Array:
        """Return log Σ_j P_j xʲ·shareʲ⁻¹, where P is the lifted polynomial."""
        lifted = self.lift(polynomial, ratio)
        exponents = root_exponents(len(lifted), log_x - self.log_leaf, log_share)
        top = _finite_top(safe_log(lifted) + exponents, 0)
        # Half of the power goes to either factor, since a tiny coefficient may have a huge one.
        half = jnp.where(lifted > 0, jnp.exp(jnp.where(lifted > 0, exponents - top, 0) / 2), 0)
        terms = jnp.where(lifted > 0, lifted * half * half, lifted * capped_exp(exponents - top))
        return top + safe_log(terms.sum(0))


def root_exponents(count: int, log_x: Array, log_share: Array) -> Float[Array, "{count} sets"]:
    """Return log(xʲ·shareʲ⁻¹) for each power j of the root's polynomial, and 0 for j = 0."""
    j = jnp.arange(count, dtype=log_x.dtype)[:, None]
    return j * log_x + jnp.where(j > 1, (j - 1) * log_share, 0)


def _log_sum(logs: Array) -> Array:
    """Return logsumexp over the first axis, with finite gradients even where all terms are -inf."""
    top = _finite_top(logs, 0)
    return top + safe_log(jnp.exp(logs - top).sum(0))


class AsLogs(NamedTuple):
    """Polynomials held as the logs of their coefficients. The methods do what those of `AsNumbers` do."""

    @property
    def log_leaf(self) -> float:
        return 0.0

    def leaf(self, active: Bool[Array, " sets"], powers: int, dtype: Any) -> Float[Array, "powers sets"]:
        return jnp.where(jnp.arange(powers)[:, None] == active, 0, -jnp.inf).astype(dtype)

    def has_members(self, polynomial: Array) -> Bool[Array, " sets"]:
        return polynomial[0] == -jnp.inf

    def substitute(self, polynomial: Array, log_u: Float[Array, " sets"]) -> tuple[Array, Array]:
        scaled = polynomial + _powers(len(polynomial), log_u.dtype) * log_u
        top = _finite_top(scaled, 0)
        return scaled - top, top

    def multiply(self, large: Array, small: Array) -> Array:
        raised = jnp.stack([_raised(large, j, -jnp.inf) for j in range(len(small))])
        return _log_sum(small[:, None] + raised)

    def _terms(self, polynomial: Array, ratio: Array) -> tuple[Array, Float[Array, "m j sets"]]:
        """Return the terms b_m·e[m, j] as a table of moderate numbers, and the logs of their factors."""
        size = len(polynomial) - 1
        log_factorial = log_factorials(size, ratio)
        logs = polynomial[:, None] + (log_factorial[:, None] - log_factorial)[..., None]
        return scaled_coefficients(ratio, size)[..., None], logs

    def lift(self, polynomial: Array, ratio: Float[Array, ""]) -> Array:
        table, logs = self._terms(polynomial, ratio)
        return _log_sum(safe_log(table) + logs)

    def lift_and_evaluate(self, polynomial: Array, ratio: Array, log_x: Array, log_share: Array) -> Array:
        table, logs = self._terms(polynomial, ratio)
        logs += root_exponents(len(polynomial), log_x, log_share)
        top = _finite_top((safe_log(table) + logs).max(0), 0)
        # The table stays a factor, so that its zeros at α = 1 have a gradient.
        factors = jnp.where(table > 0, jnp.exp(jnp.where(table > 0, logs - top, 0)), capped_exp(logs - top))
        return top + safe_log((table * factors).sum((0, 1)))


Algebra = AsNumbers | AsLogs
