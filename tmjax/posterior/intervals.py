"""Credible intervals that stay honest where the data leave the shape of the tree open."""

import numpy as np
from jaxtyping import Float, Shaped

from tmjax.posterior.diagnostics import FEWEST_VISITS


def interval_over_structures(
    values: Float[np.ndarray, "draws ..."],
    structure: Shaped[np.ndarray, " draws"],
    ends: tuple[float, float],
    weights: Float[np.ndarray, " draws"] | None = None,
) -> Float[np.ndarray, "2 ..."]:
    """The equal-tailed interval, widened to hold that of each structure which is more probable than a tail.

    The prior puts half its mass on α = 1 exactly. A short record cannot tell that from weak dependence, so
    the plain interval sits on the atom and misses a weakly dependent truth far more often than it says.
    """
    weights = np.ones(len(values)) if weights is None else weights
    groups = [structure == kind for kind in np.unique(structure)]
    open_ = [x for x in groups if x.sum() >= FEWEST_VISITS and weights[x].sum() >= ends[0] * weights.sum()]
    intervals = [
        np.quantile(values[chosen], ends, 0, weights=weights[chosen], method="inverted_cdf")
        for chosen in (np.ones(len(values), bool), *open_)
    ]
    return np.stack([np.min(intervals, axis=0)[0], np.max(intervals, axis=0)[1]])
