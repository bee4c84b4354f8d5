"""Many chains start in groups, which the nested R-hat of Margossian et al. (2024) calls superchains.

The chains of a superchain share their first state and nothing else. Short chains differ by chance, but
averages over superchains hardly do, unless the chains still remember where they began.
"""

import numpy as np
from jaxtyping import Float, Int

MANY_CHAINS = 64
# Larger groups tell memory from chance sooner. But there must be enough starts to find the modes, and to
# estimate the Monte Carlo error between them.
_USUAL_SIZE, _FEWEST_SUPERCHAINS = 16, 16


def superchain_count(chains: int) -> int:
    """How many superchains a run of so many chains has; 0 if every chain has a start of its own."""
    return max(chains // _USUAL_SIZE, _FEWEST_SUPERCHAINS) if chains >= MANY_CHAINS else 0


def start_of_each(chains: int, superchains: int) -> Int[np.ndarray, " chains"]:
    """The number of each chain's start. Neighbours share one, in groups as equal as can be."""
    return np.arange(chains) * (superchains or chains) // chains


def mean_by_start(
    values: Float[np.ndarray, "chains ..."], superchains: int
) -> Float[np.ndarray, "starts ..."]:
    """The average of `values` over the chains that share a start."""
    start = start_of_each(len(values), superchains)
    first_chains, sizes = np.unique(start, return_index=True, return_counts=True)[1:]
    return (np.add.reduceat(values, first_chains).T / sizes).T
