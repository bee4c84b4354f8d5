"""Run many chains of many data sets in compiled chunks, from a Python loop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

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
    """A batch as `chains[dataset][chain]`, with the totals of their `Info` since `reset_totals`."""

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
        """Make `draws` more draws in each chain of each data set.

        An interrupt loses the chunks under way, and leaves `chains` at the last draws that `sink` got.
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
            self._advance(running.tolist(), count, sink, thin, finished)
            left[running] -= count

    def _advance(
        self, running: list[int], count: int, sink: Sink | None, thin: int, finished: Callable[[int], None]
    ) -> None:
        """Advance all chains of these data sets by the same number of draws."""
        width, last_arrival = self.seeds.shape[1], time.perf_counter()
        rows = {dataset: slice(row * width, (row + 1) * width) for row, dataset in enumerate(running)}
        chains = [chain for dataset in running for chain in self.chains[dataset]]
        # The chains stay on their devices until they are fetched.
        fetch_latest: Callable[[], list[Chain]] = chains.copy

        def receive(length: int, draws: Draws | None, totals: Info, fetch: Callable[[], list[Chain]]) -> None:
            nonlocal last_arrival, fetch_latest
            began, last_arrival = last_arrival, time.perf_counter()
            self._set_pace(length * thin, len(chains), last_arrival - began)
            with _interrupts_deferred():
                fetch_latest = fetch
                for dataset, its_rows in rows.items():
                    if sink and draws:
                        sink(dataset, jax.tree.map(itemgetter(its_rows), draws))
                    sums = [values[its_rows].reshape(width, -1).sum(0, dtype=float) for values in totals]
                    earlier: Any = self.totals[dataset] or [0] * len(sums)
                    self.totals[dataset] = Info(*(old + new for old, new in zip(earlier, sums, strict=True)))

        work = Work(
            datasets=np.repeat(running, width),
            seeds=self.seeds[running].reshape(-1, 2),
            chains=chains,
            lengths=self._lengths(count, thin),
            thin=thin,
            wants_draws=sink is not None,
            receive=receive,
            finished=finished,
        )
        try:
            self.executor.run(work)
        finally:
            with _interrupts_deferred():
                moved = fetch_latest()
                for dataset, its_rows in rows.items():
                    self.chains[dataset] = moved[its_rows]

    def _lengths(self, left: int, thin: int) -> Iterator[int]:
        while left:
            # Powers of two, since a device compiles a small program to cut out each length of draws.
            paced = 2 ** max(0, int(self._pace / thin).bit_length() - 1)
            length = min(left, self.chunk_size or paced, CAPACITY)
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


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends, so that the draws and the chains never get out of step."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[tuple] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held[0])
