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
from tmjax.mcmc.output.draws import Draws
from tmjax.mcmc.output.superchains import superchain_count
from tmjax.mcmc.run import ladder
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.run.effort import serial_microseconds
from tmjax.mcmc.run.executor import Executor
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble, Progress
from tmjax.mcmc.run.shards import Shards
from tmjax.mcmc.run.threads import Threads
from tmjax.mcmc.run.warm_up import WarmUp
from tmjax.mcmc.samplers import auto_kernel, deep_kernel, paper_kernel
from tmjax.mcmc.state import Info
from tmjax.mcmc.target import Target
from tmjax.model.deep.tree import Tree
from tmjax.model.depths import Depth

_FEWEST_DRAWS, _FEWEST_IN_SUPERCHAINS = 1000, 50
_MOST_DRAWS = 100_000
# The `serial_microseconds` that one chain may spend when it runs until converged.
_BUDGET = 50e6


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
        executor = executor_for(kernel, targets, devices, plan.engine)
        numbers = range(len(targets)) if numbers is None else numbers
        with executor.hosts.noting_interrupts():
            chains, warmups = WarmUp(kernel, targets, plan, numbers, fixed, progress, executor).run()
            stopped = _draw(chains, collectors, kernel, targets, plan)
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


def first_check(plan: Plan) -> int:
    """The draws of a chain after which a run first asks whether it has enough."""
    return _FEWEST_IN_SUPERCHAINS if superchain_count(plan.chains) else _FEWEST_DRAWS


def most_draws(plan: Plan, kernel: Kernel, target: Target, rungs: int = 1) -> int:
    """The draws a chain will make at most. The default cap counts work, not time, so runs repeat."""
    length, size = target.z.shape
    rows = min(length, float(target.rows) * size)
    return draw_cap(
        plan, rungs * serial_microseconds(int(kernel.schedule.picks), rows, size, target.any_depth)
    )


def draw_cap(plan: Plan, microseconds: float) -> int:
    """The same for an iteration of so many `serial_microseconds`, on whichever engine it runs."""
    affordable = _BUDGET / (microseconds * plan.thin)
    return plan.fixed_draws or plan.max_draws or int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))


def _draw(
    chains: Ensemble, collectors: Sequence[Collector], kernel: Kernel, targets: Sequence[Target], plan: Plan
) -> list[str]:
    """Returns why each data set stopped."""
    hosts = chains.executor.hosts
    rungs = [int(row[0].rungs) for row in chains.chains]
    caps = hosts.leading([most_draws(plan, kernel, t, r) for t, r in zip(targets, rungs, strict=True)])
    made, stopped = np.zeros_like(caps), [""] * len(caps)
    try:
        while not all(stopped):
            goal = (
                caps if plan.fixed_draws else np.minimum(np.maximum(first_check(plan), made * 3 // 2), caps)
            )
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
