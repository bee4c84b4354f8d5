"""Diagnostics for many short chains, which differ by chance too much for the usual ones.

The nested R-hat sees whether chains remember their starts. It misses chains that are trapped by their own
luck, and a drift that all of them share, since either gives every superchain the same average. Both show
when the first third of each chain is compared with its last.
"""

import numpy as np
from jaxtyping import Float, Shaped
from scipy.special import stdtrit

from tmjax.mcmc.run.superchains import mean_by_start, start_of_each
from tmjax.posterior.draws import Sample

MAX_NESTED_R_HAT = 1.01
# From this length on, a chain in a superchain is held to the same limits as any other.
LONG_CHAIN = 10_000
# Of each comparison of thirds. A run makes some hundreds of them, and a false alarm only lengthens it.
_FALSE_ALARM = 1e-5
# The share of a quantity's variance that may be a lasting difference between chains. For a probability of ½
# that is a standard deviation of 0.05, which is about what the usual limit on the gap allows.
_MOST_LASTING = 0.01


def are_short(sample: Sample) -> bool:
    """Whether the chains are judged as many short ones."""
    return sample.superchains > 0 and sample.draws < LONG_CHAIN


def nested_r_hat(
    means: Float[np.ndarray, " chains"], variances: Float[np.ndarray, " chains"], superchains: int
) -> float:
    """Of Margossian et al. (2024): the variance between superchains, against all the variance within them."""
    start = start_of_each(len(means), superchains)
    centres, sizes = mean_by_start(means, superchains), np.bincount(start)
    between_chains = np.bincount(start, (means - centres[start]) ** 2) / (sizes - 1)
    within = np.mean(between_chains + mean_by_start(variances, superchains))
    return float(np.sqrt(1 + centres.var(ddof=1) / within)) if within > 0 else np.inf


def unsettled(values: Shaped[np.ndarray, "chains draws"]) -> str | None:
    """What the first and last thirds of the chains show to be wrong, in words that a name completes."""
    chains, third = len(values), values.shape[1] // 3
    early, late = values[:, :third].mean(1), values[:, -third:].mean(1)
    by_chance = stdtrit(chains - 1, 1 - _FALSE_ALARM) / np.sqrt(chains)
    if abs(np.mean(late - early)) > by_chance * np.std(late - early, ddof=1):
        return "together they still drift in"
    lasting = np.cov(early, late)[0, 1]
    if lasting > max(by_chance * early.std() * late.std(), _MOST_LASTING * values.var()):
        return "they keep their differences from first to last in"
    return None
