"""The three generators of the paper's simulation study (section 5.1), and block maxima of their rows.

All have unit Fréchet margins, follow the precision of their parameters, and work under jit and vmap.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from tmjax.model.distribution import NestedLogistic, open_uniform

Generator = Callable[[PRNGKeyArray, int, Array, Array, Array], Array]
STUDENT_DEGREES = 10


@jax.jit(static_argnums=1)
def nested_logistic(
    key: PRNGKeyArray,
    rows: int,
    labels: Int[Array, " D"],
    alpha0: Float[Array, ""],
    alpha: Float[Array, " K"],
) -> Float[Array, "rows D"]:
    """Draw from the nested logistic distribution, equation (3) of the paper.

    Args:
        key: a JAX random key.
        rows: the number of vectors to draw.
        labels: the cluster of each variable, counted from 0.
        alpha0: the dependence between clusters.
        alpha: α_k for each cluster.

    Returns:
        One row for each draw, with unit Fréchet margins.
    """
    return NestedLogistic(labels, alpha0, alpha, validate_args=False).sample(key, (rows,))


@jax.jit(static_argnums=1)
def nested_clayton(
    key: PRNGKeyArray,
    rows: int,
    labels: Int[Array, " D"],
    alpha0: Float[Array, ""],
    alpha: Float[Array, " K"],
) -> Float[Array, "rows D"]:
    """Draw from the outer power nested Clayton copula with base parameter 1, equation (8) of the paper.

    It is not max-stable, but its block maxima tend to the nested logistic distribution with the same α's.

    Args:
        key: a JAX random key.
        rows: the number of vectors to draw.
        labels: the cluster of each variable, counted from 0.
        alpha0: the dependence between clusters in the limit.
        alpha: α_k for each cluster in the limit.

    Returns:
        One row for each draw, with unit Fréchet margins.
    """
    limit_key, frailty_key = jax.random.split(key)
    z = nested_logistic(limit_key, rows, labels, alpha0, alpha)
    # With the generators φ_p(t) = 1 / (1 + t^(1/θ_p)), which the paper misprints, equation (8) becomes
    # C(u) = 1 / (1 + V(u / (1 - u))), where V is the nested logistic exponent. With an exponential frailty W
    # that a row shares, P(W·Z ≤ x) = 1 / (1 + V(x)), so U = 1 / (1 + 1 / (W·Z)) follows C. The result is
    # -1 / log U, which is U on the unit Fréchet scale.
    frailty = -jnp.log(open_uniform(frailty_key, (rows, 1), z.dtype))
    return 1 / jnp.log1p(1 / (frailty * z))


@jax.jit(static_argnums=1)
def student_t(
    key: PRNGKeyArray, rows: int, labels: Int[Array, " D"], rho0: Float[Array, ""], rho: Float[Array, " K"]
) -> Float[Array, "rows D"]:
    """Draw from the Student-t copula with 10 degrees of freedom, whose maxima are not nested logistic.

    Args:
        key: a JAX random key.
        rows: the number of vectors to draw.
        labels: the cluster of each variable, counted from 0.
        rho0: the correlation between clusters, at most the smallest of `rho`.
        rho: the correlation within each cluster.

    Returns:
        One row for each draw, with unit Fréchet margins.
    """
    normal_key, scale_key = jax.random.split(key)
    clusters = rho.shape[0]
    normal = jax.random.normal(normal_key, (rows, 1 + clusters + labels.shape[0]), rho.dtype)
    # A correlated normal is a sum of three parts: one common to all, one of its cluster, and one of its own.
    common, shared, own = jnp.split(normal, [1, 1 + clusters], axis=1)
    x = jnp.sqrt(rho0) * common + (jnp.sqrt(rho - rho0) * shared)[:, labels] + jnp.sqrt(1 - rho)[labels] * own
    # A χ² variable with ν degrees of freedom is twice a sum of ν/2 exponential variables.
    chi_squared = -2 * jnp.log(open_uniform(scale_key, (rows, STUDENT_DEGREES // 2), rho.dtype).prod(1))
    tail = _student_tail(x, chi_squared[:, None])
    # The unit Fréchet value is -1 / log F(t). Taking F from the nearer tail keeps its digits.
    return -1 / jnp.where(x > 0, jnp.log1p(-tail), jnp.log(tail))


def _student_tail(x: Array, chi_squared: Array) -> Array:
    """Return P(T > |t|) for t = x / √(χ²/ν).

    For an even ν this is the tail of a binomial distribution: a short sum in which nothing cancels.
    """
    radius = jnp.sqrt(chi_squared + x * x)
    p = chi_squared / (2 * radius * (radius + jnp.abs(x)))
    trials = STUDENT_DEGREES - 1
    terms = [
        math.comb(trials, k) * p**k * (1 - p) ** (trials - k) for k in range(STUDENT_DEGREES // 2, trials + 1)
    ]
    return sum(terms[1:], terms[0])


@jax.jit(static_argnums=(1, 2, 3))
def block_maxima(
    key: PRNGKeyArray,
    generator: Generator,
    blocks: int,
    block_size: int,
    labels: Int[Array, " D"],
    between: Float[Array, ""],
    within: Float[Array, " K"],
) -> tuple[Float[Array, "blocks D"], Int[Array, "blocks D"]]:
    """Draw blocks of rows from a generator, and return each block's maxima with their occurrence times.

    Only one block is in memory at a time.

    Args:
        key: a JAX random key.
        generator: `nested_logistic`, `nested_clayton` or `student_t`.
        blocks: how many maxima to draw.
        block_size: the rows in each block.
        labels: the cluster of each variable, counted from 0.
        between: the generator's `alpha0` or `rho0`.
        within: the generator's `alpha`, which holds each α_k itself and not α0·α_k; or its `rho`.

    Returns:
        The maxima divided by `block_size`, which are unit Fréchet, and the row of the block where each fell.
    """

    def one_block(block: Array) -> tuple[Array, Array]:
        rows = generator(jax.random.fold_in(key, block), block_size, labels, between, within)
        return rows.max(0) / block_size, rows.argmax(0).astype(jnp.int32)

    return lax.map(one_block, jnp.arange(blocks))
