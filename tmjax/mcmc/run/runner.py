"""Run many chains of many data sets in compiled chunks, from a Python loop."""

import time
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from tmjax.mcmc.run.chunk import CAPACITY, Draws
from tmjax.mcmc.run.executor import Executor, Work
from tmjax.mcmc.state import Chain, Info

Sink = Callable[[int, Draws], None]
# Called with a phase's name, the iterations just done, and all that the phase has to do.
Progress = Callable[[str, int, int], None]


def stream(seed: int, *path: int) -> np.random.SeedSequence:
    """Randomness that depends on the seed and a chain's place, and not on how chains are batched."""
    return np.random.SeedSequence(seed, spawn_key=path)


class Ensemble:
    """`chains[dataset][chain]`, with the totals of their `Info` since `reset_totals`."""

    def __init__(
        self,
        executor: Executor,
        chains: list[list[Chain]],
        streams: Sequence[Sequence[np.random.SeedSequence]],
        progress: Progress | None = None,
        chunk_size: int | None = None,
    ) -> None:
        self.executor, self.chains, self.progress, self.chunk_size = executor, chains, progress, chunk_size
        self.seeds = np.array([[source.generate_state(2) for source in row] for row in streams])
        self._pace = 8.0  # iterations in a chunk
        self.reset_totals()

    def reset_totals(self) -> None:
        self.totals: list[Info | None] = [None] * len(self.chains)

    def run(
        self, phase: str, draws: Int[np.ndarray, " datasets"], sink: Sink | None = None, thin: int = 1
    ) -> None:
        """Make `draws` more draws in each chain of each data set. An interrupt loses the chunks under way."""
        left, width = np.array(draws), self.seeds.shape[1]
        total = int(left.sum()) * width * thin

        def finished(count: int) -> None:
            if self.progress:
                self.progress(phase, count * thin, total)

        finished(0)
        while left.any():
            running = np.flatnonzero(left)
            count = int(left[running].min())
            self._advance(running.tolist(), count, sink, thin, finished)
            left[running] -= count

    def _advance(
        self, running: list[int], count: int, sink: Sink | None, thin: int, finished: Callable[[int], None]
    ) -> None:
        """All chains of these data sets, by the same number of draws."""
        width, last_arrival = self.seeds.shape[1], time.perf_counter()

        def receive(length: int, draws: Draws | None, totals: Info) -> None:
            nonlocal last_arrival
            began, last_arrival = last_arrival, time.perf_counter()
            self._set_pace(length * thin, len(running) * width, last_arrival - began)
            sums = [values.reshape(len(running), width, -1).sum(1, dtype=float) for values in totals]
            for place, dataset in enumerate(running):
                if sink and draws:
                    sink(dataset, jax.tree.map(itemgetter(slice(place * width, (place + 1) * width)), draws))
                earlier: Any = self.totals[dataset] or [0] * len(sums)
                self.totals[dataset] = Info(
                    *(old + new[place] for old, new in zip(earlier, sums, strict=True))
                )

        work = Work(
            datasets=np.repeat(running, width),
            seeds=self.seeds[running].reshape(-1, 2),
            chains=[chain for dataset in running for chain in self.chains[dataset]],
            lengths=self._lengths(count, thin),
            thin=thin,
            wants_draws=sink is not None,
            receive=receive,
            finished=finished,
        )
        moved = self.executor.run(work)
        for place, dataset in enumerate(running):
            self.chains[dataset] = moved[place * width : (place + 1) * width]

    def _lengths(self, left: int, thin: int) -> Iterator[int]:
        while left:
            # Powers of two, since a device compiles a small program to cut out each length of draws.
            paced = 2 ** max(0, int(self._pace / thin).bit_length() - 1)
            length = min(left, self.chunk_size or paced, CAPACITY)
            left -= length
            yield length

    def _set_pace(self, iterations: int, chains: int, seconds: float) -> None:
        """Chunks long enough to hide their overhead, and short enough for the progress bar and Ctrl-C."""
        if self.executor.hosts.several:
            self._pace = 256  # hosts must agree, and their clocks do not
            return
        waves = -(-chains // self.executor.width)
        wanted_seconds = max(1.5, 0.15 * waves)
        self._pace = min(
            iterations * wanted_seconds / max(seconds, 1e-6), 8 * max(self._pace, iterations), 1e9
        )
