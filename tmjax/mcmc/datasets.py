"""From data sets to draws with a built-in sampler: place the work, make the targets, and call `sample`."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from tmjax.errors import InputError
from tmjax.mcmc.fixed_shape import keeping_the_shape
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.move import Move
from tmjax.mcmc.partitions import PARTITIONS
from tmjax.mcmc.run.batch_sampler import AfterChunk
from tmjax.mcmc.run.budget import within_memory
from tmjax.mcmc.run.choice import Choice, choose_placement, kernel_for, loads_of
from tmjax.mcmc.run.going_on import going_on
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.run.outcome import Run, Runs, fingerprint, weighted_moves
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Progress
from tmjax.mcmc.sampling import sample
from tmjax.mcmc.space import TreeSpace
from tmjax.mcmc.target import FLOAT32_MOST_VALUES, Target, target_of
from tmjax.model.likelihood import observe
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.priors import Prior


def sample_datasets(
    datasets: Sequence[Dataset],
    plan: Plan,
    prior: Prior | None = None,
    space: TreeSpace = PARTITIONS,
    *,
    moves: Sequence[Move] = (),
    kernel: Kernel | None = None,
    fixed_trees: Sequence[Any] | None = None,
    keep_draws: bool = True,
    summarised: bool = True,
    devices: Sequence[Any] | None = None,
    streams: Sequence[int] | None = None,
    progress: Progress | None = None,
    announce: Callable[[Choice], None] | None = None,
    earlier: Sequence[Run] = (),
    after_chunk: AfterChunk | None = None,
) -> Runs:
    """Sample every data set with the plan's sampler. The caller judges convergence, and warns.

    Args:
        datasets: on the unit Fréchet scale. They may differ in length and in their number of variables.
        plan, prior, space: the sampler's options, the prior, and the depth of the trees.
        moves: the user's own, which join the built-in ones.
        kernel: the user's own, in place of the built-in moves.
        fixed_trees: for each data set, the labels or the `Tree` whose shape is kept.
        keep_draws, devices, streams, progress, after_chunk: as in `sample`.
        summarised: whether the caller will hold summaries of all the runs at once, which needs more memory.
        announce: told where the chains will run, before they begin.
        earlier: runs of these data sets to carry on, on any engine. The plan's `draws` then counts new ones.
    """
    is_fixed = fixed_trees is not None
    choice = choose_placement(plan, loads_of(datasets), space, fixed_tree=is_fixed, devices=devices)
    if announce:
        announce(choice)
    engine, devices = choice.placement
    targets = make_targets(datasets, prior or Prior(), space, plan.precision, incremental=engine == "serial")

    @cache
    def kernel_of_size(variables: int) -> Kernel:
        usual = kernel or kernel_for(plan, variables, engine, space, fixed_tree=is_fixed)
        return usual.with_moves(*(keeping_the_shape(move, space) if is_fixed else move for move in moves))

    def kernel_of(target: Target) -> Kernel:
        return kernel_of_size(target.z.shape[1])

    jobs, available = [(kernel_of(target), target) for target in targets], Hosts(devices).available_bytes()
    shared: dict[str, Any] = {"keep_draws": keep_draws, "devices": devices, "progress": progress}
    shared |= {"after_chunk": after_chunk, "engine": engine, "warn": False}
    if earlier:
        runs = [_handed_to(*job, run) for job, run in zip(jobs, earlier, strict=True)]
        runs = going_on(runs, plan, jobs, available, keep_draws=keep_draws, summarised=summarised)
        return sample(kernel_of, targets, state=runs, chunk_size=plan.chunk_size, **shared)
    if summarised:
        plan = within_memory(plan, jobs, available, keep_draws=keep_draws, summarised=True)
    options: dict[str, Any] = dataclasses.asdict(plan) | shared
    del options["precision"]  # the targets have it
    return sample(kernel_of, targets, **options, starts=fixed_trees, streams=streams)


def _handed_to(kernel: Kernel, target: Target, run: Run) -> Run:
    """Let a run go on with the kernel and target of this engine, which have the same posterior."""
    moves = weighted_moves(kernel)
    if run.state.moves and [name for name, _ in run.state.moves] != [name for name, _ in moves]:
        raise InputError(
            "This run was made with other built-in moves than this release of tmjax has. Go on with the "
            "release that began it, or fit the data again."
        )
    state = dataclasses.replace(run.state, target=fingerprint(target), moves=moves)
    return dataclasses.replace(run, state=state)


def make_targets(
    datasets: Sequence[Dataset],
    prior: Prior,
    space: TreeSpace = PARTITIONS,
    precision: str = "float64",
    *,
    incremental: bool,
) -> list[Target]:
    """Make the targets. Shorter data sets get empty rows, so that all of one width share a program."""
    lengths: dict[int, int] = {}
    for z, *_ in datasets:
        lengths[z.shape[1]] = max(lengths.get(z.shape[1], 0), len(z))
    targets = []
    for dataset in datasets:
        z, times, thresholds, block_size = dataset
        padding = (0, lengths[z.shape[1]] - len(z)), (0, 0)
        padded = Dataset(
            z=np.pad(z, padding, constant_values=np.nan),
            times=None if times is None else np.pad(times, padding),
            thresholds=thresholds,
            block_size=None if block_size is None else np.pad(block_size, padding[0], constant_values=1),
        )
        dtype = np.float32 if precision == "float32" and float32_holds(dataset, space) else np.float64
        targets.append(target_of(padded, prior, space, incremental=incremental, dtype=dtype))
    return targets


def float32_holds(dataset: Dataset, space: TreeSpace = PARTITIONS) -> bool:
    """Check that float32 is precise enough for the data, and wide enough even for the serial engine."""
    small = int(np.count_nonzero(~np.isnan(dataset.z))) <= FLOAT32_MOST_VALUES
    return small and space.has_fast_engine(observe(*dataset), np.float32, incremental=True)  # type: ignore[arg-type]
