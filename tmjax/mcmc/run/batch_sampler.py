"""Take one batch through its warm-up and its draws, and know at every moment where its runs stand."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax

from tmjax.base import interrupts
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.counts import Counts
from tmjax.mcmc.run.batches import Batch
from tmjax.mcmc.run.outcome import Run, Runs, weighted_moves
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble, Progress, executor_for
from tmjax.mcmc.run.stopping import Lengths, draw_until_stopped, lengths_of
from tmjax.mcmc.run.warm_up import WarmUp

# Called between chunks, with a function that gives all the runs as they are then.
AfterChunk = Callable[[Callable[[], Runs]], None]


class BatchSampler:
    """Carries those of a batch's runs that are "interrupted", as new ones are too, to their goals.

    Args:
        batch: the targets that share a compiled program.
        runs: of all targets, in this batch or not. They are not changed.
        plan, keep_draws, progress, after_chunk: as in `sample`.
    """

    def __init__(
        self,
        batch: Batch,
        runs: Sequence[Run],
        plan: Plan,
        keep_draws: bool,
        progress: Progress | None,
        after_chunk: AfterChunk | None,
    ) -> None:
        self._batch, self._runs, self._plan = batch, runs, plan
        self._progress, self._after_chunk = progress, after_chunk
        self._own = [runs[position] for position in batch.positions]
        self._stopped = [run.stopped for run in self._own]
        new = KeepDraws if keep_draws else Counts
        self._collectors = [run.collected.copy() if run.collected else new() for run in self._own]
        self._warm_up: WarmUp | None = None
        self._drawing: Ensemble | None = None

    def run(self, devices: Sequence[Any]) -> None:
        """Sample to the end. After a KeyboardInterrupt, `all_runs` has everything up to the last chunk."""
        if "interrupted" not in self._stopped:
            return
        kernel, targets, plan = self._batch.kernel, self._batch.targets, self._plan
        with jax.enable_x64(targets[0].z.dtype == float):
            executor = executor_for(kernel, targets, devices, plan.engine)
            states = [run.state for run in self._own]
            with executor.hosts.noting_interrupts():
                self._warm_up = WarmUp(kernel, targets, states, plan, executor, self._progress, self._report)
                ensemble = self._warm_up.run()
                with interrupts.deferred():
                    ensemble.totals, self._drawing = [run.totals for run in self._own], ensemble
                draw_until_stopped(ensemble, self._collectors, self._stopped, self._lengths(ensemble), plan)

    def all_runs(self) -> Runs:
        """Give the runs of all targets, with those of this batch as they are now."""
        runs = Runs(self._runs)
        if self._warm_up:
            for dataset, position in enumerate(self._batch.positions):
                if self._own[dataset].stopped == "interrupted":
                    runs[position] = self._run_of(dataset, self._warm_up)
        return runs

    def _run_of(self, dataset: int, warm_up: WarmUp) -> Run:
        before, state, thin = self._own[dataset], warm_up.state_of(dataset), self._plan.thin
        # The length and the placement belong to this call alone, but the thinning stays with the run.
        state = replace(state, plan=replace(state.plan, thin=thin), moves=weighted_moves(self._batch.kernel))
        collected, seconds = self._collectors[dataset], warm_up.ensemble and warm_up.ensemble.seconds
        return Run(
            state=state,
            stopped=self._stopped[dataset],
            collected=collected if collected.draws else None,
            totals=self._drawing.totals[dataset] if self._drawing else before.totals,
            goal=before.goal,
            seconds=seconds * thin if seconds else before.seconds,
        )

    def _lengths(self, ensemble: Ensemble) -> list[Lengths]:
        """All hosts take the first one's, since they may round the default cap differently."""
        own = [
            lengths_of(run.goal, self._plan, self._batch.kernel, target, int(chains[0].rungs))
            for run, target, chains in zip(self._own, self._batch.targets, ensemble.chains, strict=True)
        ]
        return [Lengths(*row) for row in ensemble.executor.hosts.leading(own).tolist()]

    def _report(self) -> None:
        if self._after_chunk:
            self._after_chunk(self.all_runs)
