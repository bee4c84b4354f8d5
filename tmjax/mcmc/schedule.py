"""Which move has its turn when."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.mcmc.move import Move, Propose


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Schedule:
    """The moves in the order once, each cluster, random.

    Attributes:
        once, each_cluster: how many of the moves have that schedule.
        weights: of the random moves; 0 for the others.
        picks: how many random moves an iteration tries.
        turns: in lockstep, the move of each turn. Without it every chain draws its own.
    """

    proposals: tuple[Propose, ...] = field(metadata={"static": True})
    once: int = field(metadata={"static": True})
    each_cluster: int = field(metadata={"static": True})
    weights: Float[Array | np.ndarray, " moves"]
    picks: Int[Array | np.integer, ""]
    turns: Int[Array | np.ndarray, " turns"] | None

    def is_for_clusters(self, move: Int[Array, ""]) -> Bool[Array, ""]:
        return (move >= self.once) & (move < self.once + self.each_cluster)


def make_schedule(moves: Sequence[Move], lockstep: bool) -> Schedule:
    kinds = [move.schedule for move in moves]
    weights = np.array([move.weight * (move.schedule == "random") for move in moves], np.float32)
    return Schedule(
        proposals=tuple(_hashable(move.propose) for move in moves),
        once=kinds.count("once"),
        each_cluster=kinds.count("each_cluster"),
        weights=weights,
        picks=np.int32(max(1, round(float(weights.sum()))) if weights.any() else 0),
        turns=_fixed_turns(moves) if lockstep else None,
    )


def _fixed_turns(moves: Sequence[Move]) -> Int[np.ndarray, " turns"]:
    """Each move as often as its weight, rounded up, and spread evenly over the iteration."""
    repeats = [1 if move.schedule == "once" else math.ceil(move.weight) for move in moves]
    times = [((turn + 0.5) / count, move) for move, count in enumerate(repeats) for turn in range(count)]
    return np.array([move for _, move in sorted(times)], np.int32)


class _ByIdentity:
    """Lets a callable that cannot be hashed be part of a compiled program's key."""

    def __init__(self, propose: Propose) -> None:
        self.propose, self.__name__ = propose, type(propose).__name__

    def __call__(self, *arguments: Any) -> Any:
        return self.propose(*arguments)

    def __hash__(self) -> int:
        return id(self.propose)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.propose is self.propose


def _hashable(propose: Propose) -> Propose:
    try:
        hash(propose)
    except TypeError:
        return _ByIdentity(propose)
    return propose
