"""From data sets to draws with a built-in sampler: place the work, make the targets, and call `sample`."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from tmjax.errors import InputError
from tmjax.mcmc.fixed_shape import keeping_the_shape
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.move import Move
from tmjax.mcmc.partitions import PARTITIONS
from tmjax.mcmc.run.batch_sampler import AfterChunk
from tmjax.mcmc.run.budget import within_memory
from tmjax.mcmc.run.choice import Choice, choose_placement, kernel_for, loads_of
from tmjax.mcmc.run.devices import Placement
from tmjax.mcmc.run.going_on import going_on
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.run.outcome import Run, Runs, fingerprint, weighted_moves
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Progress
from tmjax.mcmc.sampling import sample
from tmjax.mcmc.space import TreeSpace
from tmjax.mcmc.target import FLOAT32_MOST_VALUES, Target, pairwise_target, target_of
from tmjax.model.likelihood import observe
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.likelihood.pair_scores import PairScores
from tmjax.model.priors import Prior

# The data of one posterior: rows, or the tables of the pairwise likelihood.
Scored = Dataset | PairScores
# Rounding in float32 must stay well below 0.1.
_FLOAT32_MOST_SCORE = 50_000


class Sampling(NamedTuple):
    """Where the chains run, a target for each data set, and the kernel of any of those targets."""

    placement: Placement
    targets: list[Target]
    kernel_of: Callable[[Target], Kernel]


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
    (engine, devices), targets, kernel_of = prepare_sampling(
        datasets, plan, prior or Prior(), space, choice, moves=moves, kernel=kernel, fixed_tree=is_fixed
    )
    jobs, available = [(kernel_of(target), target) for target in targets], Hosts(devices).available_bytes()
    shared: dict[str, Any] = {"keep_draws": keep_draws, "devices": devices, "progress": progress}
    shared |= {"after_chunk": after_chunk, "engine": engine, "warn": False}
    if earlier:
        runs = [handed_to(*job, run) for job, run in zip(jobs, earlier, strict=True)]
        runs = going_on(runs, plan, jobs, available, keep_draws=keep_draws, summarised=summarised)
        return sample(kernel_of, targets, state=runs, chunk_size=plan.chunk_size, **shared)
    if summarised:
        plan = within_memory(plan, jobs, available, keep_draws=keep_draws, summarised=True)
    options: dict[str, Any] = dataclasses.asdict(plan) | shared
    del options["precision"]  # the targets have it
    return sample(kernel_of, targets, **options, starts=fixed_trees, streams=streams)


def prepare_sampling(
    datasets: Sequence[Scored],
    plan: Plan,
    prior: Prior,
    space: TreeSpace,
    choice: Choice,
    *,
    moves: Sequence[Move],
    kernel: Kernel | None = None,
    fixed_tree: bool,
) -> Sampling:
    """Make the targets and the kernels that suit the chosen engine."""
    engine = choice.placement.engine
    targets = make_targets(datasets, prior, space, plan.precision, incremental=engine == "serial")

    @cache
    def kernel_of_size(variables: int) -> Kernel:
        usual = kernel or kernel_for(plan, variables, engine, space, fixed_tree=fixed_tree)
        return usual.with_moves(*(keeping_the_shape(move, space) if fixed_tree else move for move in moves))

    return Sampling(choice.placement, targets, lambda target: kernel_of_size(target.z.shape[1]))


def handed_to(kernel: Kernel, target: Target, run: Run) -> Run:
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
    datasets: Sequence[Scored],
    prior: Prior,
    space: TreeSpace = PARTITIONS,
    precision: str = "float64",
    *,
    incremental: bool,
) -> list[Target]:
    """Make the targets. Shorter data sets get empty rows, so that all of one width share a program."""
    lengths: dict[int, int] = {}
    for z in (dataset.z for dataset in datasets if isinstance(dataset, Dataset)):
        lengths[z.shape[1]] = max(lengths.get(z.shape[1], 0), len(z))
    targets = []
    for dataset in datasets:
        if isinstance(dataset, PairScores):
            # No tree scores more than each pair's greatest coefficient.
            is_small = dataset.coefficients.max(-1).sum() < _FLOAT32_MOST_SCORE
            its_type = np.float32 if precision == "float32" and is_small else np.float64
            targets.append(pairwise_target(dataset, prior, space, incremental=incremental, dtype=its_type))
            continue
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
