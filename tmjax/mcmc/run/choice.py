"""Choose between a GPU and its host's CPU by the size of the work, and the built-in kernel for that engine.

A GPU takes as long for four chains as for hundreds, and longer to compile for. So it pays only for many.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tmjax.base.wording import counted, flag
from tmjax.errors import InputError
from tmjax.mcmc.kernel import Kernel, paper_kernel
from tmjax.mcmc.partitions import PARTITIONS
from tmjax.mcmc.run.devices import Placement, cores, describe_devices, on_cpu, place, span_hosts
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.stopping import draw_cap, first_check
from tmjax.mcmc.space import TreeSpace
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.likelihood.pair_scores import PairScores

_COMPILING_SECONDS = {"serial": 5, "batched": 30}
# A run that goes on until it converges usually ends within this many times its first check.
_USUAL_LENGTH = 4


class Load(NamedTuple):
    """Data sets of one shape. `rows` are those that cost time, on average."""

    datasets: int
    rows: float
    size: int


class Choice(NamedTuple):
    """`why` is a sentence that says what runs where, or None if JAX sees only a CPU."""

    placement: Placement
    why: str | None


def loads_of(datasets: Sequence[Dataset | PairScores]) -> list[Load]:
    """Make a load for each number of variables. Wholly missing or censored rows cost next to nothing."""
    rows: dict[int, list[int]] = {}
    for dataset in datasets:
        if isinstance(dataset, PairScores):
            size = len(dataset.log_pairwise)
            count = -(-size // 2)  # the tables cost about as much as so many rows
        else:
            active = dataset.z > (0 if dataset.thresholds is None else dataset.thresholds)
            size, count = active.shape[1], int(active.any(1).sum())
        rows.setdefault(size, []).append(count)
    return [Load(len(counts), float(np.mean(counts)), size) for size, counts in rows.items()]


def choose_placement(
    plan: Plan,
    work: Sequence[Load],
    space: TreeSpace = PARTITIONS,
    *,
    fixed_tree: bool = False,
    devices: Sequence[Any] | None = None,
) -> Choice:
    """Choose the plan's own engine, or else the one that is expected to finish sooner."""
    devices = list(devices or jax.devices())
    first = place(plan.engine, devices)
    if on_cpu(devices):
        return Choice(first, None)
    if plan.engine:
        return _because(first, f"as {flag('engine')} asks")
    if span_hosts(devices):
        return _because(first, "since the run was started on several hosts")
    try:
        host = place("serial", devices)
    except InputError:
        return _because(first, "since JAX_PLATFORMS hides the CPU")

    on_gpu, on_host = (
        sum(expected_seconds(plan, load, option, space, fixed_tree) for load in work)
        for option in (first, host)
    )
    chosen, other = (first, host) if on_gpu < on_host else (host, first)
    chains = counted(plan.chains * sum(load.datasets for load in work), "chain")
    return _because(
        chosen,
        f"where {chains} should take very roughly {min(on_gpu, on_host):,.0f} s, against "
        f"{max(on_gpu, on_host):,.0f} s on {describe_devices(other.devices)}. "
        f"{flag('engine', other.engine)} overrides that",
    )


def kernel_for(
    plan: Plan, variables: int, engine: str, space: TreeSpace = PARTITIONS, *, fixed_tree: bool = False
) -> Kernel:
    """Make the plan's kernel. The paper's is TM-MCMC as published, and so the same on either engine."""
    if not plan.preset.guided_moves:
        return paper_kernel(fixed_tree=fixed_tree)
    lockstep = engine == "batched"
    return Kernel(space.default_moves(variables, fixed_tree=fixed_tree, lockstep=lockstep), lockstep=lockstep)


def _because(placement: Placement, reason: str) -> Choice:
    where = f"the {placement.engine} engine on {describe_devices(placement.devices)}"
    return Choice(placement, f"Sampling with {where}, {reason}.")


def expected_seconds(
    plan: Plan, load: Load, placement: Placement, space: TreeSpace, fixed_tree: bool
) -> float:
    """Estimate a run with its compiling. Any GPU counts as an A100, and a ladder only if asked for."""
    effort, chains, rungs = space.effort, plan.chains * load.datasets, plan.rungs or 1
    schedule = kernel_for(plan, load.size, placement.engine, space, fixed_tree=fixed_tree).schedule
    on_one_core = rungs * effort.serial_microseconds(int(schedule.picks), load.rows, load.size)
    if placement.engine == "serial":
        iteration = math.ceil(chains / cores()) * on_one_core
    else:
        # Without a fixed schedule, all chains wait for the one with the most clusters.
        turns = 3 + load.size / 3 if schedule.turns is None else len(schedule.turns)
        on_each = math.ceil(chains / len(placement.devices)) * rungs
        iteration = effort.lockstep_microseconds(turns, on_each, load.rows, load.size)
    draws = plan.fixed_draws or min(_USUAL_LENGTH * first_check(plan), draw_cap(plan, on_one_core))
    iterations = plan.warmup_for(slow=space.scouting.annealing > 0 or rungs > 1) + draws * plan.thin
    return _COMPILING_SECONDS[placement.engine] + iterations * iteration / 1e6
