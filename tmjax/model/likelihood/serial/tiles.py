"""Lay a data set out in tiles of rows that fit a processor's first cache. This runs once, on the host."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood.observations import ABSENT, Observations, distinct_rows

_WIDEST = 136
_LANES = 8
_COINCIDENCES_IN_A_TILE = 64


class ActiveSets(NamedTuple):
    """The sets A of variables to differentiate by.

    Each row has one set. Under Stephenson–Tawn it has one for each time at which several maxima occurred.

    Attributes:
        used: how many tiles hold a set.
        member: 1 for the variables of each set.
        largest: the most variables in any set of the tile.
        weight: how many rows the set stands for.
        row: the index of the set's row. It is None if every row has one set, at the row's own index.
        share_of_block: 1 / n for a set whose block has n rows. None unless Stephenson–Tawn is corrected.
    """

    used: Int[Array, ""]
    member: Int[Array, "tiles D width"]
    largest: Int[Array, " tiles"]
    weight: Float[Array, "tiles width"]
    row: Int[Array, "tiles width"] | None
    share_of_block: Float[Array, "tiles width"] | None = None


class Tiles(NamedTuple):
    """The parts of the computation that depend on the data alone. Data of one shape give arrays of one shape.

    Attributes:
        used: how many tiles hold a row.
        excess: y, which is log z less the smallest of its row.
        log_sigma: log σ, where σ is 1 over the row's smallest z.
        weight: how many rows this one stands for; 0 for padding. The counts and sums below include it.
        active: 1 for a value to differentiate by.
        active_in_row: n, the number of active values in the row.
        sets_in_row: g, the row's number of sets. Each brings a factor α0·V.
        centring: a factor of the row's polynomial that centres it in the floating-point range.
        excess_sum: the sum of y over each variable's active values.
        active_total, sets_total: n and g summed over the rows.
        constant: the part of the log-likelihood that no tree changes. It also undoes `centring`.
    """

    used: Int[Array, ""]
    excess: Float[Array, "tiles D width"]
    log_sigma: Float[Array, "tiles width"]
    weight: Float[Array, "tiles width"]
    active: Float[Array, "tiles D width"]
    active_in_row: Float[Array, "tiles width"]
    sets_in_row: Float[Array, "tiles width"]
    centring: Float[Array, "tiles width"]
    excess_sum: Float[Array, " D"]
    active_total: Float[Array, ""]
    sets_total: Float[Array, ""]
    constant: Float[Array, ""]
    sets: ActiveSets


def in_range(rows: Observations, dtype: type) -> bool:
    """Return whether the polynomials of every tree stay within `dtype` without rescaling."""
    present = np.asarray(rows.present)
    # The limit leaves room for the factors 1 - α, which the bounds omit.
    log_limit = 0.88 * math.log(np.finfo(dtype).max)
    log_sigma = -np.where(present, rows.log_z, np.inf).min(0)[present.any(0)]
    if math.lgamma(len(present) + 1) > log_limit or np.any(np.abs(log_sigma) > log_limit / 8):
        return False
    low, high = _log_range(log_sigma, np.asarray(rows.active).sum(0)[present.any(0)], len(present))
    if rows.log_block_size is not None:
        log_sigma = log_sigma - np.asarray(rows.log_block_size)[present.any(0)]
        low, high = _log_range(log_sigma, _largest_groups(rows)[present.any(0)], len(present))
        return bool(np.all(np.maximum(high, -low) < log_limit))
    return rows.groups is not None or bool(np.all(high - low < 2 * log_limit))


def _largest_groups(rows: Observations) -> Int[np.ndarray, " N"]:
    groups, present = np.asarray(rows.groups), np.asarray(rows.present)
    return np.max([((groups == group) & present).sum(0) for group in range(len(groups))], axis=0)


def _log_range(
    log_sigma: Float[np.ndarray, " N"], active_in_row: Int[np.ndarray, " N"], size: int
) -> tuple[Float[np.ndarray, " N"], Float[np.ndarray, " N"]]:
    """Return a lower and an upper bound on the log of each row's polynomial, from σ ≤ V ≤ Dσ."""
    steps = np.arange(1, size)[:, None]
    high = np.where(steps < active_in_row, np.log(size * np.exp(log_sigma) + steps), 0).sum(0)
    return np.maximum(active_in_row - 1, 0) * np.minimum(log_sigma, 0), high


def tile_shape(length: int) -> tuple[int, int]:
    """Return the number of tiles that `length` rows need, and the tiles' width."""
    capacity = -(-length // _WIDEST)
    return capacity, _LANES * -(-length // (capacity * _LANES))


def make_tiles(rows: Observations, dtype: type) -> Tiles:
    """Lay the data out in tiles. They must have passed `in_range`."""
    log_z, present, active = (np.asarray(values).T for values in (rows.log_z, rows.present, rows.active))
    length, size = log_z.shape
    capacity, width = tile_shape(length)

    kept, weight = distinct_rows(present, active)
    used: Any = np.int32(-(-len(kept) // width))
    # Padding repeats a real row at no weight, which keeps a complete tile complete.
    weight = np.pad(weight, (0, capacity * width - len(kept)))
    kept = np.pad(kept, (0, capacity * width - len(kept)), "edge")
    log_z, present, active = log_z[kept], present[kept], active[kept]

    def tiled(values: np.ndarray, kind: type = dtype) -> Any:
        return tiled_rows(values, width, kind)

    def whole(values: np.ndarray) -> Any:
        return np.asarray(values, dtype)

    lowest = np.where(present, log_z, np.inf).min(1)
    excess = np.where(present, log_z - lowest[:, None], ABSENT)
    counted = active * weight[:, None]
    if rows.groups is None:
        low, high = _log_range(-lowest, active.sum(1), size)
        sets_in_row, log_centring = counted.max(1), -(low + high) / 2
        largest = tiled(active.sum(1), np.int32).max(1)
        member = tiled(active, np.int32)
        sets = ActiveSets(used=used, member=member, largest=largest, weight=tiled(weight), row=None)
    else:
        members = (np.asarray(rows.groups).T[kept, None] == np.arange(size)[:, None]) & (counted > 0)[:, None]
        sets_in_row, log_centring = members.any(2).sum(1), np.zeros(len(kept))
        sets = _coincidences(members, dtype)
    constant = -(counted * log_z).sum() - weight @ log_centring
    if rows.log_block_size is not None:
        constant += weight @ np.asarray(rows.log_placings)[kept]
        share = np.exp(-np.asarray(rows.log_block_size))[kept][np.asarray(sets.row)]
        sets = sets._replace(share_of_block=whole(share))
    return Tiles(
        used=used,
        excess=tiled(excess),
        log_sigma=tiled(-lowest),
        weight=tiled(weight),
        active=tiled(counted),
        active_in_row=tiled(counted.sum(1)),
        sets_in_row=tiled(sets_in_row),
        centring=tiled(np.exp(log_centring)),
        excess_sum=whole((counted * excess).sum(0)),
        active_total=whole(counted.sum()),
        sets_total=whole(sets_in_row.sum()),
        constant=whole(constant),
        sets=sets,
    )


def tiled_rows(values: np.ndarray, width: int, dtype: type) -> Any:
    """Cut the first axis into tiles of `width` rows, and move the rows within a tile to the last axis."""
    blocks = values.reshape(-1, width, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(blocks, 1, -1), dtype)


def _coincidences(members: Bool[np.ndarray, "N group D"], dtype: type) -> ActiveSets:
    """Return the sets of two or more simultaneous maxima. A lone maximum needs none: its polynomial is 1."""
    length, size, _ = members.shape
    width = _COINCIDENCES_IN_A_TILE
    row, group = np.nonzero(members.sum(2) > 1)
    member = members[row, group]
    # A tile takes as long as its largest set, so like sizes go together.
    order = np.lexsort((*member.T, np.ceil(np.log2(member.sum(1)))))
    most_sets = length * (size // 2)
    padding = width * max(1, -(-most_sets // width)) - len(row)
    member = np.pad(member[order], ((0, padding), (0, 0)))
    return ActiveSets(
        used=np.int32(-(-len(row) // width)),  # type: ignore[arg-type]
        member=tiled_rows(member, width, np.int8),
        largest=tiled_rows(member.sum(1), width, np.int32).max(1),
        weight=tiled_rows(member.max(1), width, dtype),
        row=tiled_rows(np.pad(row[order], (0, padding)), width, np.int32),
    )
