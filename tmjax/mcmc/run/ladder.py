"""Choose each data set's tempering ladder, on the host, between chunks of warm-up."""

import math

import jax
import numpy as np
from jaxtyping import Float

from tmjax.mcmc.run.chunk import Draws
from tmjax.mcmc.run.runner import Ensemble
from tmjax.mcmc.state import Chain
from tmjax.model.trees import reduce_to_trees, together

MAX_RUNGS = 24
SCOUTS = 12
_SCOUT_ITERATIONS = 100
_HEATING = 0.5
_HOTTEST = 2.0**-7
# Scouts this far apart on some pair have not forgotten where they began.
_STUCK = 0.85
_SWAP_REJECTION = 0.5


def hottest_powers(scouts: Ensemble) -> Float[np.ndarray, " datasets"]:
    """The highest power at which untempered chains from dispersed starts agree; 1 means no ladder."""
    powers = np.ones(len(scouts.chains))
    searching = np.ones(len(powers), bool)
    scouts.run("scouting", searching * _SCOUT_ITERATIONS)
    # A second, longer look, so that data that is merely slow does not pay for a ladder.
    searching = _gaps(scouts, searching * _SCOUT_ITERATIONS) > _STUCK
    iterations = 3 * _SCOUT_ITERATIONS
    while searching.any():
        searching = (_gaps(scouts, searching * iterations) > _STUCK) & (powers > _HOTTEST)
        powers[searching] *= _HEATING
        for dataset in np.flatnonzero(searching):
            scouts.chains[dataset] = [
                with_powers(chain, powers[dataset, None]) for chain in scouts.chains[dataset]
            ]
        iterations = 2 * _SCOUT_ITERATIONS
    return powers


def _gaps(scouts: Ensemble, iterations: np.ndarray) -> Float[np.ndarray, " datasets"]:
    counts: dict[int, np.ndarray] = {}

    def add(dataset: int, draws: Draws) -> None:
        trees = reduce_to_trees(*draws[:3])[0]  # type: ignore[arg-type]
        counts[dataset] = counts.get(dataset, 0) + np.stack([together(chain) for chain in trees])

    scouts.run("scouting", iterations, add)
    return np.array([np.ptp(counts[d], axis=0).max() / n if n else 0 for d, n in enumerate(iterations)])


def first_ladder(hottest: float, rungs: int | None = None) -> Float[np.ndarray, " rungs"]:
    return np.geomspace(1, hottest, rungs or min(1 + math.ceil(-4 * math.log2(hottest)), MAX_RUNGS))


def respaced(
    powers: np.ndarray, rejection: np.ndarray, rungs: int | None = None
) -> Float[np.ndarray, " rungs"]:
    """Space the rungs so that all swaps fail equally often, with as many as keeps that near one half."""
    barrier = np.concatenate([[0], np.cumsum(rejection[: len(powers) - 1] + 1e-3)])
    rungs = rungs or min(1 + math.ceil(barrier[-1] / _SWAP_REJECTION), MAX_RUNGS)
    return np.exp(np.interp(np.linspace(0, barrier[-1], rungs), barrier, np.log(powers)))


def with_powers(chain: Chain, powers: np.ndarray, capacity: int | None = None) -> Chain:
    """Move a chain to another ladder. Each rung takes the state and step sizes of the nearest old one."""
    padded = np.pad(powers, (0, (capacity or len(chain.powers)) - len(powers)), "edge")
    old = np.asarray(chain.powers[: chain.rungs])
    nearest = np.abs(np.log(padded[:, None] / old)).argmin(1)
    by_rung = jax.tree.map(lambda values: values[nearest], chain[:3])
    return Chain(*by_rung, padded.astype(old.dtype), np.int32(len(powers)), *chain[5:])  # type: ignore
