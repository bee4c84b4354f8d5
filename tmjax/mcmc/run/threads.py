"""Run a chain at a time on each core of a CPU."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.run.chunk import Draws, run_chunk
from tmjax.mcmc.run.devices import cores
from tmjax.mcmc.run.executor import Work, jitted, stack
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.state import Chain, Info
from tmjax.mcmc.target import Target
from tmjax.model.native import cpu_options


class Threads:
    """Threads use all cores, since JAX sees a CPU as one device and releases the GIL while it runs."""

    def __init__(self, kernel: Kernel, targets: Sequence[Target], device: Any) -> None:
        self.kernel, self.targets = jax.device_put((kernel, list(targets)), device)
        self.width, self.hosts = cores(), Hosts([device])

    def run(self, work: Work) -> None:
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        program, chains = jitted(run_chunk, cpu_options()), list(work.chains)

        def advance(count: int, index: int) -> tuple[Chain, Draws | None, Info]:
            arguments = self.targets[work.datasets[index]], work.seeds[index], chains[index]
            # The setting belongs to the thread.
            with jax.enable_x64(x64):
                result = program(self.kernel, *arguments, np.int32(count), np.int32(work.thin))
            chunk = jax.tree.map(np.asarray, result)
            made = jax.tree.map(lambda rows: rows[:count].copy(), chunk.draws) if work.wants_draws else None
            return chunk.chain, made, chunk.totals

        advance(0, 0)  # compile once, and not on every thread
        pool = ThreadPoolExecutor(self.width)
        try:
            for count in work.lengths:
                moved, made = [], []
                for chain, *results in pool.map(partial(advance, count), range(len(chains))):
                    moved.append(chain)
                    made.append(results)
                    work.finished(count)
                chains = moved
                draws, totals = stack(made)
                work.receive(count, draws, totals, moved.copy)
        finally:
            pool.shutdown(cancel_futures=True)
