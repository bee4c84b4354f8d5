"""Bring chains to where their draws count: start them, find each data set a ladder, and tune it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from tmjax.base import interrupts
from tmjax.errors import InputError
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.output.superchains import start_of_each, superchain_count
from tmjax.mcmc.run import ladder
from tmjax.mcmc.run.executor import Executor, stack, unstack
from tmjax.mcmc.run.outcome import Preparation, RunState
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble, Progress, stream
from tmjax.mcmc.space import Space, TreeSpace
from tmjax.mcmc.state import Chain
from tmjax.mcmc.target import Target

# What a random stream is for.
_SAMPLING, _SCOUTING = 0, 1
# The warm-up of scouts, whose step sizes never stop adapting.
_FOR_EVER = 2**30
_START_TRIES = 100
# Each round of tuning a ladder takes one in so many of the warm-up's iterations.
_TUNING = 8, 8, 4
_USUAL_RUNGS = 8

_Ladders = list[Float[np.ndarray, " rungs"]]
_Iterations = Int[np.ndarray, " datasets"]


@dataclass
class WarmUp:
    """The preparation of targets of one shape, whose runs either all have chains or all have none yet.

    It can stop after any chunk, and `state_of` then gives what another one needs to go on from there. A
    chain's iteration tells how far it has come, so each step below does only what is left of it.
    """

    kernel: Kernel
    targets: Sequence[Target]
    states: Sequence[RunState]
    plan: Plan
    executor: Executor
    progress: Progress | None = None
    after_chunk: Callable[[], None] = lambda: None

    def __post_init__(self) -> None:
        self.ensemble: Ensemble | None = None
        self._search: ladder.Search | None = None
        self._stages = [state.preparation for state in self.states]

    def run(self) -> Ensemble:
        """Return chains whose next iterations are draws."""
        chains = self.ensemble = self._new() if self.states[0].chains is None else self._continued()
        warmups = np.array([int(row[0].warmup) for row in chains.chains])
        if (chains.iterations > warmups).all():
            return chains
        annealed = ladder.anneal(chains, "warming up", self._anneals * warmups // 2)
        tempered = np.array([stage.hottest < 1 for stage in self._stages])
        self._tune_ladders(chains, annealed, tempered * (warmups - annealed))
        chains.run_until("warming up", warmups)
        return chains

    def state_of(self, dataset: int) -> RunState:
        """Tell where one target's run is now."""
        state, stage, search = self.states[dataset], self._stages[dataset], self._search
        if self.ensemble:
            totals = self.ensemble.totals[dataset]
            stage = stage._replace(scouts=None, totals=totals if stage.respacings < len(_TUNING) else None)
            return replace(state, chains=stack(self.ensemble.chains[dataset]), preparation=stage)
        if search:
            scouts = stack(search.restart_from(dataset)) if search.stuck[dataset] else None
            stage = Preparation(float(search.powers[dataset]), not search.stuck[dataset], scouts)
        return replace(state, preparation=stage)

    @property
    def _anneals(self) -> bool:
        return self.targets[0].space.scouting.annealing > 0

    def _new(self) -> Ensemble:
        plan, hottest = self.plan, self._hottest_powers().tolist()
        ladders = [ladder.first_ladder(power, plan.rungs if power < 1 else 1) for power in hottest]
        warmups = np.array([plan.warmup_for(slow=self._anneals or power < 1) for power in hottest])
        self._stages = [
            Preparation(power, scouted=True, ladder=tuple(powers.tolist()))
            for power, powers in zip(hottest, ladders, strict=True)
        ]
        return self._started(_SAMPLING, plan.chains, ladders, warmups)

    def _continued(self) -> Ensemble:
        """Take up the chains where they stopped, with as much room for rungs as these targets need."""
        ladders = self._ladders()
        capacity = self._capacity(ladders)
        rows = [
            _taken_up(state.chains, powers, capacity)
            for state, powers in zip(self.states, ladders, strict=True)
        ]
        ensemble = self._ensemble(rows, self._streams(_SAMPLING, self.plan.chains))
        ensemble.totals = [stage.totals for stage in self._stages]
        return ensemble

    def _ladders(self) -> _Ladders:
        return [np.array(stage.ladder) for stage in self._stages]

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
        powers = np.array([stage.hottest for stage in self._stages])
        for dataset, stage in enumerate(self._stages):
            if stage.scouts is not None:
                scouts.chains[dataset] = _taken_up(
                    stage.scouts, powers[dataset, None], self._capacity(untempered)
                )
        stuck = np.array([not stage.scouted for stage in self._stages])
        self._search = ladder.Search(scouts, space, powers, stuck)
        return np.minimum(self._search.hottest_powers(), at_most)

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
        return Ensemble(self.executor, chains, streams, self.progress, self.plan.chunk_size, self.after_chunk)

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

    def _tune_ladders(self, chains: Ensemble, ends: _Iterations, left: _Iterations) -> None:
        """Respace the ladders three times in the first half of what is `left` after the iterations `ends`."""
        for number, share in enumerate(_TUNING):
            length = left // share
            ends = ends + length
            due = np.array([stage.respacings == number for stage in self._stages])
            # Totals from before this round must not count in it.
            for dataset in np.flatnonzero(due & (chains.iterations <= ends - length)).tolist():
                chains.totals[dataset] = None
            chains.run_until("tuning the ladder", ends, steady=self._steady_length())
            with interrupts.deferred():
                self._respace(chains, np.flatnonzero(due).tolist(), length)
                # In lockstep every capacity compiles anew, so it shrinks only once the ladders are final.
                is_last, ladders = number == len(_TUNING) - 1, self._ladders()
                capacity = max(self._capacity(ladders), 0 if is_last else len(chains.chains[0][0].powers))
                for row, powers in zip(chains.chains, ladders, strict=True):
                    row[:] = [ladder.with_powers(chain, powers, capacity) for chain in row]

    def _steady_length(self) -> int:
        """Size a chunk by its work, to about a second of a usual ladder, so that all runs cut it alike."""
        target, picks = self.targets[0], int(self.kernel.schedule.picks)
        one_rung = target.space.effort.serial_microseconds(picks, *target.z.shape)
        return max(1, int(1e6 / (_USUAL_RUNGS * one_rung)))

    def _respace(self, chains: Ensemble, datasets: list[int], length: _Iterations) -> None:
        for dataset in datasets:
            stage, totals = self._stages[dataset], chains.totals[dataset]
            if length[dataset] and totals is not None:
                rejection = np.asarray(totals.swap_rejection) / (length[dataset] * self.plan.chains)
                powers = self._respaced(np.array(stage.ladder), rejection)
                stage = stage._replace(ladder=tuple(powers.tolist()))
            self._stages[dataset] = stage._replace(respacings=stage.respacings + 1)

    def _respaced(self, powers: np.ndarray, rejection: np.ndarray) -> np.ndarray:
        """Respace a ladder. All hosts take the first one's, since they may round theirs differently."""
        padded = np.zeros(ladder.MAX_RUNGS)
        powers = ladder.respaced(powers, rejection, self.plan.rungs)
        padded[: len(powers)] = powers
        return np.trim_zeros(self.executor.hosts.leading(padded))


def _taken_up(stacked: Any, powers: Float[np.ndarray, " rungs"], capacity: int) -> list[Chain]:
    """Part stacked chains, and give them their ladder's full powers, which annealing may have lowered."""
    full = powers.astype(stacked.powers.dtype)
    return [ladder.with_powers(chain._replace(powers=full), powers, capacity) for chain in unstack(stacked)]


def _start(random: np.random.Generator, target: Target, *, dispersed: bool, given: Any) -> Any:
    """Draw a start that the prior allows, since a chain may never find its way into the support."""
    for state in _candidate_starts(random, target, dispersed, given):
        if target.has_built_in_prior or _log_prior(target.space, state, target.prior) > -np.inf:
            return state
    if getattr(target.prior, "log_factor", None) is None:
        remedy = "Override its method start" if given is None else "Give another start="
        name = type(target.space).__name__
        raise InputError(f"The prior of {name} rules out the chains' starts. {remedy}.")
    raise InputError(
        "The prior's log_factor is -inf or NaN wherever the chains tried to start. "
        + (
            "Use a large negative number in place of -inf, or give tmjax.mcmc.sample a start= that it allows."
            if given is None
            else "Give a tree to start from that it allows."
        )
    )


def _candidate_starts(
    random: np.random.Generator, target: Target, dispersed: bool, given: Any
) -> Iterator[Any]:
    space = target.space
    for _ in range(_START_TRIES):
        yield space.run_start(random, target, dispersed=dispersed, given=given)
    if given is not None:
        return
    # The base class takes its state from `space.start`, which a subclass may have overridden.
    yield Space.run_start(space, random, target, dispersed=dispersed, given=None)
    if isinstance(space, TreeSpace):
        for simple in space.simplest_states(target.z.shape[1]) * _START_TRIES:
            # The built-in prior may rule one of them out, with too many clusters.
            with suppress(InputError):
                yield space.run_start(random, target, dispersed=dispersed, given=simple)


@jax.jit
def _log_prior(space: Space, state: Any, prior: Any) -> Float[Array, ""]:
    return space.log_prior(state, prior)
