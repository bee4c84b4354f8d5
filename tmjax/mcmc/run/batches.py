"""Sort targets into batches that share one compiled program."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from tmjax.base.wording import listing
from tmjax.errors import InputError
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.run.outcome import RunState, move_names
from tmjax.mcmc.target import Target


class Batch(NamedTuple):
    """Targets of one shape and precision, with their positions among all the targets."""

    kernel: Kernel
    targets: list[Target]
    states: list[RunState]
    positions: list[int]


def batches_of(
    kernel: Kernel | Callable[[Target], Kernel], targets: Sequence[Target], states: Sequence[RunState]
) -> list[Batch]:
    """Group the targets in the order in which they come. New runs are kept apart from continued ones."""
    groups: dict[Any, list[int]] = {}
    for position, (target, state) in enumerate(zip(targets, states, strict=True)):
        kind = jax.tree.structure(target), target.z.shape, target.z.dtype, state.chains is None
        groups.setdefault(kind, []).append(position)
    batches = []
    for positions in groups.values():
        members, their_states = [targets[p] for p in positions], [states[p] for p in positions]
        its_kernel = kernel(members[0]) if callable(kernel) else kernel
        _check_kernel(its_kernel, their_states)
        batches.append(Batch(its_kernel, shortened(members), their_states, positions))
    return batches


def _check_kernel(kernel: Any, states: Sequence[RunState]) -> None:
    if not isinstance(kernel, Kernel):
        raise InputError(f"sample needs a Kernel, such as auto_kernel(variables), and not {kernel!r}.")
    names = move_names(kernel)
    for state in states:
        if state.chains is not None and state.moves != names:
            raise InputError(
                f"The run that state= came from had the moves {listing(state.moves)}, and this kernel has "
                f"{listing(names)}. Give that run's kernel."
            )


def shortened(targets: Sequence[Target]) -> list[Target]:
    """Drop the rows that no target needs, which are most of a censored series."""
    needed = max(target.engine.rows_needed() for target in targets)
    # Rounded up, so that the next batch of similar data sets is likely to share the program.
    step = 2 ** max(0, needed.bit_length() - 4)
    rows = step * -(-needed // step)
    return [target._replace(engine=target.engine.shortened(rows)) for target in targets]
