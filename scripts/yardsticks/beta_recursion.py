"""The likelihood by the paper's own recursion, in NumPy. Its cost is exponential in the clusters.

tmjax/model/likelihood/reference.py is the version to read. This one is timed, so it saves what work it can:
it compiles nothing, and sums over one cluster at a time with matrix products.
"""

import numpy as np
from jaxtyping import Float, Int


def _coefficients(sizes: Int[np.ndarray, " K"], alpha0: float, alpha: Float[np.ndarray, " K"]) -> np.ndarray:
    """Return β[i_1, ..., i_K, j]."""
    j = np.arange(sizes.sum() + 1)
    beta = (j == 0).astype(float)
    for size, a in zip(sizes, alpha, strict=True):
        i = np.arange(size + 1)[:, None]
        beta = beta[..., None, :] * (i == 0)
        total = sum(np.indices(beta.shape, sparse=True)[:-1])
        for d in range(size):
            raised = np.roll(beta, 1, -1) - (j - total / alpha0) * beta
            beta = np.roll(raised, 1, -2) - (i - d / a) / alpha0 * beta
    return beta


def log_likelihood(
    z: Float[np.ndarray, "N D"], labels: Int[np.ndarray, " D"], alpha0: float, alpha: Float[np.ndarray, " K"]
) -> float:
    sizes, rate = np.bincount(labels), 1 / (alpha0 * alpha[labels])
    parts = np.stack([(z**-rate)[:, labels == k].sum(1) ** a for k, a in enumerate(alpha)])
    v = parts.sum(0) ** alpha0
    sums = _coefficients(sizes, alpha0, alpha) @ v ** np.arange(len(labels) + 1)[:, None]
    for size, part in zip(sizes[::-1], parts[::-1], strict=True):
        sums = np.einsum("...in,in->...n", sums, (part / parts.sum(0)) ** np.arange(size + 1)[:, None])
    return float((np.log(sums) - v - np.log(z) @ (rate + 1) - (sizes / alpha) @ np.log(parts)).sum())
