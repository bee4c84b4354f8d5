"""Sample the bootstrap's resamples, with a short chain each and all in one batch, and pool their draws.

Averaging the posteriors of resampled data sets is known as bagging. `output/bagged.py` judges the chains.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from tmjax.mcmc.datasets import Sampling, Scored, handed_to, prepare_sampling
from tmjax.mcmc.move import Move
from tmjax.mcmc.output.bagged import twin_count
from tmjax.mcmc.run.bagged_run import BaggedRun
from tmjax.mcmc.run.choice import Choice, Load, choose_placement, kernel_for, loads_of
from tmjax.mcmc.run.going_on import PATIENCE, going_on
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.run.outcome import Goal, Run, Runs, RunState, fingerprint
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Progress
from tmjax.mcmc.run.stopping import Lengths
from tmjax.mcmc.sampling import sample
from tmjax.mcmc.space import TreeSpace
from tmjax.mcmc.target import Target
from tmjax.model.priors import Prior

FIRST_DRAWS = 100
# The modelled microseconds on one core that a chain may spend, and the fewest and most iterations.
_WARM_UP, _CAP = (0.1e6, 100, 300), (2e6, 200, 2000)
# The random streams of one site's chains are numbered apart from those of the next site by this much.
_STREAMS_A_SITE = 2**32


def sample_resamples(
    sites: Sequence[Sequence[Scored]],
    plan: Plan,
    prior: Prior,
    space: TreeSpace,
    *,
    moves: Sequence[Move] = (),
    fixed_trees: Sequence[Any] | None = None,
    progress: Progress | None = None,
    announce: Callable[[Choice], None] | None = None,
    earlier: Sequence[Any] = (),
    after_chunk: Callable[[Callable[[], Runs]], None] | None = None,
) -> Runs:
    """Return a `BaggedRun` for each site, given its resamples. The rest is as in `sample_datasets`."""
    is_fixed, datasets = fixed_trees is not None, [resample for site in sites for resample in site]
    microseconds = [_microseconds(plan, loads_of(site)[0], space, is_fixed) for site in sites]
    warmup = _affordable(max(microseconds), *_WARM_UP) if plan.preset.draws is None else None
    plan = replace(
        plan, chains=1, rungs=plan.rungs or 1, warmup=warmup if plan.warmup is None else plan.warmup
    )
    usual = replace(plan, draws=plan.fixed_draws or FIRST_DRAWS)
    choice = choose_placement(usual, loads_of(datasets), space, fixed_tree=is_fixed)
    if announce:
        announce(choice)
    sampling = prepare_sampling(datasets, plan, prior, space, choice, moves=moves, fixed_tree=is_fixed)
    remaining = iter(sampling.targets)
    targets = [list(islice(remaining, len(site))) for site in sites]
    targets = [own + own[: twin_count(len(own))] for own in targets]

    caps = [_affordable(own * plan.thin, *_CAP) for own in microseconds]
    if earlier:
        bags = _carried_on(earlier, targets, plan, sampling, caps)
    else:
        starts = [None] * len(sites) if fixed_trees is None else fixed_trees
        bags = [
            _new(number, len(sites[number]), own, plan, starts[number]) for number, own in enumerate(targets)
        ]
    advance = partial(
        sample,
        sampling.kernel_of,
        engine=choice.placement.engine,
        devices=choice.placement.devices,
        chunk_size=plan.chunk_size,
        progress=progress,
        warn=False,
    )
    return _run_to_the_end(bags, targets, caps, advance, Hosts(choice.placement.devices), after_chunk)


def _microseconds(plan: Plan, load: Load, space: TreeSpace, fixed_tree: bool) -> float:
    """Estimate an iteration. Lengths follow from it and not from the clock, so that runs repeat."""
    picks = kernel_for(plan, load.size, "serial", space, fixed_tree=fixed_tree).schedule.picks
    return space.effort.serial_microseconds(int(picks), load.rows, load.size)


def _affordable(microseconds: float, budget: float, fewest: int, most: int) -> int:
    return int(np.clip(budget / microseconds // 50 * 50, fewest, most))


def _new(site: int, resamples: int, targets: Sequence[Target], plan: Plan, start: Any) -> BaggedRun:
    at_start = Plan(
        **{name: getattr(plan, name) for name in ("sampler", "chains", "warmup", "thin", "rungs", "seed")}
    )
    members = [
        Run(RunState(at_start, site * _STREAMS_A_SITE + number, start, fingerprint(target)), "interrupted")
        for number, target in enumerate(targets)
    ]
    return BaggedRun.of(members, resamples, "interrupted", Goal(plan.fixed_draws, plan.max_draws))


def _carried_on(
    earlier: Sequence[BaggedRun],
    targets: Sequence[Sequence[Target]],
    plan: Plan,
    sampling: Sampling,
    caps: Sequence[int],
) -> list[BaggedRun]:
    """Set each run's goal as for any other run, and let its chains go on with these targets."""
    jobs = [(sampling.kernel_of(own[0]), own[0]) for own in targets]
    available = Hosts(sampling.placement.devices).available_bytes()
    with_all_chains = replace(plan, chains=max(map(len, targets)))
    bags: list[Any] = going_on(earlier, with_all_chains, jobs, available, keep_draws=True, summarised=True)
    for site, (bag, (kernel, _), cap) in enumerate(zip(bags, jobs, caps, strict=True)):
        if bag.stopped == "interrupted":
            goal = bag.goal
            if goal.most and not goal.cap:
                goal = goal._replace(most=min(goal.most, max(PATIENCE * cap, 2 * bag.length)))
            members = tuple(map(partial(handed_to, kernel), targets[site], bag.members))
            bags[site] = replace(bag, members=members, goal=goal)
    return bags


def _run_to_the_end(
    bags: list[BaggedRun],
    targets: Sequence[Sequence[Target]],
    caps: Sequence[int],
    advance: Callable[..., Runs],
    hosts: Hosts,
    after_chunk: Callable[[Callable[[], Runs]], None] | None,
) -> Runs:
    """Bring the unfinished sites to their next length, round by round, until each has a reason to stop."""
    lengths = [
        Lengths(
            bag.goal.draws is not None,
            bag.goal.cap or cap,
            bag.goal.draws or bag.goal.most or bag.goal.cap or cap,
        )
        for bag, cap in zip(bags, caps, strict=True)
    ]
    stops = [own.stops(FIRST_DRAWS, bag.length) for own, bag in zip(lengths, bags, strict=True)]
    while due := [site for site, bag in enumerate(bags) if bag.stopped == "interrupted"]:
        members = []
        for site in due:
            goal = Goal(draws=next(stops[site]))
            members += [replace(member, stopped="interrupted", goal=goal) for member in bags[site].members]
        pooled = partial(_pooled, tuple(bags), due)
        report = after_chunk and partial(_report, after_chunk, pooled)
        runs = advance(
            [target for site in due for target in targets[site]], state=members, after_chunk=report
        )
        bags = list(pooled(runs))
        if any(run.stopped == "interrupted" for run in runs):
            break
        for site in due:
            bag = bags[site]
            if lengths[site].fixed:
                bags[site] = replace(bag, stopped="requested")
            elif hosts.leading(bag.diagnostics.converged):
                bags[site] = replace(bag, stopped="converged")
            elif bag.length >= lengths[site].most:
                bags[site] = replace(bag, stopped="cap")
    return Runs(bags)


def _pooled(bags: Sequence[BaggedRun], due: Sequence[int], members: Sequence[Run]) -> Any:
    """Put the newest runs of the sites that are `due` in the place of their old ones."""
    pooled, remaining = Runs(bags), iter(members)
    for site in due:
        bag = bags[site]
        pooled[site] = BaggedRun.of(
            list(islice(remaining, len(bag.members))), bag.resamples, bag.stopped, bag.goal
        )
    return pooled


def _report(
    after_chunk: Callable[[Callable[[], Runs]], None],
    pooled: Callable[[Runs], Runs],
    latest: Callable[[], Runs],
) -> None:
    after_chunk(lambda: pooled(latest()))
