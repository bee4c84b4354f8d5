"""From targets to draws: start the chains, warm them up, and sample until there is enough."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import Int

from tmjax.base.validation import whole_number
from tmjax.base.wording import flag
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.run import ladder
from tmjax.mcmc.run.chunk import Draws
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.run.executor import Executor
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble, Progress, stream
from tmjax.mcmc.run.shards import Shards
from tmjax.mcmc.run.starts import start_states, start_trees
from tmjax.mcmc.run.threads import Threads
from tmjax.mcmc.samplers import auto_kernel, deep_kernel, paper_kernel
from tmjax.mcmc.state import Info
from tmjax.mcmc.target import Target
from tmjax.model.deep.tree import Tree
from tmjax.model.depths import Depth

FIRST_CHECK = 1000
_MOST_DRAWS = 100_000
# Microseconds of `_iteration_cost` that one chain may spend when it runs until converged.
_BUDGET = 50e6
# What a random stream is for.
_SAMPLING, _SCOUTING = 0, 1
# The warm-up of scouts, whose step sizes never stop adapting.
_FOR_EVER = 2**30


class Collector(Protocol):
    def add(self, draws: Draws) -> None: ...

    def enough(self, spent: float) -> bool:
        """Whether to stop, with this fraction of the cap used."""
        ...


@dataclass(frozen=True)
class Outcome:
    """How one data set's run went. `stopped` is "requested", "converged", "cap" or "interrupted"."""

    stopped: str
    warmup: int
    powers: list[float]
    totals: Info


def sample(
    kernel: Kernel,
    targets: Sequence[Target],
    plan: Plan,
    collectors: Sequence[Collector],
    *,
    numbers: Sequence[int] | None = None,
    fixed: Int[np.ndarray, " D"] | Tree | None = None,
    progress: Progress | None = None,
    devices: Sequence[Any] | None = None,
) -> list[Outcome]:
    """Sample targets of one shape together, handing each one's draws to its collector chunk by chunk.

    Ctrl-C ends the sampling and keeps what was collected; before the first draws it is raised.

    Args:
        numbers: identify the data sets' random streams; by default their positions.
        fixed: the partition's labels, or the tree, for a kernel none of whose moves changes it.
    """
    whole_number(plan.rungs or 1, flag("rungs"), most=ladder.MAX_RUNGS)
    with jax.enable_x64(targets[0].z.dtype == np.float64):
        run = _Run(
            kernel,
            targets,
            plan,
            range(len(targets)) if numbers is None else numbers,
            fixed,
            progress,
            devices,
        )
        with run.executor.hosts.noting_interrupts():
            chains, warmups = run.warm_up()
            stopped = run.draw(chains, collectors)
    return [
        Outcome(reason, int(warmup), np.asarray(row[0].powers[: row[0].rungs]).tolist(), totals)  # type: ignore
        for reason, warmup, row, totals in zip(stopped, warmups, chains.chains, chains.totals, strict=True)
    ]


def kernel_for(plan: Plan, variables: int, engine: str, fixed_tree: bool = False, depth: Depth = 2) -> Kernel:
    """The paper's schedule is the same on either engine, so that it is TM-MCMC as published on both."""
    if not plan.preset.guided_moves:
        return paper_kernel(fixed_tree=fixed_tree)
    make = auto_kernel if depth == 2 else deep_kernel
    return make(variables, fixed_tree=fixed_tree, lockstep=engine == "batched")


def executor_for(
    kernel: Kernel, targets: Sequence[Target], devices: Sequence[Any] | None = None, engine: str | None = None
) -> Executor:
    engine, devices = place(engine, devices)
    if engine == "serial" and len(devices) == 1:
        return Threads(kernel, targets, devices[0])
    return Shards(kernel, targets, devices)


def most_draws(plan: Plan, kernel: Kernel, target: Target, rungs: int = 1) -> int:
    """The draws a chain will make at most. The default cap counts work, not time, so runs repeat."""
    affordable = _BUDGET / (_iteration_cost(kernel, target) * rungs * plan.thin)
    return plan.fixed_draws or plan.max_draws or int(np.clip(affordable, FIRST_CHECK, _MOST_DRAWS))


def _iteration_cost(kernel: Kernel, target: Target) -> float:
    """Roughly in microseconds of one core."""
    length, size = target.z.shape
    rows = min(length, float(target.rows) * size)
    return (int(kernel.schedule.picks) + 3 + size / 4) * (
        8 + rows * size * (0.012 + size / 4000) + size**2 / 100
    )


class _Run:
    def __init__(
        self,
        kernel: Kernel,
        targets: Sequence[Target],
        plan: Plan,
        numbers: Sequence[int],
        fixed: Any,
        progress: Progress | None,
        devices: Sequence[Any] | None,
    ) -> None:
        self.kernel, self.targets, self.plan, self.numbers = kernel, targets, plan, numbers
        self.fixed, self.progress, self.preset = fixed, progress, plan.preset
        self.executor = executor_for(kernel, targets, devices, plan.engine)

    def capacity(self, ladders: Sequence[np.ndarray]) -> int:
        """Rungs that run in turn cost nothing unused, so one program serves every ladder."""
        in_turn = self.preset.tempering and self.targets[0].engine.incremental
        return ladder.MAX_RUNGS if in_turn else max(map(len, ladders))

    def start(self, target: Target, source: np.random.SeedSequence, rungs: int) -> Any:
        size, dtype = target.z.shape[1], target.z.dtype.type
        if target.any_depth:
            return start_trees(source, rungs, size, dtype, shape=self.fixed)
        most = int(target.prior.max_clusters) if self.preset.dispersed_starts else 1
        return start_states(source, rungs, size, dtype, most_clusters=most, labels=self.fixed)

    def ensemble(
        self, purpose: int, width: int, ladders: Sequence[np.ndarray], warmups: np.ndarray
    ) -> Ensemble:
        dtype = self.targets[0].z.dtype.type
        streams = [
            [stream(self.plan.seed, number, purpose, c) for c in range(width)] for number in self.numbers
        ]
        chains, capacity = [], self.capacity(ladders)
        for target, row, powers, warmup in zip(self.targets, streams, ladders, warmups, strict=True):
            starts = [self.start(target, source, len(powers)) for source in row]
            pace = int(warmup), self.preset.adapt_every
            made = [
                self.kernel.chain_from(s, powers.astype(dtype), *pace, space=target.space) for s in starts
            ]
            chains.append([ladder.with_powers(chain, powers, capacity) for chain in made])
        return Ensemble(self.executor, chains, streams, self.progress, self.plan.chunk_size)

    def warm_up(self) -> tuple[Ensemble, np.ndarray]:
        plan, count = self.plan, len(self.targets)
        hottest = np.ones(count)
        if self.targets[0].any_depth:
            warmups = np.full(count, self.preset.tempered_warmup if plan.warmup is None else plan.warmup)
            chains = self.ensemble(_SAMPLING, plan.chains, [np.ones(1)] * count, warmups)
            for power in np.geomspace(0.05, 1, 16):
                chains.chains = [
                    [ladder.with_powers(c, np.array([power])) for c in row] for row in chains.chains
                ]
                chains.run("warming up", warmups // 16)
            chains.run("warming up", warmups % 16)
            chains.reset_totals()
            return chains, warmups
        if self.preset.tempering and plan.rungs != 1 and self.kernel.schedule.picks > 0:
            scouts = self.ensemble(_SCOUTING, ladder.SCOUTS, [np.ones(1)] * count, np.full(count, _FOR_EVER))
            hottest = np.minimum(ladder.hottest_powers(scouts), 0.5 if plan.rungs else 1)
        ladders = [ladder.first_ladder(power, plan.rungs if power < 1 else 1) for power in hottest]
        tempered = hottest < 1
        default = np.where(tempered, self.preset.tempered_warmup, self.preset.warmup)
        warmups = default if plan.warmup is None else np.full(count, plan.warmup)
        chains = self.ensemble(_SAMPLING, plan.chains, ladders, warmups)

        done = self.tune_ladders(chains, ladders, tempered * warmups)
        chains.run("warming up", warmups - done)
        chains.reset_totals()
        return chains, warmups

    def tune_ladders(self, chains: Ensemble, ladders: list[np.ndarray], warmups: np.ndarray) -> np.ndarray:
        """Respace the ladders three times in the first half of `warmups`. Returns the iterations spent."""
        done = np.zeros_like(warmups)
        for share, is_last in ((8, False), (8, False), (4, True)):
            stage = warmups // share
            chains.run("tuning the ladder", stage)
            done += stage
            for dataset in np.flatnonzero(stage).tolist():
                rejection = chains.totals[dataset].swap_rejection / (stage[dataset] * self.plan.chains)  # type: ignore
                ladders[dataset] = self.respaced(ladders[dataset], np.asarray(rejection))
            # In lockstep every capacity compiles anew, so it shrinks only once the ladders are final.
            capacity = max(self.capacity(ladders), 0 if is_last else len(chains.chains[0][0].powers))
            for dataset, powers in enumerate(ladders):
                chains.chains[dataset] = [
                    ladder.with_powers(c, powers, capacity) for c in chains.chains[dataset]
                ]
            chains.reset_totals()
        return done

    def respaced(self, powers: np.ndarray, rejection: np.ndarray) -> np.ndarray:
        """The first host's ladder, since the others may round theirs differently."""
        padded = np.zeros(ladder.MAX_RUNGS)
        powers = ladder.respaced(powers, rejection, self.plan.rungs)
        padded[: len(powers)] = powers
        return np.trim_zeros(self.executor.hosts.leading(padded))

    def draw(self, chains: Ensemble, collectors: Sequence[Collector]) -> list[str]:
        plan, hosts = self.plan, self.executor.hosts
        rungs = [int(row[0].rungs) for row in chains.chains]
        caps = hosts.leading(
            [most_draws(plan, self.kernel, t, r) for t, r in zip(self.targets, rungs, strict=True)]
        )
        made, stopped = np.zeros_like(caps), [""] * len(caps)
        try:
            while not all(stopped):
                goal = caps if plan.fixed_draws else np.minimum(np.maximum(FIRST_CHECK, made * 3 // 2), caps)
                more = np.where([not reason for reason in stopped], goal - made, 0)
                chains.run("sampling", more, lambda dataset, draws: collectors[dataset].add(draws), plan.thin)
                made += more
                for dataset in np.flatnonzero(more).tolist():
                    if plan.fixed_draws:
                        stopped[dataset] = "requested"
                    elif hosts.leading(bool(collectors[dataset].enough(made[dataset] / caps[dataset]))):
                        stopped[dataset] = "converged"
                    elif made[dataset] == caps[dataset]:
                        stopped[dataset] = "cap"
        except KeyboardInterrupt:
            if any(totals is None for totals in chains.totals):
                raise
        return [reason or "interrupted" for reason in stopped]
