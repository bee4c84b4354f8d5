"""Run many chains of many data sets in compiled chunks, from a Python loop."""

import statistics
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from tmjax.base import interrupts
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.run.chunk import CAPACITY, Draws
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.run.executor import Executor, Work
from tmjax.mcmc.run.shards import Shards
from tmjax.mcmc.run.threads import Threads
from tmjax.mcmc.state import Chain, Info
from tmjax.mcmc.target import Target

Sink = Callable[[int, Draws], None]
# Called with a phase's name, the iterations just done, and all that the phase has to do.
Progress = Callable[[str, int, int], None]
_TIMED_CHUNKS = 15


def stream(seed: int, *path: int) -> np.random.SeedSequence:
    """Make randomness that depends on the seed and a chain's place, and not on how chains are batched."""
    return np.random.SeedSequence(seed, spawn_key=path)


def executor_for(
    kernel: Kernel, targets: Sequence[Target], devices: Sequence[Any] | None = None, engine: str | None = None
) -> Executor:
    engine, devices = place(engine, devices)
    if engine == "serial" and len(devices) == 1:
        return Threads(kernel, targets, devices[0])
    return Shards(kernel, targets, devices)


class Ensemble:
    """A batch as `chains[dataset][chain]`, with the totals of their `Info` since `reset_totals`.

    `after_chunk` is called whenever the chains, the totals and what a sink has got are in step.
    """

    def __init__(
        self,
        executor: Executor,
        chains: list[list[Chain]],
        streams: Sequence[Sequence[np.random.SeedSequence]],
        progress: Progress | None = None,
        chunk_size: int | None = None,
        after_chunk: Callable[[], None] = lambda: None,
    ) -> None:
        self.executor, self.progress, self.chunk_size = executor, progress, chunk_size
        self.after_chunk = after_chunk
        self.seeds = np.array([[source.generate_state(2) for source in row] for row in streams])
        self._chains = chains
        # Chains stay on their devices until they are asked for. These are the data sets that have moved.
        self._unfetched: tuple[dict[int, slice], Callable[[], list[Chain]]] | None = None
        self._pace = 8.0  # iterations in a chunk
        self._timings: deque[float] = deque(maxlen=_TIMED_CHUNKS)
        self.reset_totals()

    @property
    def chains(self) -> list[list[Chain]]:
        """The chains after the last chunk that arrived."""
        if self._unfetched:
            rows, fetch = self._unfetched
            moved = fetch()
            for dataset, its_rows in rows.items():
                self._chains[dataset] = moved[its_rows]
            self._unfetched = None
        return self._chains

    @property
    def iterations(self) -> Int[np.ndarray, " datasets"]:
        """How many iterations each data set's chains have made."""
        return np.array([int(row[0].iteration) for row in self.chains])

    @property
    def seconds(self) -> float | None:
        """What an iteration of all chains of one data set took lately; None before the first."""
        return statistics.median(self._timings) if self._timings else None

    def reset_totals(self) -> None:
        self.totals: list[Info | None] = [None] * len(self._chains)

    def run_until(self, phase: str, ends: Int[np.ndarray, " datasets"], steady: int | None = None) -> None:
        """Bring each data set's chains to an iteration, unless they are past it. `steady` is as in `run`."""
        self.run(phase, np.maximum(ends - self.iterations, 0), steady=steady)

    def run(
        self,
        phase: str,
        draws: Int[np.ndarray, " datasets"],
        sink: Sink | None = None,
        thin: int = 1,
        steady: int | None = None,
    ) -> None:
        """Make `draws` more draws in each chain of each data set.

        An interrupt loses the chunks under way, and leaves `chains` at the last draws that `sink` got.
        With `steady`, chunks have that length whatever the clock says, so that the totals round alike.
        """
        left, width = np.array(draws), self.seeds.shape[1]
        total = int(left.sum()) * width * thin

        def finished(count: int) -> None:
            if self.progress:
                self.progress(phase, count * thin, total)

        finished(0)
        while left.any():
            running = np.flatnonzero(left)
            count = int(left[running].min())
            self._advance(running.tolist(), self._lengths(count, thin, steady), sink, thin, finished)
            left[running] -= count

    def _advance(
        self,
        running: list[int],
        lengths: Iterator[int],
        sink: Sink | None,
        thin: int,
        finished: Callable[[int], None],
    ) -> None:
        """Advance all chains of these data sets by the same number of draws."""
        width, began = self.seeds.shape[1], time.perf_counter()
        rows = {dataset: slice(row * width, (row + 1) * width) for row, dataset in enumerate(running)}
        chains = [chain for dataset in running for chain in self.chains[dataset]]

        def receive(length: int, draws: Draws | None, totals: Info, fetch: Callable[[], list[Chain]]) -> None:
            nonlocal began
            arrived = time.perf_counter()
            self._set_pace(length * thin, len(chains), arrived - began)
            self._timings.append((arrived - began) / (length * thin * len(running)))
            began = arrived
            with interrupts.deferred():
                self._unfetched = rows, fetch
                for dataset, its_rows in rows.items():
                    if sink and draws:
                        sink(dataset, jax.tree.map(itemgetter(its_rows), draws))
                    sums = [values[its_rows].reshape(width, -1).sum(0, dtype=float) for values in totals]
                    earlier: Any = self.totals[dataset]
                    self.totals[dataset] = Info(*(sums if earlier is None else map(_added, earlier, sums)))
            self.after_chunk()

        work = Work(
            datasets=np.repeat(running, width),
            seeds=self.seeds[running].reshape(-1, 2),
            chains=chains,
            lengths=lengths,
            thin=thin,
            wants_draws=sink is not None,
            receive=receive,
            finished=finished,
        )
        self.executor.run(work)

    def _lengths(self, left: int, thin: int, steady: int | None) -> Iterator[int]:
        while left:
            # Powers of two, since a device compiles a small program to cut out each length of draws.
            paced = 2 ** max(0, int(self._pace / thin).bit_length() - 1)
            length = min(left, steady or self.chunk_size or paced, CAPACITY)
            left -= length
            yield length

    def _set_pace(self, iterations: int, chains: int, seconds: float) -> None:
        """Make chunks long enough to hide their overhead, but short enough for progress bars and Ctrl-C."""
        if self.executor.hosts.several:
            self._pace = 256  # hosts must agree, and their clocks do not
            return
        waves = -(-chains // self.executor.width)
        wanted_seconds = max(1.5, 0.15 * waves)
        self._pace = min(
            iterations * wanted_seconds / max(seconds, 1e-6), 8 * max(self._pace, iterations), 1e9
        )


def _added(earlier: Any, new: Any) -> Float[np.ndarray, " entries"]:
    """Add totals. A run that goes on with another engine may have more or fewer spare rungs than before."""
    return new + np.pad(earlier, (0, len(new)))[: len(new)]
