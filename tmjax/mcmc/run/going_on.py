"""Decide how far earlier runs go on."""

from collections.abc import Sequence
from dataclasses import replace

from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.run.budget import draws_that_fit
from tmjax.mcmc.run.outcome import Goal, Run, Runs
from tmjax.mcmc.run.plan import MOST_ITERATIONS, Plan
from tmjax.mcmc.run.stopping import default_cap
from tmjax.mcmc.target import Target

# Whoever goes on has chosen to wait, so a run then gives up only at this many times the default cap.
PATIENCE = 100


def going_on(
    runs: Sequence[Run],
    plan: Plan,
    jobs: Sequence[tuple[Kernel, Target]],
    available: int,
    *,
    keep_draws: bool,
    summarised: bool = False,
) -> Runs:
    """Give each run that has further to go its new goal, and mark it as "interrupted" on the way there.

    The plan's `draws` counts new draws, and its `max_draws` counts all. With neither, see `_goal`.
    """
    room = MOST_ITERATIONS // plan.thin
    if keep_draws:
        room = min(room, draws_that_fit(plan, jobs, available, summarised=summarised))
    finishing = any(run.stopped == "interrupted" for run in runs)
    result = Runs()
    for run, (kernel, target) in zip(runs, jobs, strict=True):
        rungs = len(run.state.preparation.ladder) or 1
        patient = max(PATIENCE * default_cap(plan, kernel, target, rungs), 2 * run.length)
        if goal := _goal(run, plan, finishing, patient):
            run = replace(run, stopped="interrupted", goal=_within(room, goal, run.length, plan))
        result.append(run)
    return result


def _goal(run: Run, plan: Plan, finishing: bool, patient: int) -> Goal | None:
    """Choose a run's goal, or None if it has arrived.

    While any run is unfinished, lengths and caps that were asked for stand, so that all end as they would
    have unbroken. Otherwise whatever has not converged goes on until it has.
    """
    goal, interrupted = run.goal, run.stopped == "interrupted"
    capped = Goal(cap=plan.max_draws, most=plan.max_draws)
    if plan.draws:
        return Goal(draws=run.length + plan.draws)
    if interrupted and goal.draws:
        return goal
    if interrupted:
        return capped if plan.max_draws else goal._replace(most=goal.most or goal.cap or patient)
    was_asked_for = goal.draws or (goal.cap and not plan.max_draws)
    if run.stopped == "converged" or (finishing and was_asked_for) or run.diagnostics.converged:
        return None
    return capped if plan.max_draws else Goal(most=patient)


def _within(room: int, goal: Goal, length: int, plan: Plan) -> Goal:
    """Refuse a goal that was asked for and cannot be reached, and lower any other to what can."""
    if plan.max_draws and goal.draws:
        raise InputError(
            f"{flag('max_draws')} has no effect, since the run goes to a fixed length of {goal.draws:,} "
            "draws. Leave it out."
        )
    if plan.max_draws and plan.max_draws <= length:
        raise InputError(
            f"{flag('max_draws')} counts all draws, and each chain has {length:,} already. Give more."
        )
    if (goal.draws or plan.max_draws or length + 1) > room:
        raise InputError(
            f"There is memory for about {room:,} draws a chain here, and each has {length:,} already. Ask "
            f"for fewer {flag('draws')}, go on where there is more memory, or fit again with {flag('thin')}."
        )
    return goal._replace(most=goal.most and min(goal.most, room))
