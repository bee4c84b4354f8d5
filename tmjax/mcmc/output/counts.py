"""Counts and moments taken as a run goes, in memory that does not grow with its length."""

import copy
import heapq
from collections import Counter
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Integer

from tmjax.mcmc.output.diagnostics import (
    AT_ONE,
    SETTLED,
    Diagnostics,
    Mixing,
    Spread,
    column_numbers,
    judge,
    pair_quantity,
    parameter_names,
)
from tmjax.mcmc.output.draws import Draws, gaps_between, sampled_partitions
from tmjax.mcmc.output.superchains import mean_by_start, nested_r_hat, superchain_count
from tmjax.model.clades import clade_visits, pair_moments
from tmjax.model.deep.tree import Tree
from tmjax.model.partitions import count_distinct, together
from tmjax.model.trees import Forest

MOST_LISTED = 200_000
_PAIRS, _LEAST_VARIANCE = 20, 1e-6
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


class Counts:
    """Collects counts. Beyond `most` distinct trees it forgets the rarest, so their counts are lower bounds.

    Attributes:
        visits: for "tree" and "partition", the draws of each shape, by the bytes of its levels.
        forgotten: the draws of the shapes that are no longer in `visits`.
        together: by chain, the draws in which each pair shares a cluster.
        moments: by chain, the sum, the sum of squares and the count at 1 of each of `parameter_names`.
        squared_steps: by chain, the sum of their squared changes from one draw to the next.
        last: by chain, their values in the latest draw.
        clades: the counts of clades, and the moments of the pairs' α's.
    """

    def __init__(self, most: int = MOST_LISTED) -> None:
        self.most, self.draws = most, 0
        self.visits: dict[str, Counter[bytes]] = {"tree": Counter(), "partition": Counter()}
        self.forgotten = {"tree": 0, "partition": 0}
        self.together: Any = 0
        self.moments: Any = 0
        self.squared_steps: Any = 0
        self.last: np.ndarray | None = None
        self.clades: Any = None
        self.any_depth = False

    def add(self, draws: Draws) -> None:
        forest = draws.states.forest()
        values = np.concatenate([forest.root_alpha[..., None], forest.parent_alpha], axis=-1, dtype=float)
        self.draws += values.shape[1]
        self.moments += np.stack([values.sum(1), (values**2).sum(1), (values == 1).sum(1)], axis=1)
        steps = np.diff(values, axis=1, prepend=values[:, :1] if self.last is None else self.last)
        self.squared_steps += (steps**2).sum(1)
        self.last = values[:, -1:].copy()
        self.together += np.stack([together(chain) for chain in forest.clusters])
        self.any_depth = isinstance(draws.states, Tree)
        self.clades = self.clades or CladeCounts(len(values), forest.size)
        self.clades.add(forest)
        self._visit("tree", forest.labels)
        self._visit("partition", sampled_partitions(draws.states, forest)[..., None, :])

    def copy(self) -> "Counts":
        """Make a collector that can go on without changing this one."""
        return copy.deepcopy(self)

    def _visit(self, kind: str, levels: Integer[np.ndarray, "chains draws levels D"]) -> None:
        chains, draws, _, size = levels.shape
        distinct, counts, _ = count_distinct(levels.reshape(chains * draws, -1))
        visits, empty_level = self.visits[kind], bytes(range(size))
        for shape, count in zip(map(bytes, distinct), counts.tolist(), strict=True):
            # A shape is the same whatever the depth of the others in its chunk.
            while len(shape) > size and shape.endswith(empty_level):
                shape = shape[:-size]
            visits[shape] += count
        # Deep trees are longer to write, and seldom repeat.
        most = max(2, self.most // 10) if levels.shape[2] > 1 else self.most
        if len(visits) > most:
            self.visits[kind] = Counter(dict(heapq.nlargest(most // 2, visits.items(), lambda x: x[1])))
            self.forgotten[kind] += visits.total() - self.visits[kind].total()

    @property
    def superchains(self) -> int:
        return superchain_count(len(self.together))

    def diagnose(self, names: list[str] | None = None) -> Diagnostics:
        """Judge the chains by Gelman and Rubin's `r_hat` of whole chains, and a simple estimate of `ess`."""
        names = names or column_numbers(self.together.shape[1])
        mean, mean_square, at_one = np.moveaxis(self.moments / self.draws, 1, 0)
        within, between = np.maximum(mean_square - mean**2, 0).mean(0), mean.var(0, ddof=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Their W is `within` times n / (n - 1), and their B is `between` times n.
            r_hat = np.sqrt((self.draws - 1) / self.draws * (1 + between / within))
            ess = self._effective_size(within, between)
        settled = at_one.mean(0) >= SETTLED
        rows = [
            Mixing(pooled, note=AT_ONE)
            if settled[k]
            else Mixing(pooled, r_hat[k], self._nested_r_hat(mean[:, k], mean_square[:, k]), ess[k])
            for k, pooled in enumerate(mean.mean(0))
        ]
        named = dict(zip(parameter_names(names, self.any_depth), rows, strict=True))
        spread = Spread(*gaps_between(self._probabilities()), error=self._largest_error())
        of_pairs = self._pair_rows(names) if self.any_depth else {}
        # Short chains are judged by comparing their thirds, which counts cannot do. So the usual limits hold.
        return judge(named | of_pairs, spread, len(mean), self.draws, self.any_depth)

    def _nested_r_hat(
        self, mean: Float[np.ndarray, " chains"], mean_square: Float[np.ndarray, " chains"]
    ) -> float | None:
        variance = np.maximum(mean_square - mean**2, 0) * self.draws / max(self.draws - 1, 1)
        return nested_r_hat(mean, variance, self.superchains) if self.superchains else None

    def _probabilities(self) -> Float[np.ndarray, "chains events"]:
        """Give each chain's estimates of the probabilities on which the chains must agree."""
        pairs = self.together.reshape(len(self.together), -1)
        return (np.hstack([pairs, self.clades.visits]) if self.any_depth else pairs) / self.draws

    def _pair_rows(self, names: list[str]) -> dict[str, Mixing]:
        """Make the rows of the pairs whose α's differ most between the chains."""
        first, second = np.triu_indices(len(names), 1)
        mean, mean_square = self.clades.pair_sums[..., first, second] / self.draws
        within, between = np.maximum(mean_square - mean**2, 0).mean(0), mean.var(0, ddof=1)
        r_hat = np.sqrt((self.draws - 1) / self.draws * (1 + between / np.maximum(within, 1e-12)))
        worst = np.unique(-between.round(12), return_index=True)[1][:_PAIRS]
        # A pair that is nearly always at 1 has no spread to judge by.
        return {
            pair_quantity(names[first[k]], names[second[k]]): Mixing(
                mean[:, k].mean(),
                r_hat[k],
                self._nested_r_hat(mean[:, k], mean_square[:, k]),
                note="no steps kept",
            )
            for k in worst
            if within[k] + between[k] > _LEAST_VARIANCE
        }

    def _effective_size(
        self, within: Float[np.ndarray, " P"], between: Float[np.ndarray, " P"]
    ) -> Float[np.ndarray, " P"]:
        """Take the least of three simple estimates, since the usual one needs the draws themselves."""
        chains = len(self.moments)
        total = chains * self.draws
        from_chain_means = chains * (1 + within / between)
        # A few chains can agree by luck. An autoregression with lag-one correlation ρ has n·(1 - ρ)/(1 + ρ).
        one_less_rho = self.squared_steps.mean(0) / self.draws / (2 * within)
        from_lag_one = total * one_less_rho / (2 - np.minimum(one_less_rho, 1))
        return np.fmin(np.minimum(from_chain_means, total), from_lag_one)

    def enough(self, wanted_error: float) -> bool:
        """Check that the chains agree, and that no probability has more than the wanted Monte Carlo error."""
        return self._largest_error() <= wanted_error and self.diagnose().converged

    def _largest_error(self) -> float:
        by_start = mean_by_start(self._probabilities(), self.superchains)
        return float(by_start.std(0, ddof=1).max() / np.sqrt(len(by_start)))
