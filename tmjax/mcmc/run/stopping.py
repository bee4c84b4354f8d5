"""When a run stops: at the length that was asked for, once it is precise enough, or at its cap."""

import math
from collections.abc import Sequence

import numpy as np

from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.counts import Counts
from tmjax.mcmc.output.superchains import superchain_count
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble
from tmjax.mcmc.target import Target

_FEWEST_DRAWS, _FEWEST_IN_SUPERCHAINS = 1000, 50
_MOST_DRAWS = 100_000
# The `serial_microseconds` that one chain may spend when it runs until converged.
_BUDGET = 50e6


def draw_until_stopped(
    ensemble: Ensemble,
    collectors: Sequence[KeepDraws | Counts],
    kernel: Kernel,
    targets: Sequence[Target],
    plan: Plan,
) -> list[str]:
    """Hand each target's draws to its collector, chunk by chunk, and return why each target stopped.

    Ctrl-C ends the sampling and keeps what was collected. Before the first draws it is raised.
    """
    hosts, superchains = ensemble.executor.hosts, superchain_count(plan.chains)
    rungs = [int(chains[0].rungs) for chains in ensemble.chains]
    caps = hosts.leading([most_draws(plan, kernel, t, r) for t, r in zip(targets, rungs, strict=True)])
    made, stopped = np.zeros_like(caps), [""] * len(caps)
    try:
        while not all(stopped):
            # Each round lengthens the chains by half, so that the checks cost little beside the sampling.
            next_check = np.minimum(np.maximum(first_check(plan), made * 3 // 2), caps)
            more = np.where(
                [not why for why in stopped], (caps if plan.fixed_draws else next_check) - made, 0
            )
            ensemble.run("sampling", more, lambda dataset, draws: collectors[dataset].add(draws), plan.thin)
            made += more
            for dataset in np.flatnonzero(more).tolist():
                error = wanted_error(made[dataset] / caps[dataset], superchains)
                if plan.fixed_draws:
                    stopped[dataset] = "requested"
                elif hosts.leading(bool(collectors[dataset].enough(error))):
                    stopped[dataset] = "converged"
                elif made[dataset] == caps[dataset]:
                    stopped[dataset] = "cap"
    except KeyboardInterrupt:
        if any(totals is None for totals in ensemble.totals):
            raise
    return [why or "interrupted" for why in stopped]


def wanted_error(spent: float, superchains: int) -> float:
    """Choose the Monte Carlo error to stop at. It grows with the share of the cap that is `spent`.

    With superchains it starts larger, since one more draw a chain is hundreds in all.
    """
    return max(0.005 if superchains else 0.003, 0.03 * math.sqrt(spent))


def first_check(plan: Plan) -> int:
    """Count the draws of a chain after which a run first asks whether it has enough."""
    return _FEWEST_IN_SUPERCHAINS if superchain_count(plan.chains) else _FEWEST_DRAWS


def most_draws(plan: Plan, kernel: Kernel, target: Target, rungs: int = 1) -> int:
    """Find the most draws that a chain will make. The default cap counts work, not time, so runs repeat."""
    length, size = target.z.shape
    rows = min(length, float(target.rows) * size)
    one_rung = target.space.effort.serial_microseconds(int(kernel.schedule.picks), rows, size)
    return draw_cap(plan, rungs * one_rung)


def draw_cap(plan: Plan, microseconds: float) -> int:
    """Find the cap for an iteration that takes so long on one core. It holds on either engine."""
    affordable = _BUDGET / (microseconds * plan.thin)
    return plan.fixed_draws or plan.max_draws or int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
