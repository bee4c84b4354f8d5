"""Divide what is left to do among hosts, and into batches. No result depends on either division."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax
import numpy as np

from tmjax.base.memory import available_bytes
from tmjax.mcmc.run.choice import Load, choose_placement
from tmjax.mcmc.run.devices import on_cpu, place
from tmjax.mcmc.run.ladder import MAX_RUNGS
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.shards import chains_that_fit, equal_batch_size
from tmjax.mcmc.target import target_of
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.priors import Prior
from tmjax.study.cells import Cell
from tmjax.study.design import Arm

# A CPU gains nothing from larger batches, and a run that is killed loses less with small ones.
CPU_BATCH = 25
# The room that a chain is given if it runs until converged.
_USUAL_DRAWS = 20_000


class Job(NamedTuple):
    arm: Arm
    replicates: list[int]

    @property
    def cost(self) -> float:
        return self.arm.cell.cost * len(self.replicates)


def shares(cells: Sequence[Cell], replicates: int, host: int, hosts: int) -> dict[Cell, list[int]]:
    """Lay all cells end to end and give each host a stretch of equal cost, so that most cells stay whole."""
    costs = np.repeat([round(10 * cell.cost) for cell in cells], replicates)
    owners = ((2 * np.cumsum(costs) - costs) * hosts // (2 * costs.sum())).reshape(len(cells), replicates)
    return {cell: np.flatnonzero(row == host).tolist() for cell, row in zip(cells, owners, strict=True)}


def make_jobs(
    share: dict[Arm, list[int]], done: Callable[[Arm], Collection[int]], size: Callable[[Arm], int]
) -> list[Job]:
    """List a batch of every cell and sampler before a second of any, so that a partial run covers all."""
    by_arm = []
    for arm, replicates in share.items():
        if left := sorted(set(replicates) - set(done(arm))):
            length = equal_batch_size(len(left), size(arm))
            by_arm.append([Job(arm, left[start : start + length]) for start in range(0, len(left), length)])
    return [job for turn in itertools.zip_longest(*by_arm) for job in turn if job]


def with_engine(plan: Plan, arm: Arm, replicates: int) -> Plan:
    """Choose the engine for all of a cell's replicates, so that it does not depend on how they are shared."""
    work = [Load(replicates, arm.cell.blocks, arm.cell.truth.size)]
    choice = choose_placement(plan, work, arm.space, devices=jax.local_devices())
    return dataclasses.replace(plan, engine=choice.placement.engine)


def default_batch(arm: Arm, plan: Plan, tasks: int = 1) -> int:
    """Count the replicates that fit an accelerator, and whose draws fit the host that `tasks` share."""
    devices, variables = place(plan.engine, jax.local_devices()).devices, arm.cell.truth.size
    if on_cpu(devices):
        return CPU_BATCH
    placeholder, dtype = Dataset(np.ones((arm.cell.blocks, variables))), np.dtype(plan.precision).type
    example = target_of(placeholder, Prior(), arm.space, incremental=False, dtype=dtype)
    rungs = (plan.rungs or MAX_RUNGS // 4) if plan.preset.tempering else 1
    on_devices = len(devices) * chains_that_fit(devices, example, rungs)
    draw_bytes = example.space.effort.kept_bytes(variables)
    # A quarter of the free memory, since the draws are copied once when they are joined.
    on_host = (
        available_bytes()
        // (4 * tasks)
        // (draw_bytes * (plan.fixed_draws or plan.max_draws or _USUAL_DRAWS))
    )
    return max(1, min(on_devices, on_host) // plan.chains)
