"""Bring chains to where their draws count: start them, find each data set a ladder, and tune it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from tmjax.errors import InputError
from tmjax.mcmc.deep.space import DeepTrees
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.output.superchains import start_of_each, superchain_count
from tmjax.mcmc.partitions import Partitions
from tmjax.mcmc.run import ladder
from tmjax.mcmc.run.executor import Executor, stack, unstack
from tmjax.mcmc.run.outcome import RunState
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble, Progress, stream
from tmjax.mcmc.space import Space
from tmjax.mcmc.state import Chain
from tmjax.mcmc.target import Target

# What a random stream is for.
_SAMPLING, _SCOUTING = 0, 1
# The warm-up of scouts, whose step sizes never stop adapting.
_FOR_EVER = 2**30
_START_TRIES = 20

_Ladders = list[Float[np.ndarray, " rungs"]]
_Iterations = Int[np.ndarray, " datasets"]


@dataclass(frozen=True)
class WarmUp:
    """The preparation of targets of one shape, whose runs are either all new or all under way."""

    kernel: Kernel
    targets: Sequence[Target]
    states: Sequence[RunState]
    plan: Plan
    executor: Executor
    progress: Progress | None = None

    def run(self) -> Ensemble:
        """Return chains whose next iterations are draws."""
        if self.states[0].chains is not None:
            return self._continued()
        plan, anneals = self.plan, self.targets[0].space.scouting.annealing > 0
        hottest = self._hottest_powers()
        ladders = [ladder.first_ladder(power, plan.rungs if power < 1 else 1) for power in hottest]
        tempered = hottest < 1
        left = np.array([plan.warmup_for(slow=anneals or has_ladder) for has_ladder in tempered])
        chains = self._started(_SAMPLING, plan.chains, ladders, left)

        if anneals:
            left = left - ladder.anneal(chains, "warming up", left // 2)
        left = left - self._tune_ladders(chains, ladders, tempered * left)
        chains.run("warming up", left)
        chains.reset_totals()
        return chains

    def _continued(self) -> Ensemble:
        """Take up the chains where they stopped, with as much room for rungs as these targets need."""
        rows = [unstack(state.chains) for state in self.states]
        ladders = [row[0].powers[: row[0].rungs] for row in rows]
        capacity = self._capacity(ladders)
        chains = [
            [ladder.with_powers(chain, powers, capacity) for chain in row]
            for row, powers in zip(rows, ladders, strict=True)
        ]
        return self._ensemble(chains, self._streams(_SAMPLING, self.plan.chains))

    def _hottest_powers(self) -> Float[np.ndarray, " datasets"]:
        plan, count = self.plan, len(self.targets)
        if not plan.preset.tempering or plan.rungs == 1:
            return np.ones(count)
        at_most = 0.5 if plan.rungs else 1.0
        if self.states[0].start is not None or self.kernel.schedule.picks == 0:
            return np.full(count, at_most)  # scouts that begin with one shape cannot show separate modes
        space = self.targets[0].space
        untempered, endless = [np.ones(1)] * count, np.full(count, _FOR_EVER)
        scouts = self._started(_SCOUTING, space.scouting.scouts, untempered, endless)
        return np.minimum(ladder.hottest_powers(scouts, space), at_most)

    def _capacity(self, ladders: _Ladders) -> int:
        """Rungs that run in turn cost nothing while unused, so there one program serves every ladder."""
        in_turn = self.plan.preset.tempering and self.targets[0].engine.incremental
        return ladder.MAX_RUNGS if in_turn else max(map(len, ladders))

    def _streams(self, purpose: int, width: int) -> list[list[np.random.SeedSequence]]:
        return [
            [stream(self.plan.seed, state.stream, purpose, chain) for chain in range(width)]
            for state in self.states
        ]

    def _ensemble(self, chains: list[list[Chain]], streams: Any) -> Ensemble:
        return Ensemble(self.executor, chains, streams, self.progress, self.plan.chunk_size)

    def _started(self, purpose: int, width: int, ladders: _Ladders, warmups: _Iterations) -> Ensemble:
        """Make `width` new chains for each target."""
        streams, chains, capacity = self._streams(purpose, width), [], self._capacity(ladders)
        start_of_chain = start_of_each(width, superchain_count(width))
        first_chains = np.unique(start_of_chain, return_index=True)[1]
        for dataset, (sources, powers) in enumerate(zip(streams, ladders, strict=True)):
            # A superchain begins where its first chain would have begun alone.
            made = [self._chain(dataset, sources[chain], powers, warmups[dataset]) for chain in first_chains]
            made = [ladder.with_powers(chain, powers, capacity) for chain in made]
            chains.append([made[start] for start in start_of_chain])
        return self._ensemble(chains, streams)

    def _chain(self, dataset: int, source: np.random.SeedSequence, powers: np.ndarray, warmup: Any) -> Chain:
        target, given, preset = self.targets[dataset], self.states[dataset].start, self.plan.preset
        random = np.random.default_rng(source.spawn(1)[0])
        starts = [_start(random, target, dispersed=preset.dispersed_starts, given=given) for _ in powers]
        return self.kernel.chain_from(
            stack(starts), powers.astype(target.z.dtype), int(warmup), preset.adapt_every, space=target.space
        )

    def _tune_ladders(self, chains: Ensemble, ladders: _Ladders, warmups: _Iterations) -> _Iterations:
        """Respace the ladders three times in the first half of `warmups`. Return the iterations spent."""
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
        """Respace a ladder. All hosts take the first one's, since they may round theirs differently."""
        padded = np.zeros(ladder.MAX_RUNGS)
        powers = ladder.respaced(powers, rejection, self.plan.rungs)
        padded[: len(powers)] = powers
        return np.trim_zeros(self.executor.hosts.leading(padded))


def _start(random: np.random.Generator, target: Target, *, dispersed: bool, given: Any) -> Any:
    """Draw a start that the prior allows, since a chain may never find its way into the support."""
    space = target.space
    if type(space) in (Partitions, DeepTrees):
        return space.run_start(random, target, dispersed=dispersed, given=given)  # theirs always are allowed
    for _ in range(_START_TRIES):
        state = space.run_start(random, target, dispersed=dispersed, given=given)
        if _log_prior(space, state, target.prior) > -np.inf:
            return state
    if given is None:
        # The base class takes its state from `space.start`, which a subclass may have overridden.
        state = Space.run_start(space, random, target, dispersed=dispersed, given=None)
        if _log_prior(space, state, target.prior) > -np.inf:
            return state
    remedy = "Override its method start" if given is None else "Give another start="
    raise InputError(f"The prior of {type(space).__name__} rules out the chains' starts. {remedy}.")


@jax.jit
def _log_prior(space: Space, state: Any, prior: Any) -> Float[Array, ""]:
    return space.log_prior(state, prior)
