"""The runs of a site's resamples, seen as one run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Integer

from tmjax.mcmc.output.bagged import PooledDraws
from tmjax.mcmc.run.outcome import Goal, Run
from tmjax.mcmc.state import Info


@dataclass(frozen=True, eq=False)
class BaggedRun(Run):
    """A `Run` whose chain b is that of resample b. Its `state` is only the first's.

    Attributes:
        members: a run of one chain for each resample, and then for the twins of the first ones.
        resamples: how many there are.
    """

    members: tuple[Run, ...] = field(default=(), repr=False)
    resamples: int = 0

    @classmethod
    def of(cls, members: Sequence[Run], resamples: int, stopped: str, goal: Goal) -> "BaggedRun":
        """Pool the draws, as far as all the members have come."""
        collected, totals, length = None, None, min(member.length for member in members)
        if length:
            each = [member.draws for member in members]
            draws = jax.tree.map(lambda *chains: np.concatenate([one[:, :length] for one in chains]), *each)
            collected = PooledDraws(draws, resamples)
            counts: list[Any] = [member.totals for member in members]
            proposed, accepted, invalid = np.sum([own[:3] for own in counts], axis=0)
            totals = Info(proposed, accepted, invalid, counts[0].swap_rejection)
        seconds = sum(member.seconds or 0 for member in members) or None
        return cls(members[0].state, stopped, collected, totals, goal, seconds, tuple(members), resamples)

    def with_families(self, family: Integer[np.ndarray, "resamples draws D"]) -> "BaggedRun":
        """Add the family of each variable's independent group in each draw."""
        assert isinstance(self.collected, PooledDraws)
        return replace(self, collected=PooledDraws(self.collected.with_twins, self.resamples, family))
