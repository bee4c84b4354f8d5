"""Keep a run's draws, and say when there are enough."""

import math

import jax
import numpy as np

from tmjax.mcmc.output.diagnostics import diagnose, limits
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.output.superchains import superchain_count


def wanted_error(spent: float, superchains: int) -> float:
    """The pooled Monte Carlo error to stop at: small while that is cheap, and more as the cap nears.

    With superchains nothing is cheap, since one more draw a chain is hundreds in all.
    """
    return max(0.005 if superchains else 0.003, 0.03 * math.sqrt(spent))


class KeepDraws:
    """A collector that keeps every draw."""

    def __init__(self) -> None:
        self.draws = 0
        self._chunks: list[Draws] = []

    def add(self, draws: Draws) -> None:
        self._chunks.append(draws)
        self.draws += draws.log_likelihood.shape[1]

    def sample(self) -> Sample:
        self._chunks = [jax.tree.map(lambda *chunks: np.concatenate(chunks, axis=1), *self._chunks)]
        return Sample.of(self._chunks[0], superchain_count(len(self._chunks[0].log_likelihood)))

    def enough(self, spent: float) -> bool:
        sample = self.sample()
        of_shapes = sample.clade_error if sample.any_depth else sample.partitions.error
        error = max(sample.coclustering_error.max(), of_shapes.max(initial=0))
        allowed = limits(sample.chains, sample.short)
        if error > wanted_error(spent, sample.superchains) or sample.gap > allowed.gap:
            return False
        return diagnose(sample, list(map(str, range(sample.size)))).converged
