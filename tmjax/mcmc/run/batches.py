"""Sort targets into batches that share one compiled program."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tmjax.base.wording import listing
from tmjax.errors import InputError
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.run.outcome import RunState, weighted_moves
from tmjax.mcmc.space import TreeSpace
from tmjax.mcmc.target import Target


class Batch(NamedTuple):
    """Targets of one shape, precision and kernel, with their positions among all the targets."""

    kernel: Kernel
    targets: list[Target]
    positions: list[int]


def batches_of(
    kernel: Kernel | Callable[[Target], Kernel], targets: Sequence[Target], states: Sequence[RunState]
) -> list[Batch]:
    """Group the targets in the order in which they come. New runs are kept apart from continued ones."""
    groups: dict[Any, Batch] = {}
    for position, (target, state) in enumerate(zip(targets, states, strict=True)):
        its_kernel = kernel(target) if callable(kernel) else kernel
        _check_kernel(its_kernel, state)
        _check_start(its_kernel, target, state)
        program = jax.tree.structure((its_kernel, target)), target.z.shape, target.z.dtype
        settings = tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(its_kernel))
        stage = state.chains is None, state.start is None
        batch = groups.setdefault((program, settings, stage), Batch(its_kernel, [], []))
        batch.targets.append(target)
        batch.positions.append(position)
    return [batch._replace(targets=shortened(batch.targets)) for batch in groups.values()]


def _check_kernel(kernel: Any, state: RunState) -> None:
    if not isinstance(kernel, Kernel):
        raise InputError(f"sample needs a Kernel, such as auto_kernel(variables), and not {kernel!r}.")
    if state.moves and state.moves != weighted_moves(kernel):
        moves = listing(f"{name} (weight {weight:.3g})" for name, weight in state.moves)
        raise InputError(f"The run that state= came from had other moves: {moves}. Give that run's kernel.")


def _check_start(kernel: Kernel, target: Target, state: RunState) -> None:
    """Refuse to start from random trees that no move can change, since those chains could never agree."""
    space = target.space
    if state.start is not None or not state.plan.preset.dispersed_starts or not isinstance(space, TreeSpace):
        return
    fixed = space.default_moves(target.z.shape[1], fixed_tree=True, lockstep=False)
    keep_the_tree = [move.propose for move in fixed if move.weight]
    if any(move.weight == 0 for move in kernel.moves) and all(
        move.propose in keep_the_tree for move in kernel.moves if move.weight
    ):
        raise InputError(
            "No move of this kernel changes the tree. Give the tree to keep as start=, or leave out "
            "fixed_tree=True."
        )


def shortened(targets: Sequence[Target]) -> list[Target]:
    """Drop the rows that no target needs, which are most of a censored series."""
    needed = max(target.engine.rows_needed() for target in targets)
    # Rounded up, so that the next batch of similar data sets is likely to share the program.
    step = 2 ** max(0, needed.bit_length() - 4)
    rows = step * -(-needed // step)
    return [target._replace(engine=target.engine.shortened(rows)) for target in targets]
