"""Credible intervals that keep their coverage where the data leave the shape of the tree open."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from tmjax.posterior.within_tree import FEWEST_VISITS


def interval_over_structures(
    values: Float[np.ndarray, "draws ..."],
    structure: Shaped[np.ndarray, " draws"],
    ends: tuple[float, float],
    weights: Float[np.ndarray, " draws"] | None = None,
) -> Float[np.ndarray, "2 ..."]:
    """Return the equal-tailed interval, widened to hold the interval within each plausible structure.

    `structure` sorts the draws into kinds, such as those with α = 1 and the rest. A kind is plausible if it
    has more probability than one tail of the interval.

    The prior puts half its mass on α = 1 exactly. A short record cannot tell that from weak dependence, so
    the plain interval sits on the atom and misses a weakly dependent truth far more often than it says.
    """

    def interval(chosen: Bool[np.ndarray, " draws"] | slice) -> np.ndarray:
        # Without weights NumPy need not sort.
        own = None if weights is None else weights[chosen]
        return np.quantile(values[chosen], ends, 0, weights=own, method="inverted_cdf")

    def is_plausible(group: Bool[np.ndarray, " draws"]) -> bool:
        visits = np.count_nonzero(group)
        mass, whole = (visits, len(group)) if weights is None else (weights[group].sum(), weights.sum())
        return bool(FEWEST_VISITS <= visits < len(group) and mass >= ends[0] * whole)

    groups = (structure == kind for kind in pd.unique(structure))
    intervals = [interval(chosen) for chosen in (slice(None), *filter(is_plausible, groups))]
    return np.stack([np.min(intervals, axis=0)[0], np.max(intervals, axis=0)[1]])
