"""Whether a run's chains and draws fit in the host's memory."""

import dataclasses
import operator
from collections.abc import Sequence

from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.run.chunk import CAPACITY
from tmjax.mcmc.run.ladder import MAX_RUNGS
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.stopping import first_check, most_draws
from tmjax.mcmc.target import Target


def within_memory(
    plan: Plan,
    jobs: Sequence[tuple[Kernel, Target]],
    available: int,
    *,
    keep_draws: bool,
    summarised: bool = False,
) -> Plan:
    """Refuse a run that cannot fit, or lower the cap of one that runs until converged.

    If the draws will be `summarised`, there must be room for all targets' summaries at once.
    """
    working, per_draw = _bytes_needed(plan, jobs, summarised)
    lengths = [most_draws(plan, kernel, target) for kernel, target in jobs]
    kept = keep_draws * sum(map(operator.mul, per_draw, lengths))
    if working + kept <= available:
        return plan
    affordable = (available - working) // sum(per_draw)
    if not (plan.fixed_draws or plan.max_draws) and affordable >= first_check(plan):
        return dataclasses.replace(plan, max_draws=int(affordable))
    remedy = f"Use fewer {flag('chains')}"
    if working < available:
        tally = flag("tally", in_python="tmjax.tally") if summarised else "`keep_draws=False`"
        remedy += f" or {flag('draws')} with more {flag('thin')}, or keep no draws with {tally}"
    raise InputError(
        f"This run needs about {(working + kept) / 1e9:,.1f} GB of memory, "
        f"and {available / 1e9:,.1f} GB is free. {remedy}."
    )


def draws_that_fit(
    plan: Plan, jobs: Sequence[tuple[Kernel, Target]], available: int, *, summarised: bool
) -> int:
    """Count the draws of a chain that there is room to keep for all the targets."""
    working, per_draw = _bytes_needed(plan, jobs, summarised)
    return max(0, (available - working) // sum(per_draw))


def _bytes_needed(
    plan: Plan, jobs: Sequence[tuple[Kernel, Target]], summarised: bool
) -> tuple[int, list[int]]:
    """Estimate the memory to work in, and for each target that of one draw in all its chains."""
    rungs = MAX_RUNGS if plan.preset.tempering else 1
    working, per_draw = 0, []
    for _, target in jobs:
        size, effort = target.z.shape[1], target.space.effort
        # The chunks of draws are copied once, when they are joined.
        a_draw = plan.chains * (effort.summarised_bytes(size) if summarised else 2 * effort.kept_bytes(size))
        # The working memory is a chunk of draws, and each chain's state and tallies.
        working += a_draw * CAPACITY + plan.chains * (24 * size**2 + 200 * rungs * size)
        per_draw.append(a_draw)
    return working, per_draw
