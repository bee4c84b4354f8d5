"""When a run stops: at the length that was asked for, once it is precise enough, or at its cap."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.counts import Counts
from tmjax.mcmc.output.diagnostics import LOOSEST_ERROR
from tmjax.mcmc.output.superchains import superchain_count
from tmjax.mcmc.run.outcome import Goal
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble
from tmjax.mcmc.target import Target

_FEWEST_DRAWS, _FEWEST_IN_SUPERCHAINS = 1000, 50
_MOST_DRAWS = 100_000
# The `serial_microseconds` that one chain may spend when it runs until converged.
_BUDGET = 50e6


class Lengths(NamedTuple):
    """A `Goal` in numbers: whether the length is `fixed`, the `cap`, and the `most` draws of a chain."""

    fixed: bool
    cap: int
    most: int

    def stops(self, first: int, made: int) -> Iterator[int]:
        """Yield the lengths at which to check, from `made` on. They are the same wherever a run was cut.

        Each is half as long again, so that the checks cost little beside the sampling. Past the cap a run
        takes many minutes, and overshooting costs more than checking.
        """
        length = self.most if self.fixed else min(first, self.cap)
        while length < self.most:
            if length >= made:
                yield length
            length = min(length * 3 // 2, self.cap) if length < self.cap else length + 1 + length // 8
        yield max(self.most, made)


def draw_until_stopped(
    ensemble: Ensemble,
    collectors: Sequence[KeepDraws | Counts],
    stopped: list[str],
    lengths: Sequence[Lengths],
    plan: Plan,
) -> None:
    """Hand each target's draws to its collector, chunk by chunk, and note in `stopped` why it stopped.

    Only the targets that are "interrupted" there are sampled, and an interrupt leaves them so.
    """
    hosts, superchains = ensemble.executor.hosts, superchain_count(plan.chains)
    stops = [its.stops(first_check(plan), kept.draws) for its, kept in zip(lengths, collectors, strict=True)]
    while running := [dataset for dataset, why in enumerate(stopped) if why == "interrupted"]:
        more = np.zeros(len(stopped), int)
        more[running] = [next(stops[dataset]) - collectors[dataset].draws for dataset in running]
        ensemble.run("sampling", more, lambda dataset, draws: collectors[dataset].add(draws), plan.thin)
        for dataset in running:
            made, (fixed, cap, most) = collectors[dataset].draws, lengths[dataset]
            if fixed:
                stopped[dataset] = "requested"
            elif hosts.leading(bool(collectors[dataset].enough(wanted_error(made / cap, superchains)))):
                stopped[dataset] = "converged"
            elif made >= most:
                stopped[dataset] = "cap"


def lengths_of(goal: Goal, plan: Plan, kernel: Kernel, target: Target, rungs: int) -> Lengths:
    """Fill in what a goal leaves to the default cap."""
    cap = goal.cap or default_cap(plan, kernel, target, rungs)
    return Lengths(fixed=goal.draws is not None, cap=cap, most=goal.draws or goal.most or cap)


def wanted_error(spent: float, superchains: int) -> float:
    """Choose the Monte Carlo error to stop at. It grows with the share of the cap that is `spent`.

    With superchains it starts larger, since one more draw a chain is hundreds in all.
    """
    return max(0.005 if superchains else 0.003, LOOSEST_ERROR * math.sqrt(min(spent, 1)))


def first_check(plan: Plan) -> int:
    """Count the draws of a chain after which a run first asks whether it has enough."""
    return _FEWEST_IN_SUPERCHAINS if superchain_count(plan.chains) else _FEWEST_DRAWS


def most_draws(plan: Plan, kernel: Kernel, target: Target, rungs: int = 1) -> int:
    """Find the most draws that a chain of a new run will make."""
    return plan.fixed_draws or plan.max_draws or default_cap(plan, kernel, target, rungs)


def default_cap(plan: Plan, kernel: Kernel, target: Target, rungs: int = 1) -> int:
    """Find the cap of a run that was given none. It counts work, not time, so that runs repeat."""
    length, size = target.z.shape
    rows = min(length, float(target.rows) * size)
    one_rung = target.space.effort.serial_microseconds(int(kernel.schedule.picks), rows, size)
    return _affordable(plan, rungs * one_rung)


def draw_cap(plan: Plan, microseconds: float) -> int:
    """Find the cap for an iteration that takes so long on one core. It holds on either engine."""
    return plan.fixed_draws or plan.max_draws or _affordable(plan, microseconds)


def _affordable(plan: Plan, microseconds: float) -> int:
    return int(np.clip(_BUDGET / (microseconds * plan.thin), _FEWEST_DRAWS, _MOST_DRAWS))
