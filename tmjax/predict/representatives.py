"""A few posterior draws that stand for them all."""

import numpy as np
from jaxtyping import Bool, Float, Int

from tmjax.model.trees import Forest


def has_independent_pair(forest: Forest) -> Bool[np.ndarray, " draws"]:
    """Such draws form their own stratum.

    However few the others are, they can hold nearly all the probability of a rare joint event.
    """
    return forest.meeting_alpha(range(forest.size)) == 1


def representatives(
    forest: Forest, count: int
) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """At most `count` draws with weights, spread evenly from strong dependence to weak in each stratum."""
    weakest_link = forest.meeting_alpha(range(forest.size))
    order = np.lexsort((forest.parent_alpha.mean(axis=1), weakest_link))
    if len(order) <= count:
        return order, np.full(len(order), 1 / len(order))
    strata = [rows for rows in np.split(order, [int(np.sum(weakest_link < 1))]) if len(rows)]
    share = np.clip(len(strata[0]) / len(order), 0.25, 0.75) if len(strata) == 2 else 1
    first = max(round(share * count), 1)
    kept, weights = [], []
    for rows, wanted in zip(strata, (first, max(count - first, 1)), strict=False):
        size = min(wanted, len(rows))
        kept.append(rows[((np.arange(size) + 0.5) * len(rows) / size).astype(int)])
        weights.append(np.full(size, len(rows) / len(order) / size))
    return np.concatenate(kept), np.concatenate(weights)
