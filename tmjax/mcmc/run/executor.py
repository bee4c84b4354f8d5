"""What the runner asks of whatever runs its chunks: a CPU's threads, or devices in lockstep."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Int, UInt32

from tmjax.mcmc.output.draws import Draws
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.state import Chain, Info


class Work(NamedTuple):
    """Chains to advance by the same number of draws.

    Attributes:
        lengths: the draws of each chunk. It is asked for the next only when that is about to begin.
        wants_draws: if not, none is copied to the host.
        receive: called for each chunk with its length, its draws if wanted, its totals by chain, and a
            function that fetches the chains as they were after it.
        finished: called with the number of draws just made, as often as suits a progress bar.
    """

    datasets: Int[np.ndarray, " chains"]
    seeds: UInt32[np.ndarray, "chains 2"]
    chains: Sequence[Chain]
    lengths: Iterator[int]
    thin: int
    wants_draws: bool
    receive: Callable[[int, Draws | None, Info, Callable[[], list[Chain]]], None]
    finished: Callable[[int], None]


class Executor(Protocol):
    width: int  # how many chains run at once
    hosts: Hosts

    def run(self, work: Work) -> None:
        """Run all the chunks, and hand each to `work.receive`."""
        ...


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def unstack(stacked: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(stacked)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def jitted(function: Callable[..., Any], options: dict[str, Any], static: int | None = None) -> Any:
    """Keep one `jax.jit` for each choice of compiler options, so that its programs are reused."""
    return _jitted(function, frozenset(options.items()), static)


@cache
def _jitted(function: Callable[..., Any], options: frozenset, static: int | None) -> Any:
    return jax.jit(function, static_argnums=static, compiler_options=dict(options))
