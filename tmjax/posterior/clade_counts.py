"""Counts of clades and moments of the pairs' α's, taken as a run goes."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from tmjax.model.clades import clade_visits, pair_moments
from tmjax.model.trees import Forest

# Beyond this many counts, of a clade in a chain, the rarest half of the clades is forgotten.
_MOST_COUNTS = 2_000_000
_FEWEST_CLADES = 4000


class CladeCounts:
    """A forgotten clade starts again from 0, so the counts of very rare ones are lower bounds.

    Attributes:
        members: of each clade, most frequent first.
        visits: by chain, the draws that have it.
        alpha_sum: of its α over all of those.
        pair_sums: by chain, the sum and the sum of squares of each pair's α.
    """

    def __init__(self, chains: int, size: int) -> None:
        self.members: Bool[np.ndarray, "clades D"] = np.zeros((0, size), bool)
        self.visits: Float[np.ndarray, "chains clades"] = np.zeros((chains, 0))
        self.alpha_sum: Float[np.ndarray, " clades"] = np.zeros(0)
        self.pair_sums: Any = 0

    def add(self, forest: Forest) -> None:
        """Count a chunk of trees, by chain and draw."""
        chains, draws = forest.root_alpha.shape
        forest, chain = forest.ravel(), np.repeat(np.arange(chains), draws)
        new = clade_visits(forest)
        self.pair_sums += np.stack([pair_moments(forest, new, chain, power) for power in (1, 2)])

        members = np.concatenate([self.members, new.members])
        packed = np.packbits(members, axis=1)
        _, first, clade = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], True, True)
        old, added = np.split(clade, [len(self.members)])
        visits = np.zeros((chains, len(first)))
        visits[:, old] = self.visits
        visits[:, added] += new.sums(chain)
        alpha_sum = np.bincount(clade, np.append(self.alpha_sum, new.sums(0 * chain, new.alpha(forest))))

        most = max(_FEWEST_CLADES, _MOST_COUNTS // chains)
        kept = np.argsort(-visits.sum(0), kind="stable")[: most // 2 if len(first) > most else None]
        self.members, self.visits, self.alpha_sum = members[first][kept], visits[:, kept], alpha_sum[kept]
