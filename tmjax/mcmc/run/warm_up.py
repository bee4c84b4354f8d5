"""Bring chains to where their draws count: start them, find each data set a ladder, and tune it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.output.superchains import start_of_each, superchain_count
from tmjax.mcmc.run import ladder
from tmjax.mcmc.run.executor import Executor
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble, Progress, stream
from tmjax.mcmc.run.starts import start_states, start_trees
from tmjax.mcmc.target import Target
from tmjax.model.deep.tree import Tree

# What a random stream is for.
_SAMPLING, _SCOUTING = 0, 1
# The warm-up of scouts, whose step sizes never stop adapting.
_FOR_EVER = 2**30

_Ladders = list[Float[np.ndarray, " rungs"]]
_Iterations = Int[np.ndarray, " datasets"]


@dataclass(frozen=True)
class WarmUp:
    """For targets of one shape. The fields are as in `sampling.sample`."""

    kernel: Kernel
    targets: Sequence[Target]
    plan: Plan
    numbers: Sequence[int]
    fixed: Int[np.ndarray, " D"] | Tree | None
    progress: Progress | None
    executor: Executor

    def run(self) -> tuple[Ensemble, _Iterations]:
        """The chains, and the iterations that each data set's have made."""
        plan, any_depth = self.plan, self.targets[0].any_depth
        hottest = self._hottest_powers()
        ladders = [ladder.first_ladder(power, plan.rungs if power < 1 else 1) for power in hottest]
        tempered = hottest < 1
        warmups = np.array([plan.warmup_for(slow=any_depth or has_ladder) for has_ladder in tempered])
        chains = self._ensemble(_SAMPLING, plan.chains, ladders, warmups)

        left = warmups
        if any_depth:
            left = left - ladder.anneal(chains, "warming up", left // 2)
        left = left - self._tune_ladders(chains, ladders, tempered * left)
        chains.run("warming up", left)
        chains.reset_totals()
        return chains, warmups

    def _hottest_powers(self) -> Float[np.ndarray, " datasets"]:
        plan, count = self.plan, len(self.targets)
        if not plan.preset.tempering or plan.rungs == 1:
            return np.ones(count)
        at_most = 0.5 if plan.rungs else 1.0
        if self.fixed is not None or self.kernel.schedule.picks == 0:
            return np.full(count, at_most)  # there are no modes to scout for
        scouting = ladder.DEEP_SCOUTING if self.targets[0].any_depth else ladder.SCOUTING
        scouts = self._ensemble(_SCOUTING, scouting.scouts, [np.ones(1)] * count, np.full(count, _FOR_EVER))
        return np.minimum(ladder.hottest_powers(scouts, scouting), at_most)

    def _capacity(self, ladders: _Ladders) -> int:
        """Rungs that run in turn cost nothing unused, so one program serves every ladder."""
        in_turn = self.plan.preset.tempering and self.targets[0].engine.incremental
        return ladder.MAX_RUNGS if in_turn else max(map(len, ladders))

    def _start(self, target: Target, source: np.random.SeedSequence, rungs: int) -> Any:
        size, dtype, fixed = target.z.shape[1], target.z.dtype.type, self.fixed
        if target.any_depth:
            return start_trees(source, rungs, size, dtype, shape=fixed)  # type: ignore[arg-type]
        most = int(target.prior.max_clusters) if self.plan.preset.dispersed_starts else 1
        return start_states(source, rungs, size, dtype, most_clusters=most, labels=fixed)  # type: ignore[arg-type]

    def _ensemble(self, purpose: int, width: int, ladders: _Ladders, warmups: _Iterations) -> Ensemble:
        dtype = self.targets[0].z.dtype.type
        streams = [
            [stream(self.plan.seed, number, purpose, c) for c in range(width)] for number in self.numbers
        ]
        chains, capacity = [], self._capacity(ladders)
        start_of_chain = start_of_each(width, superchain_count(width))
        first_chains = np.unique(start_of_chain, return_index=True)[1]
        for target, row, powers, warmup in zip(self.targets, streams, ladders, warmups, strict=True):
            # A superchain begins where its first chain would have begun alone.
            starts = [self._start(target, row[chain], len(powers)) for chain in first_chains]
            pace = int(warmup), self.plan.preset.adapt_every
            made = [
                self.kernel.chain_from(s, powers.astype(dtype), *pace, space=target.space) for s in starts
            ]
            made = [ladder.with_powers(chain, powers, capacity) for chain in made]
            chains.append([made[start] for start in start_of_chain])
        return Ensemble(self.executor, chains, streams, self.progress, self.plan.chunk_size)

    def _tune_ladders(self, chains: Ensemble, ladders: _Ladders, warmups: _Iterations) -> _Iterations:
        """Respace the ladders three times in the first half of `warmups`. Returns the iterations spent."""
        done = np.zeros_like(warmups)
        for share, is_last in ((8, False), (8, False), (4, True)):
            stage = warmups // share
            chains.reset_totals()
            chains.run("tuning the ladder", stage)
            done += stage
            for dataset in np.flatnonzero(stage).tolist():
                rejection = chains.totals[dataset].swap_rejection / (stage[dataset] * self.plan.chains)  # type: ignore
                ladders[dataset] = self._respaced(ladders[dataset], np.asarray(rejection))
            # In lockstep every capacity compiles anew, so it shrinks only once the ladders are final.
            capacity = max(self._capacity(ladders), 0 if is_last else len(chains.chains[0][0].powers))
            for dataset, powers in enumerate(ladders):
                chains.chains[dataset] = [
                    ladder.with_powers(c, powers, capacity) for c in chains.chains[dataset]
                ]
        chains.reset_totals()
        return done

    def _respaced(self, powers: np.ndarray, rejection: np.ndarray) -> np.ndarray:
        """The first host's ladder, since the others may round theirs differently."""
        padded = np.zeros(ladder.MAX_RUNGS)
        powers = ladder.respaced(powers, rejection, self.plan.rungs)
        padded[: len(powers)] = powers
        return np.trim_zeros(self.executor.hosts.leading(padded))
