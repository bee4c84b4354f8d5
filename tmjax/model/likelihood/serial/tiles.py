"""Lay a data set out in tiles that fit a processor's first cache. Runs once, on the host."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from tmjax.model.likelihood.observations import ABSENT, Observations, distinct_rows

_WIDEST = 136
_LANES = 8


class Terms(NamedTuple):
    """The sets of variables whose polynomials are multiplied out: one a row, or one an occurrence time."""

    tiles: Int[Array, ""]
    active: Int[Array, "tiles D width"]
    largest: Int[Array, " tiles"]  # the most variables in any set of the tile
    weight: Float[Array, "tiles width"]
    row: Int[Array, "tiles width"] | None  # Stephenson–Tawn only; otherwise set and row share a place


class Tiles(NamedTuple):
    """Shapes depend on the shape of the data alone; `tiles` says how many are in use."""

    tiles: Int[Array, ""]
    y: Float[Array, "tiles D width"]  # log z less the row's smallest
    active: Float[Array, "tiles D width"]
    log_sigma: Float[Array, "tiles width"]  # -log of the row's smallest z
    weight: Float[Array, "tiles width"]  # how many rows this one stands for
    actives: Float[Array, "tiles width"]  # its active variables
    factors: Float[Array, "tiles width"]  # its factors of α0·V
    offset: Float[Array, "tiles width"]  # centres the powers of V in the floating-point range
    y_sum: Float[Array, " D"]
    total_count: Float[Array, ""]
    total_factors: Float[Array, ""]
    constant: Float[Array, ""]
    terms: Terms


def in_range(rows: Observations, dtype: type) -> bool:
    """Whether the polynomials of every tree stay within `dtype` without rescaling."""
    present = np.asarray(rows.present)
    # Leaves room for the factors 1 - α, which the bounds omit.
    room = 0.88 * math.log(np.finfo(dtype).max)
    log_sigma = -np.where(present, rows.log_z, np.inf).min(0)[present.any(0)]
    if math.lgamma(len(present) + 1) > room or np.any(np.abs(log_sigma) > room / 8):
        return False
    low, high = _log_range(log_sigma, np.asarray(rows.active).sum(0)[present.any(0)], len(present))
    return rows.groups is not None or bool(np.all(high - low < 2 * room))


def _log_range(log_sigma: np.ndarray, count: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on a row's polynomial, from σ ≤ V ≤ Dσ."""
    steps = np.arange(1, size)[:, None]
    high = np.where(steps < count, np.log(size * np.exp(log_sigma) + steps), 0).sum(0)
    return np.maximum(count - 1, 0) * np.minimum(log_sigma, 0), high


def lay_out(rows: Observations, dtype: type) -> Tiles:
    log_z, present, active = (np.asarray(values).T for values in rows[:3])
    length, size = log_z.shape
    capacity = -(-length // _WIDEST)
    width = _LANES * -(-length // (capacity * _LANES))

    kept, weight = distinct_rows(present, active)
    used = -(-len(kept) // width)
    # Padding repeats a real row at no weight, which keeps a complete tile complete.
    weight = np.pad(weight, (0, capacity * width - len(kept)))
    kept = np.pad(kept, (0, capacity * width - len(kept)), "edge")
    log_z, present, active = log_z[kept], present[kept], active[kept]

    def tiled(values: np.ndarray, kind: type = dtype) -> Array:
        return _tiled(values, width, kind)

    lowest = np.where(present, log_z, np.inf).min(1)
    y = np.where(present, log_z - lowest[:, None], ABSENT)
    counted = active * weight[:, None]
    if rows.groups is None:
        factors = counted.max(1)
        low, high = _log_range(-lowest, active.sum(1), size)
        log_offset = -(low + high) / 2
        largest = tiled(active.sum(1), np.int32).max(1)
        terms = Terms(np.int32(used), tiled(active, np.int32), largest, tiled(weight), None)  # type: ignore[arg-type]
    else:
        members = (np.asarray(rows.groups).T[kept, None] == np.arange(size)[:, None]) & (counted > 0)[:, None]
        factors, log_offset = members.any(2).sum(1), np.zeros(len(kept))
        terms = _coincidences(members, dtype)
    constant = -(counted * log_z).sum() - weight @ log_offset
    scalars = ((counted * y).sum(0), counted.sum(), factors.sum(), constant)
    per_row = (y, counted, -lowest, weight, counted.sum(1), factors, np.exp(log_offset))
    return Tiles(np.int32(used), *map(tiled, per_row), *(np.asarray(x, dtype) for x in scalars), terms)  # type: ignore


def _tiled(values: np.ndarray, width: int, dtype: type) -> Array:
    blocks = values.reshape(-1, width, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(blocks, 1, -1), dtype)  # type: ignore[return-value]


def _coincidences(members: np.ndarray, dtype: type) -> Terms:
    """The groups of two or more simultaneous maxima; a lone maximum's polynomial is 1."""
    length, size, _ = members.shape
    width = 64
    row, leader = np.nonzero(members.sum(2) > 1)
    active = members[row, leader]
    order = np.lexsort((*active.T, np.ceil(np.log2(active.sum(1)))))
    padding = width * max(1, -(-length * (size // 2) // width)) - len(row)
    active = np.pad(active[order], ((0, padding), (0, 0)))
    return Terms(
        np.int32(-(-len(row) // width)),  # type: ignore[arg-type]
        _tiled(active, width, np.int8),
        _tiled(active.sum(1), width, np.int32).max(1),
        _tiled(active.max(1), width, dtype),
        _tiled(np.pad(row[order], (0, padding)), width, np.int32),
    )
