"""The paper's likelihoods as the paper writes them. Read this file first, with the paper beside it.

Numbers in brackets are the paper's equations, and the names are its symbols. Products of powers are written
as sums of logarithms, and nothing else is rearranged or scaled. Each function takes one row of maxima on the
unit Fréchet scale, so use `jax.vmap` for a data set. The partition fixes the shapes of arrays, so it must be
a static argument under `jax.jit`.

This code is for reading and for tests. It needs float64 and complete rows, and it does not check its input.
It suits small D only, since there are (D_1 + 1) ··· (D_K + 1) (D + 1) coefficients. `tmjax.log_likelihood`
and the sampler get the same values in O(D²) operations from the engines in `engines.py`, of which
`general.py` is the plainest. docs/background/model.md derives their form.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from jaxtyping import Bool, Float, Int, Real

# The columns of each of the K clusters, such as ((0, 2), (1,), (3, 4)).
Clusters = tuple[tuple[int, ...], ...]


def log_exponent(
    z: Float[Array, " D"], clusters: Clusters, alpha0: Float[Array, ""], alpha: Float[Array, " K"]
) -> tuple[Float[Array, ""], Float[Array, " K"]]:
    """Return log V of the nested logistic model (3), and log V_k of each cluster.

    V = (Σ_k V_k)^α_0, where V_k = (Σ_i z_i^(-1/(α_0 α_k)))^α_k sums over the variables of cluster k.
    """
    log_z = [jnp.log(z[jnp.array(cluster)]) for cluster in clusters]
    log_Vk = alpha * jnp.stack([logsumexp(-log_z[k] / (alpha0 * alpha[k])) for k in range(len(clusters))])
    return alpha0 * logsumexp(log_Vk), log_Vk


def full_log_likelihood(
    z: Float[Array, " D"], clusters: Clusters, alpha0: Float[Array, ""], alpha: Float[Array, " K"]
) -> Float[Array, ""]:
    """Return the log of one row's factor in (5), which is (12) for the set of all variables."""
    log_V, _ = log_exponent(z, clusters, alpha0, alpha)
    beta, log_powers = derivative_terms(z, jnp.ones(len(z), bool), clusters, alpha0, alpha)
    return -jnp.exp(log_V) + logsumexp(log_powers, b=beta)


def stephenson_tawn_log_likelihood(
    z: Float[Array, " D"],
    times: Real[Array, " D"],
    clusters: Clusters,
    alpha0: Float[Array, ""],
    alpha: Float[Array, " K"],
) -> Float[Array, ""]:
    """Return the log of one row's factor in (6). Maxima with equal `times` form one set S of E."""

    def log_minus_dV(S: Bool[Array, " D"]) -> Float[Array, ""]:
        # This is (7). The paper leaves its γ to the supplement, but they follow from β: the terms of (12)
        # with j = 1 are the term -G ∂_S V of (4), so γ[i_1, ..., i_K] = -β[i_1, ..., i_K, 1].
        # (7) prints each V_k with only the variables in S. It must have all those of the cluster, as in (12).
        beta, log_powers = derivative_terms(z, S, clusters, alpha0, alpha)
        minus_gamma = beta[..., 1]
        return logsumexp(log_powers[..., 1], b=minus_gamma)

    log_V, _ = log_exponent(z, clusters, alpha0, alpha)
    sets = times[:, None] == times  # row i is the set that holds variable i
    is_first = sets.argmax(1) == jnp.arange(len(z))  # each set counts once, at its first variable
    return -jnp.exp(log_V) + jnp.where(is_first, jax.vmap(log_minus_dV)(sets), 0).sum()


def derivative_terms(
    z: Float[Array, " D"],
    S: Bool[Array, " D"],
    clusters: Clusters,
    alpha0: Float[Array, ""],
    alpha: Float[Array, " K"],
) -> tuple[Float[Array, "*i j"], Float[Array, "*i j"]]:
    """Return the terms of (12), the derivative of G = exp(-V) by the variables in S.

    The derivative is G Σ β exp(log_powers). Both arrays have the indices [i_1, ..., i_K, j].
    """
    log_V, log_Vk = log_exponent(z, clusters, alpha0, alpha)
    columns = [jnp.array(cluster) for cluster in clusters]
    d = jnp.stack([S[cluster].sum() for cluster in columns])
    beta = coefficients(d, [len(cluster) for cluster in clusters], alpha0, alpha)

    *i, j = jnp.indices(beta.shape, sparse=True)
    log_powers = (j - sum(i) / alpha0) * log_V
    for k, cluster in enumerate(columns):
        # (5) and (12) print α_k in the last cluster's power, where that cluster's own α is meant.
        log_powers += (i[k] - d[k] / alpha[k]) * log_Vk[k]
        log_powers += (-1 / (alpha0 * alpha[k]) - 1) * jnp.log(z[cluster]).sum(where=S[cluster])
    return beta, log_powers


def coefficients(
    d: Int[Array, " K"], sizes: list[int], alpha0: Float[Array, ""], alpha: Float[Array, " K"]
) -> Float[Array, "*i j"]:
    """Return β[i_1, ..., i_K, j] for a derivative by d[k] of the sizes[k] variables of each cluster k.

    This is the recursion (13) to (18). It starts from G itself, whose only coefficient is β[0, ..., 0] = 1,
    and differentiates by one variable at a time. From that start (17) is the only rule needed: (13) is its
    case of one cluster, and (15) its case of a cluster's first variable. The coefficients that (14), (16)
    and (18) set to 0 are never reached, and stay 0.
    """
    shape = (*(size + 1 for size in sizes), sum(sizes) + 1)
    *i, j = jnp.indices(shape, sparse=True)

    def differentiate(k: int, beta: Array, d_k: Array) -> tuple[Array, None]:
        """Go from d_k to d_k + 1 variables of cluster k, by (17). The appendix prints l for j."""
        lower_i = jnp.roll(beta, 1, axis=k)  # β[..., i_k - 1, ..., j]
        lower_i_and_j = jnp.roll(lower_i, 1, axis=-1)  # β[..., i_k - 1, ..., j - 1]
        following = (
            lower_i_and_j  # from the derivative (11) of G
            - (i[k] - d_k / alpha[k]) / alpha0 * beta  # from the derivative (9) of V_k
            - (j - (sum(i) - 1) / alpha0) * lower_i  # from the derivative (10) of V
        )
        return jnp.where(d_k < d[k], following, beta), None

    beta = jnp.zeros(shape).at[(0,) * len(shape)].set(1)
    for k, size in enumerate(sizes):
        beta, _ = lax.scan(partial(differentiate, k), beta, jnp.arange(size))
    return beta
