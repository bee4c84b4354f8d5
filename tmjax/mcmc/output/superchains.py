"""Many chains start in groups, which the nested R-hat of Margossian et al. (2024) calls superchains.

The chains of a superchain share their first state and nothing else. Short chains differ by chance, but
averages over superchains hardly do, unless the chains still remember where they began.

The nested R-hat misses chains that are trapped by their own luck, and a drift that all of them share, since
either gives every superchain the same average. Both show when the first third of each chain is compared with
its last.
"""

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.special import stdtrit

MANY_CHAINS = 64
# Larger groups tell memory from chance sooner. But there must be enough starts to find the modes, and to
# estimate the Monte Carlo error between them.
_USUAL_SIZE, _FEWEST_SUPERCHAINS = 16, 16
MAX_NESTED_R_HAT = 1.01
# From this length on, a chain in a superchain is held to the same limits as any other.
LONG_CHAIN = 10_000
# The rate of false alarms in a comparison of thirds. A run makes hundreds, and an alarm only lengthens it.
_FALSE_ALARM = 1e-5
# The share of a quantity's variance that may be a lasting difference between chains. For a probability of ½
# that is a standard deviation of 0.05, which is about what the usual limit on the gap allows.
_MOST_LASTING = 0.01


def superchain_count(chains: int) -> int:
    """Count the superchains of a run of so many chains; 0 if every chain has a start of its own."""
    return max(chains // _USUAL_SIZE, _FEWEST_SUPERCHAINS) if chains >= MANY_CHAINS else 0


def start_of_each(chains: int, superchains: int) -> Int[np.ndarray, " chains"]:
    """Number each chain's start. Neighbours share one, in groups as equal as can be."""
    return np.arange(chains) * (superchains or chains) // chains


def mean_by_start(
    values: Float[np.ndarray, "chains ..."], superchains: int
) -> Float[np.ndarray, "starts ..."]:
    """Average `values` over the chains that share a start."""
    start = start_of_each(len(values), superchains)
    first_chains, sizes = np.unique(start, return_index=True, return_counts=True)[1:]
    return (np.add.reduceat(values, first_chains).T / sizes).T


def nested_r_hat(
    means: Float[np.ndarray, " chains"], variances: Float[np.ndarray, " chains"], superchains: int
) -> float:
    """Compare the variance between superchains with all the variance within them (Margossian et al. 2024)."""
    start = start_of_each(len(means), superchains)
    centres, sizes = mean_by_start(means, superchains), np.bincount(start)
    between_chains = np.bincount(start, (means - centres[start]) ** 2) / (sizes - 1)
    within = np.mean(between_chains + mean_by_start(variances, superchains))
    return float(np.sqrt(1 + centres.var(ddof=1) / within)) if within > 0 else np.inf


def unsettled(values: Shaped[np.ndarray, "chains draws"]) -> str | None:
    """Say what the chains' first and last thirds show to be wrong. A quantity's name completes the words."""
    chains, third = len(values), values.shape[1] // 3
    early, late = values[:, :third].mean(1), values[:, -third:].mean(1)
    by_chance = stdtrit(chains - 1, 1 - _FALSE_ALARM) / np.sqrt(chains)
    if abs(np.mean(late - early)) > by_chance * np.std(late - early, ddof=1):
        return "together they still drift in"
    lasting = np.cov(early, late)[0, 1]
    if lasting > max(by_chance * early.std() * late.std(), _MOST_LASTING * values.var()):
        return "they keep their differences from first to last in"
    return None
