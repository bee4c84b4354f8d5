"""Keep a run's draws, and say when there are enough."""

import jax
import numpy as np

from tmjax.errors import InputError
from tmjax.mcmc.output.diagnostics import Diagnostics, diagnose, diagnose_entries, limits
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.output.superchains import superchain_count


class KeepDraws:
    """Collects every draw. `Counts` has the same `add`, `copy`, `diagnose` and `enough`, and keeps none."""

    def __init__(self) -> None:
        self.draws = 0
        self._chunks: list[Draws] = []

    def add(self, draws: Draws) -> None:
        self._chunks.append(draws)
        self.draws += draws.log_likelihood.shape[1]

    def copy(self) -> "KeepDraws":
        """Make a collector that can go on without changing this one. They share the draws so far."""
        other = KeepDraws()
        other.draws, other._chunks = self.draws, list(self._chunks)
        return other

    def joined(self) -> Draws:
        if len(self._chunks) > 1:
            self._chunks = [jax.tree.map(lambda *chunks: np.concatenate(chunks, axis=1), *self._chunks)]
        return self._chunks[0]

    def sample(self) -> Sample:
        if not self._are_trees:
            raise InputError(
                "These states are not trees, since they have no forest(). Read run.draws instead."
            )
        return Sample.of(self.joined(), self._superchains)

    def diagnose(self) -> Diagnostics:
        return (
            diagnose(self.sample()) if self._are_trees else diagnose_entries(self.joined(), self._superchains)
        )

    def enough(self, wanted_error: float) -> bool:
        """Check that the chains agree, and that no probability has more than the wanted Monte Carlo error."""
        if not self._are_trees:
            found = self.diagnose()
            # A probability of ½ has the largest error for a given effective sample size.
            return found.converged and not (0.5 / np.sqrt(found.table.ess) > wanted_error).any()
        sample = self.sample()
        if sample.largest_error > wanted_error or sample.gap > limits(sample.chains, sample.short).gap:
            return False
        return diagnose(sample).converged

    @property
    def _are_trees(self) -> bool:
        return hasattr(self._chunks[0].states, "forest")

    @property
    def _superchains(self) -> int:
        return superchain_count(len(self._chunks[0].log_likelihood))
