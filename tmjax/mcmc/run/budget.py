"""Whether a run's chains and draws fit in the host's memory."""

import dataclasses
import math
from collections.abc import Sequence

from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.run.chunk import CAPACITY
from tmjax.mcmc.run.ladder import MAX_RUNGS
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.sampling import first_check, most_draws
from tmjax.mcmc.target import Target


def _bytes_of_a_draw(target: Target) -> int:
    """With the copies that summaries make. The deepest of many trees has about 2√D levels."""
    size = target.z.shape[1]
    levels = min(size - 2, 2 * math.isqrt(size)) if target.any_depth else 0
    return (48 + 32 * levels) * size + 120


def within_memory(
    plan: Plan, groups: Sequence[tuple[dict[int, Target], Kernel]], keep_draws: bool, available: int
) -> Plan:
    """Refuse a run that cannot fit, or lower the cap of one that runs until converged."""
    jobs = [
        (target, most_draws(plan, kernel, target)) for group, kernel in groups for target in group.values()
    ]
    per_draw = plan.chains * sum(_bytes_of_a_draw(target) for target, _ in jobs)
    rungs, sizes = MAX_RUNGS if plan.preset.tempering else 1, [target.z.shape[1] for target, _ in jobs]
    # A chunk of draws, and each chain's state and tallies.
    working = per_draw * CAPACITY + plan.chains * sum(24 * size**2 + 200 * rungs * size for size in sizes)
    kept = plan.chains * sum(_bytes_of_a_draw(target) * draws for target, draws in jobs) * keep_draws
    if working + kept <= available:
        return plan
    affordable = (available - working) // per_draw
    if not (plan.fixed_draws or plan.max_draws) and affordable >= first_check(plan):
        return dataclasses.replace(plan, max_draws=int(affordable))
    remedy = f"Use fewer {flag('chains')}"
    if working < available:
        tally = flag("tally", in_python="tmjax.tally")
        remedy += f" or {flag('draws')} with more {flag('thin')}, or keep no draws with {tally}"
    raise InputError(
        f"This run needs about {(working + kept) / 1e9:,.1f} GB of memory, "
        f"and {available / 1e9:,.1f} GB is free. {remedy}."
    )
