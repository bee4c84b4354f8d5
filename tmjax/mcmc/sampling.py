"""`sample`, the one way from a kernel and targets to draws. `fit`, `compare` and the study all call it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import jax

from tmjax.base.validation import whole_number
from tmjax.base.wording import counted, flag
from tmjax.errors import InputError
from tmjax.mcmc.context import has_built_in_likelihood
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.run import ladder
from tmjax.mcmc.run.batch_sampler import AfterChunk, BatchSampler
from tmjax.mcmc.run.batches import batches_of
from tmjax.mcmc.run.budget import within_memory
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.run.going_on import going_on
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.run.outcome import Goal, Run, Runs, RunState, fingerprint, run_cautions
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Progress
from tmjax.mcmc.space import TreeSpace
from tmjax.mcmc.target import Target


def sample(
    kernel: Kernel | Callable[[Target], Kernel],
    targets: Target | Sequence[Target],
    *,
    chains: int | None = None,
    draws: int | None = None,
    state: RunState | Run | Sequence[RunState] | Sequence[Run] | None = None,
    warmup: int | None = None,
    max_draws: int | None = None,
    thin: int | None = None,
    rungs: int | None = None,
    seed: int | None = None,
    sampler: str | None = None,
    start: Any = None,
    starts: Sequence[Any] | None = None,
    streams: Sequence[int] | None = None,
    keep_draws: bool = True,
    engine: str | None = None,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    after_chunk: AfterChunk | None = None,
    warn: bool = True,
) -> Any:
    """Run chains of any kernel on one target or many: warm them up, and sample until there is enough.

    Targets of one shape run together in one compiled program. Ctrl-C ends the run, and keeps the draws so
    far with the state that follows them.

    Args:
        kernel: a `Kernel`, or a function that makes one for a target, as when their sizes differ.
        targets: one from `make_target`, a list of them, or a stack.
        chains: for each target; by default 4. From 64 on, each can be short.
        draws: how many to keep in each chain. By default the run goes on until the chains agree.
        state: the `state` of an earlier run of this kernel on these targets, to go on from. The new draws are
            exactly those that an unbroken run would have made next. Given the whole `Run` or `Runs`, the
            result holds their draws too: `draws` then counts the new ones, and by default the run goes on
            to its end, or past the default cap until the chains agree.
        warmup: the iterations to tune and discard; by default 300, or 600 with a ladder or deep trees.
        max_draws: the cap when `draws` is not given; by default a few minutes' worth.
        thin: keep one iteration in this many.
        rungs: the length of the tempering ladder; 1 turns it off. By default scouts find what is needed.
        seed: the same seed gives the same draws; by default 0.
        sampler: "paper" starts from one cluster, has no ladder, and makes 3,000 + 12,000 iterations. The
            default, "auto", starts the chains far apart. The moves are the kernel's in both cases.
        start: the labels or the `Tree` whose shape all chains begin with, as a kernel with `fixed_tree`
            needs. Their α's are still drawn. In a `Space` of your own it is a whole state. Chains with one
            start cannot show separate modes, so there is then no ladder unless `rungs` asks for one.
        starts: in place of `start`, one for each target.
        streams: a number for each target, which picks its random numbers; by default its position.
        keep_draws: if False, keep only counts and moments of trees, in memory that does not grow.
        engine: where the chains run: "serial" on the CPU's cores, and "batched" together on the `devices`.
            The default is serial on a CPU and for `incremental` targets. The likelihood is the target's.
        devices: by default all that JAX sees.
        chunk_size: the draws between returns to Python, at most 500. It does not change the draws.
        progress: called with a phase's name, the iterations just done, and all that the phase has to do.
        after_chunk: called between chunks with a function that gives the `Runs` so far, which is how a fit
            is saved as it goes. They are valid only during that call. With it, Ctrl-C in the warm-up also
            ends the run with a result, which has a state and no draws.
        warn: if False, leave it to the caller to check for convergence and for invalid proposals.

    Returns:
        A `Run` for one target. For many it is `Runs`, a list of those with a `state` of its own.

    Examples:
        >>> import jax, numpy as np, tmjax
        >>> from tmjax.mcmc import auto_kernel, make_target, sample
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.4, 0.6]).sample(jax.random.key(0), (40,))
        >>> kernel, target = auto_kernel(5), make_target(z, incremental=True, dtype=np.float64)
        >>> run = sample(kernel, target, chains=4, draws=1000)
        >>> run.draws.states.labels.shape, run.diagnostics.converged
        ((4, 1000, 5), True)
        >>> more = sample(kernel, target, draws=1000, state=run.state)
    """
    is_single = isinstance(targets, Target) and targets.z.ndim == 2
    listed = _as_list(targets)
    if engine is None and any(target.engine.incremental for target in listed):
        engine = "serial"
    engine, devices = place(engine, devices)

    # These options shape the chains from their start. The others may change when a run goes on.
    at_start = _given(chains=chains, warmup=warmup, rungs=rungs, seed=seed, sampler=sampler)
    others = _given(draws=draws, max_draws=max_draws, thin=thin, engine=engine, chunk_size=chunk_size)
    if state is None:
        states = _new_states(
            listed, Plan(**at_start, **_given(thin=thin)), _start_of_each(listed, start, starts), streams
        )
    else:
        states = _earlier_states(
            listed, state, at_start | _given(start=start, starts=starts, streams=streams)
        )
    plan = replace(states[0].plan, **others)
    _check_options(listed, plan, keep_draws, progress)
    earlier = _earlier_runs(state, plan, keep_draws)

    runs = Runs(earlier or (Run(one, "interrupted") for one in states))
    batches = batches_of(kernel, listed, states)
    job_at = {
        p: (b.kernel, target) for b in batches for p, target in zip(b.positions, b.targets, strict=True)
    }
    jobs, available = [job_at[position] for position in range(len(runs))], Hosts(devices).available_bytes()
    if earlier:
        runs = going_on(earlier, plan, jobs, available, keep_draws=keep_draws)
    else:
        goal = Goal(plan.fixed_draws, within_memory(plan, jobs, available, keep_draws=keep_draws).max_draws)
        runs = Runs(replace(run, goal=goal) for run in runs)

    for batch in batches:
        sampler_of_batch = BatchSampler(batch, runs, plan, keep_draws, progress, after_chunk)
        try:
            sampler_of_batch.run(devices)
            runs = sampler_of_batch.all_runs()
        except KeyboardInterrupt:
            # The targets that had not begun keep their runs, which have no draws.
            runs = sampler_of_batch.all_runs()
            if after_chunk is None and not any(run.length for run in runs):
                raise
            break

    has_own_code = not all(target.has_built_in_prior and has_built_in_likelihood(target) for target in listed)
    for caution in run_cautions(runs, plan, has_own_code) if warn else ():
        caution.warn(stacklevel=2)
    return runs[0] if is_single else runs


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _as_list(targets: Any) -> list[Target]:
    if isinstance(targets, Target) and targets.z.ndim == 3:
        return [jax.tree.map(itemgetter(position), targets) for position in range(len(targets.z))]
    listed = (
        list(targets) if isinstance(targets, list | tuple) and not isinstance(targets, Target) else [targets]
    )
    if not listed or not all(isinstance(target, Target) for target in listed):
        raise InputError("sample needs a target from tmjax.mcmc.make_target, or a list of at least one.")
    return listed


def _check_options(targets: Sequence[Target], plan: Plan, keep_draws: bool, progress: Any) -> None:
    whole_number(plan.rungs or 1, flag("rungs"), most=ladder.MAX_RUNGS)
    if not keep_draws and plan.chains < 2:
        raise InputError(f"Tallies are checked by comparing chains. Use {flag('chains', 2)} or more.")
    if not keep_draws and not all(isinstance(target.space, TreeSpace) for target in targets):
        raise InputError("Only trees can be counted. For a Space of your own, leave out keep_draws=False.")
    if progress is not None and not callable(progress):
        raise InputError(f"progress= must be a function of (phase, done, total), not {progress!r}.")


def _start_of_each(targets: Sequence[Target], start: Any, starts: Sequence[Any] | None) -> Sequence[Any]:
    if starts is None:
        return [start] * len(targets)
    if start is not None or len(starts) != len(targets):
        raise InputError(f"Give either start=, or in starts= one for each target, so {len(targets)} in all.")
    return starts


def _new_states(
    targets: Sequence[Target], plan: Plan, starts: Sequence[Any], streams: Sequence[int] | None
) -> list[RunState]:
    numbers = range(len(targets)) if streams is None else [whole_number(n, "streams=", 0) for n in streams]
    if len(numbers) != len(targets):
        raise InputError(f"streams= must have one number for each target, so {len(targets)} in all.")
    return [
        RunState(plan, number, start, fingerprint(target))
        for target, number, start in zip(targets, numbers, starts, strict=True)
    ]


def _earlier_states(targets: Sequence[Target], state: Any, at_start: dict[str, Any]) -> list[RunState]:
    given = state if isinstance(state, list | tuple) else [state]
    states = [one.state if isinstance(one, Run) else one for one in given]
    if not all(isinstance(one, RunState) for one in states):
        raise InputError("state= must be the `state` of a run that tmjax.mcmc.sample returned, or that run.")
    if len(states) != len(targets):
        raise InputError(
            f"state= is of {counted(len(states), 'target')}, and not of {len(targets)}. Give the targets of "
            "the run that it came from, in their order."
        )
    plan = states[0].plan
    for name, value in at_start.items():
        if name in ("start", "starts", "streams") or value != getattr(plan, name):
            raise InputError(f"{name}= was settled when the run began. Leave it out, or leave out state=.")
    if any(one.plan != plan for one in states):
        raise InputError("These states are of runs with different options. Let each run go on by itself.")
    for position, (one, target) in enumerate(zip(states, targets, strict=True)):
        if one.target != fingerprint(target):
            raise InputError(
                f"Target {position} has other data, or another likelihood, prior or precision, than the run "
                "that state= came from. Give that run's targets, in their order."
            )
    return states


def _earlier_runs(state: Any, plan: Plan, keep_draws: bool) -> list[Run]:
    """Return the runs whose draws the result is to hold as well, if `state` gives any."""
    given = state if isinstance(state, list | tuple) else [state]
    runs = [one for one in given if isinstance(one, Run)]
    if runs and len(runs) < len(given):
        raise InputError("state= mixes runs and states. Give only runs, or only their states.")
    for run in runs:
        if run.length and isinstance(run.collected, KeepDraws) != keep_draws:
            raise InputError(f"The run in state= was made with keep_draws={not keep_draws}. Give that again.")
        if run.length and run.state.plan.thin != plan.thin:
            raise InputError(
                "thin= cannot change within one set of draws. Give state=run.state for new ones."
            )
    return runs
