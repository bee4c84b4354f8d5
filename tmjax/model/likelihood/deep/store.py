"""The data and the working memory of the serial engine for trees of any depth."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood.deep.algebras import tilt
from tmjax.model.likelihood.deep.sets import Sets
from tmjax.model.likelihood.engine import Cache
from tmjax.model.likelihood.observations import ABSENT
from tmjax.model.likelihood.serial.store import TERMS_AT_ONCE, table_width
from tmjax.model.likelihood.serial.tiles import tile_shape, tiled_rows
from tmjax.model.loops import get, put

# One pass of a lift over a tile takes this many terms.
LIFTED_AT_ONCE = 8


class SetTiles(NamedTuple):
    """`Sets` in tiles that fit a processor's first caches.

    Attributes:
        used: how many tiles hold a set.
        log_v: log V of each variable, which is -log z.
        member: 1 for the variables of each set.
        log_share, weight, exponent_weight: as in `Sets`.
        constant: the part of the log-likelihood that no tree changes.
    """

    used: Int[Array, ""]
    log_v: Float[Array, "tiles D width"]
    member: Float[Array, "tiles D width"]
    log_share: Float[Array, "tiles width"]
    weight: Float[Array, "tiles width"]
    exponent_weight: Float[Array, "tiles width"]
    constant: Float[Array, ""]


def in_tiles(sets: Sets) -> SetTiles:
    (size, length), dtype = sets.log_z.shape, sets.log_z.dtype
    capacity, width = tile_shape(length)

    def tiled(values: Any, mode: Any = "edge") -> Any:
        spare = [(0, capacity * width - length)] + [(0, 0)] * (values.ndim - 1)
        return tiled_rows(np.pad(values.T, spare, mode), width, dtype.type)

    of_members = np.where(sets.member, math.log(tilt(size)) - sets.log_z, 0).sum(0, dtype=float)
    host: Any = np.asarray
    return SetTiles(
        used=host(-(-np.count_nonzero(sets.weight) // width), np.int32),
        log_v=tiled(np.where(sets.present, -sets.log_z, -ABSENT)),
        member=tiled(sets.member),
        log_share=tiled(sets.log_share),
        weight=tiled(sets.weight, "constant"),
        exponent_weight=tiled(sets.exponent_weight, "constant"),
        constant=host(of_members @ sets.weight + sets.constant.sum(), dtype),
    )


class Summary(NamedTuple):
    """What a node hands to its parent besides its polynomial, for each set of a tile.

    Attributes:
        log_v: the node's log V.
        members: how many of the set's variables are under it.
        normaliser: 1 over the sum of the polynomial's coefficients.
        log_scale: the log of the factor that the normalised polynomial leaves out.
    """

    log_v: Float[Array, " width"]
    members: Float[Array, " width"]
    normaliser: Float[Array, " width"]
    log_scale: Float[Array, " width"]


class NodeStore(NamedTuple):
    """The working memory, with two places for each node.

    A proposal writes to the spare place, so a rejection has nothing to undo.

    Attributes:
        polynomial: the node's coefficients as its parent takes them, from the first power on.
        summary: its `Summary`, as one array that is written last.
        largest: the most variables of any set of the tile that are under it, and at least 1.
        table: e[m, j] of the node in hand, tilted, in row m with j counted from 1.
        weights: the w of that node's children, before they are divided by their sum.
        product, factor: two polynomials of a tile.
    """

    polynomial: Float[Array, "places tiles D width"]
    summary: Float[Array, "places tiles 4 width"]
    largest: Int[Array, "places tiles"]
    table: Float[Array, "rows powers"]
    weights: Float[Array, "D width"]
    product: Float[Array, "terms width"]
    factor: Float[Array, "terms width"]

    def summary_at(self, place: Int[Array, ""], tile: Int[Array, ""]) -> Summary:
        return Summary(*(get(self.summary, place, tile, part) for part in range(len(Summary._fields))))

    def with_summary(self, summary: Summary, place: Int[Array, ""], tile: Int[Array, ""]) -> "NodeStore":
        # WORKAROUND(jax<=0.12): XLA would copy the parts if they were separate arrays, and would not
        # vectorise stacking them. So they are written one by one into one array, first the part that is ready
        # last.
        stored = self.summary
        for part in reversed(range(len(summary))):
            stored = put(stored, summary[part], place, tile, part)
        return self._replace(summary=stored)


class StoredNodes(NamedTuple):
    """A tree, its nodes' places in the store, and its log-likelihood. An accepted move keeps it.

    Every array is indexed by column. A node is filed under the column that follows its first boundary, since
    no change elsewhere in the tree alters that column.

    Attributes:
        before, height: the column before this one in the order, and the height between the two.
        size, parent_alpha: the size of the column's node and its parent's α. The size is 0 if it has no node.
        side: which of the two places holds that node.
    """

    before: Int[Array, " D"]
    height: Float[Array, " D"]
    size: Int[Array, " D"]
    parent_alpha: Float[Array, " D"]
    side: Bool[Array, " D"]
    log_likelihood: Float[Array, ""]


def empty_node_cache(data: SetTiles) -> Cache:
    """Return a cache with no nodes, so that all those of the first tree are computed."""
    (tiles, variables, width), dtype = data.log_v.shape, data.log_v.dtype
    polynomial = jnp.zeros((variables + TERMS_AT_ONCE + LIFTED_AT_ONCE, width), dtype)
    store = NodeStore(
        polynomial=jnp.zeros((2 * variables, tiles, variables, width), dtype),
        summary=jnp.zeros((2 * variables, tiles, len(Summary._fields), width), dtype),
        largest=jnp.zeros((2 * variables, tiles), jnp.int32),
        table=jnp.zeros((variables + LIFTED_AT_ONCE, table_width(variables)), dtype),
        weights=jnp.zeros((variables, width), dtype),
        product=polynomial,
        factor=polynomial,
    )
    whole, real = jnp.zeros(variables, jnp.int32), jnp.zeros(variables, dtype)
    return Cache(store, StoredNodes(whole, real, whole, real, whole > 0, jnp.zeros((), dtype)))
