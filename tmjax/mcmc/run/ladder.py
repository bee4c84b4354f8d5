"""Choose each data set's tempering ladder, on the host, between chunks of warm-up.

The paper has no tempering. Here scouts first find how far the likelihood must be flattened for chains to
leave their modes (`Search`). A ladder is laid down to that power (`first_ladder`), and its rungs are
then moved to where swaps fail (`respaced`).
"""

import math
from collections import defaultdict

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from tmjax.base import interrupts
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.run.runner import Ensemble
from tmjax.mcmc.space import Space
from tmjax.mcmc.state import Chain

MAX_RUNGS = 24
# These count iterations. The second look is longer, so that data that is merely slow gets no ladder.
_SETTLING, _FIRST_LOOK, _SECOND_LOOK, _HEATED_LOOK = 100, 100, 300, 200
_HEATING = 0.5
_HOTTEST = 2.0**-7
_RUNGS_PER_HALVING = 4
_WANTED_REJECTION = 0.5
_ANNEALING = np.geomspace(0.05, 1, 11)[:-1]


def anneal(chains: Ensemble, phase: str, most: Int[np.ndarray, " datasets"]) -> Int[np.ndarray, " datasets"]:
    """Raise every rung from a twentieth of its power, so that a deep tree's clearest clades form first.

    This takes a chain's first iterations, and the result is their number. Chains that are part of the way
    go on from there, and must come with their full powers.
    """
    ladders = [row[0].powers for row in chains.chains]
    stage = most // len(_ANNEALING)

    def set_powers(share: float) -> None:
        for row, powers in zip(chains.chains, ladders, strict=True):
            row[:] = [chain._replace(powers=(share * powers).astype(powers.dtype)) for chain in row]

    for number, share in enumerate(_ANNEALING, 1):
        set_powers(share)
        chains.run_until(phase, number * stage)
    set_powers(1)
    return stage * len(_ANNEALING)


class Search:
    """Halves the likelihood's power until scouts from dispersed starts agree, or until it is 2⁻⁷.

    Args:
        scouts: new ones, or those that `restart_from` gave.
        space: which measures their disagreement.
        powers: the power that each data set has come to; 1 at first.
        stuck: the data sets whose search is not over.
    """

    def __init__(
        self,
        scouts: Ensemble,
        space: Space,
        powers: Float[np.ndarray, " datasets"],
        stuck: Bool[np.ndarray, " datasets"],
    ) -> None:
        self.scouts, self.space, self.powers, self.stuck = scouts, space, powers, stuck
        self._before_look: list[list[Chain]] | None = None

    def restart_from(self, dataset: int) -> list[Chain]:
        """Give the scouts to go on with. A look that is cut short begins again, as its draws are not kept."""
        return (self._before_look or self.scouts.chains)[dataset]

    def hottest_powers(self) -> Float[np.ndarray, " datasets"]:
        """Search to the end. A result of 1 means that no ladder is needed."""
        scouts, space = self.scouts, self.space
        settled = anneal(scouts, "scouting", self.stuck * space.scouting.annealing) + _SETTLING
        scouts.run_until("scouting", self.stuck * settled)
        self._before_look = list(scouts.chains)
        while self.stuck.any():
            first = scouts.iterations == settled
            look = np.select([first, self.powers == 1], [_FIRST_LOOK, _SECOND_LOOK], _HEATED_LOOK)
            apart = _disagreement(scouts, space, self.stuck * look) > space.scouting.stuck
            with interrupts.deferred():
                self.stuck &= apart & (self.powers > _HOTTEST)
                for dataset in np.flatnonzero(self.stuck & ~first):
                    self.powers[dataset] *= _HEATING
                    heated = self.powers[dataset, None]
                    scouts.chains[dataset] = [with_powers(chain, heated) for chain in scouts.chains[dataset]]
                self._before_look = list(scouts.chains)
        return self.powers


def _disagreement(
    scouts: Ensemble, space: Space, iterations: Int[np.ndarray, " datasets"]
) -> Float[np.ndarray, " datasets"]:
    """Run the scouts on, and measure how far apart each data set's are in those iterations."""
    seen: dict[int, KeepDraws] = defaultdict(KeepDraws)
    scouts.run("scouting", iterations, lambda dataset, draws: seen[dataset].add(draws))
    found = np.zeros(len(iterations))
    for dataset in list(seen):
        found[dataset] = space.disagreement(seen.pop(dataset).joined().states)
    return found


def first_ladder(hottest: float, rungs: int | None = None) -> Float[np.ndarray, " rungs"]:
    """Lay powers from 1 to `hottest`, in equal ratios."""
    halvings = -math.log2(hottest)
    return np.geomspace(1, hottest, rungs or min(1 + math.ceil(_RUNGS_PER_HALVING * halvings), MAX_RUNGS))


def respaced(
    powers: Float[np.ndarray, " old"], rejection: Float[np.ndarray, " capacity"], rungs: int | None = None
) -> Float[np.ndarray, " rungs"]:
    """Space the rungs so that all swaps fail equally often, with as many as keeps that near one half.

    The sum of the rejection rates up to a rung is the barrier of Syed et al. (2022), which is cut evenly.
    """
    # The small amount keeps it rising where no swap failed.
    barrier = np.concatenate([[0], np.cumsum(rejection[: len(powers) - 1] + 1e-3)])
    rungs = rungs or min(1 + math.ceil(barrier[-1] / _WANTED_REJECTION), MAX_RUNGS)
    return np.exp(np.interp(np.linspace(0, barrier[-1], rungs), barrier, np.log(powers)))


def with_powers(chain: Chain, powers: Float[np.ndarray, " rungs"], capacity: int | None = None) -> Chain:
    """Move a chain to another ladder. Each rung takes the state and step sizes of the nearest old one.

    The chain has room for `capacity` rungs, by default as many as before. The spare ones repeat the last.
    """
    padded = np.pad(powers, (0, (capacity or len(chain.powers)) - len(powers)), "edge")
    old = np.asarray(chain.powers[: chain.rungs])
    nearest = np.abs(np.log(padded[:, None] / old)).argmin(1)
    moved = chain.with_rungs(jax.tree.map(lambda values: values[nearest], chain.by_rung))
    return moved._replace(powers=padded.astype(old.dtype), rungs=np.int32(len(powers)))  # type: ignore[arg-type]
