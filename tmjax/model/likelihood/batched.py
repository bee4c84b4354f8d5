"""The batched engine, for many chains in lockstep: the same arithmetic for every tree, in few kernels.

`lay_out_tree` computes what depends on the tree alone. It sorts the variables by cluster, and a position is
an index in that order. One pass over the data then sums each cluster, and a second makes the polynomials'
terms and multiplies them out. likelihood/README.md derives the scaling that holds every number in range.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, UInt8

from tmjax.model.likelihood import platforms
from tmjax.model.likelihood.fastmath import horner
from tmjax.model.likelihood.observations import ABSENT, Observations
from tmjax.model.loops import take

# Scaled numbers span up to about e^±1.6D. That fits float64 for every D that tmjax takes.
_MOST_FLOAT32_VARIABLES = 32


class Rows(NamedTuple):
    """The parts of the computation that depend on the data alone."""

    log_z: Float[Array, "D N"]  # huge where missing
    active: Bool[Array, "D N"]
    groups: UInt8[Array, "D N"] | None  # the group of simultaneous maxima; D where missing
    lowest: Float[Array, " N"]  # the row's smallest log z
    informative: Bool[Array, " N"]  # whether any of its variables is active
    log_block_size: Float[Array, " N"] | None  # as in `Observations`
    log_placings: Float[Array, " N"] | None


def holds(size: int, dtype: DTypeLike) -> bool:
    """Return whether this engine's numbers stay within `dtype`. That does not depend on the data."""
    return dtype == jnp.float64 or (dtype == jnp.float32 and size <= _MOST_FLOAT32_VARIABLES)


def prepare_rows(observations: Observations) -> Rows:
    """Compute what no tree changes. This works on NumPy arrays too, without compiling."""
    log_z, present, active, groups, log_block_size, log_placings = observations
    xp = log_z.__array_namespace__()
    log_z = xp.where(present, log_z, ABSENT)
    groups = None if groups is None else xp.where(active, groups, len(log_z)).astype(xp.uint8)
    # Unlike an array's own reduction, `reduce` fuses with its neighbours and needs none of a CPU's libraries.
    lowest, informative = reduce(xp.minimum, log_z), reduce(xp.logical_or, active)
    return Rows(log_z, active, groups, lowest, informative, log_block_size, log_placings)


def batched_log_likelihood(
    rows: Rows, labels: Int[Array, " D"], alpha0: Float[Array, ""], alpha: Float[Array, " K"]
) -> Float[Array, " N"]:
    """Return log ∂_A G of each row for its active variables A, or with groups the Stephenson–Tawn form."""
    layout = lay_out_tree(labels, alpha0, alpha)
    clusters = _sum_clusters(rows.log_z, rows.active, rows.lowest, layout, alpha0)
    j = (layout.last + 1 - jnp.arange(len(labels), dtype=jnp.int32))[:, None]
    log_parts = platforms.not_unrolled(clusters.log_part)
    parts = platforms.stored_on_cpu(jnp.where(j == 1, platforms.quick_exp(log_parts), 0))
    log_total = jnp.log(reduce(jnp.add, parts))
    log_v = alpha0 * log_total - rows.lowest
    log_r = log_v + layout.log_root_scaling

    if rows.groups is None:
        # Powers of r above 1 move from the root to the clusters. At α0 = 1 all its powers move, since the
        # root's factor is then a single power of r.
        tilted = (log_r > 0) | (alpha0 == 1)
        log_tilt = jnp.where(tilted, log_r, 0)
        log_weight = clusters.log_part + (log_tilt - log_total)
        terms, log_scale = _cluster_terms(layout, log_weight, clusters.degree.astype(jnp.int32), j)
        log_sum = _log_contraction(terms, _root_values(layout.root_table, log_r, tilted))
        log_sum = jnp.where(rows.informative, log_sum + log_r - log_tilt, 0)
    else:
        groups = take(rows.groups, layout.variable).astype(jnp.int16)
        log_weight, root = clusters.log_part - log_total, layout.root_table[:, :1]
        if rows.log_block_size is not None:
            # Each group is one of the block's n rows, so it has the full likelihood's root at r / n.
            log_row_r = log_r - rows.log_block_size
            tilted = (log_row_r > 0) | (alpha0 == 1)
            log_tilt = jnp.where(tilted, log_row_r, 0)
            root = _root_values(layout.root_table, log_row_r, tilted)
            log_weight, log_r = log_weight + log_tilt, log_r - log_tilt
        terms, log_scale = _simultaneous_terms(layout, log_weight, groups)
        log_sum = _log_contraction(terms, root)
        if rows.log_placings is not None:
            log_sum += rows.log_placings
        log_sum += platforms.sum_over_variables(jnp.where(terms.closes_group, log_r, 0))  # type: ignore[arg-type]
    by_row = platforms.not_unrolled(clusters.log_lead) + log_scale + log_sum - jnp.exp(log_v)
    # WORKAROUND(jax<=0.12): if XLA fused the last kernel into the caller's sum, it would again give each
    # thread several rows.
    return platforms.stored_on_accelerator(by_row)


class Layout(NamedTuple):
    """A tree with its variables sorted, so that the members of a cluster have neighbouring positions.

    The tables hold f[d, j] = c[d, j](a) / (aʲ·κ^(d-j)), for d and j from 1. The unit κ of a node with n
    variables is max(1, n/e), about (n!)^(1/n), and keeps its coefficients within e^±n.

    Attributes:
        variable: the column at each position.
        first, last: the first and last positions of this position's cluster.
        rate: 1 / (α0·α_k).
        log_lead: log(κ_k / (α0·α_k)), a factor of the density for each active variable.
        log_scaling: log(α_k·κ_0 / κ_k), which turns w_k into the argument of the cluster's polynomial.
        log_complement: log(1 - α_k), which is about log f[d, 1].
        log_root_scaling: log(α0 / κ_0), which turns V into the argument of the root's polynomials.
        cluster_table: the clusters' tables, flattened. Row s + d - 1 is row d of the cluster that starts at
            position s.
    """

    variable: Int[Array, " D"]
    first: Int[Array, " D"]
    last: Int[Array, " D"]
    alpha: Float[Array, " D"]
    rate: Float[Array, " D"]
    log_lead: Float[Array, " D"]
    log_scaling: Float[Array, " D"]
    log_complement: Float[Array, " D"]
    log_root_scaling: Float[Array, ""]
    root_table: Float[Array, "D D"]
    cluster_table: Float[Array, " D*D"]


def lay_out_tree(labels: Int[Array, " D"], alpha0: Float[Array, ""], alpha: Float[Array, " K"]) -> Layout:
    """Compute what depends on the tree alone. It sorts by counting, which fuses as a sort would not."""
    size, dtype = labels.shape[0], alpha.dtype
    index = jnp.arange(size, dtype=jnp.int32)
    key = labels.astype(jnp.int32) * size + index
    position = (key < key[:, None]).sum(1, dtype=jnp.int32)
    variable = jnp.where(position == index[:, None], index, 0).sum(1, dtype=jnp.int32)
    label = take(labels, variable)
    first = (labels < label[:, None]).sum(1, dtype=jnp.int32)
    members = (labels == label[:, None]).sum(1, dtype=jnp.int32)
    # The α of a variable on its own has no effect, and 1 adds the least rounding.
    own_alpha = jnp.where(members > 1, take(alpha, label), 1)
    root_unit, unit = max(1.0, size / math.e), jnp.maximum(1, members.astype(dtype) / math.e)

    def root_and_clusters(root: Array | float, by_position: Array) -> Float[Array, "D 2"]:
        return jnp.stack([jnp.broadcast_to(root, size), by_position], axis=1, dtype=dtype)

    tables = _coefficients(
        d=root_and_clusters(index, index - first),
        a=root_and_clusters(alpha0, own_alpha),
        unit=root_and_clusters(root_unit, unit),
    )
    rate = 1 / (alpha0 * own_alpha)
    layout = Layout(
        variable=variable,
        first=first,
        last=first + members - 1,
        alpha=own_alpha,
        rate=rate,
        log_lead=jnp.log(unit * rate),
        log_scaling=jnp.log(own_alpha * root_unit / unit),
        log_complement=jnp.log1p(-own_alpha),
        log_root_scaling=jnp.log(alpha0 / root_unit),
        root_table=tables[:, 0],
        cluster_table=tables[:, 1].reshape(-1),
    )
    return platforms.stored(layout)


def _coefficients(
    d: Float[Array, "D tables"], a: Float[Array, "D tables"], unit: Float[Array, "D tables"]
) -> Float[Array, "D tables D"]:
    """Return row d + 1 of a node's table at each position.

    A GPU would launch a kernel for each row of the recursion, so for small D it evaluates polynomials.
    """
    if len(d) > platforms.SPELT_OUT:
        return _by_recursion(d, a, unit)
    return lax.platform_dependent(d, a, unit, cpu=_by_recursion, default=_as_polynomials)


def _by_recursion(
    d: Float[Array, "D tables"], a: Float[Array, "D tables"], unit: Float[Array, "D tables"]
) -> Float[Array, "D tables D"]:
    """Make each row of the tables from the one before. A table starts afresh wherever d is 0."""
    j = jnp.arange(1, d.shape[0] + 1, dtype=d.dtype)
    d, a, unit = d[..., None], a[..., None], unit[..., None]
    # The weight is d - a·j, written so that nothing cancels when a is near 1.
    weights = ((d - j) + (1 - a) * j) / unit

    def next_row(row: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        restarts, weight = step
        row = jnp.where(restarts, j == 1, jnp.pad(row[:, :-1], ((0, 0), (1, 0))) + weight * row)
        return row, row

    return platforms.scan(next_row, jnp.zeros_like(weights[0]), (d == 0, weights))[1]


def _as_polynomials(
    d: Float[Array, "D tables"], a: Float[Array, "D tables"], unit: Float[Array, "D tables"]
) -> Float[Array, "D tables D"]:
    """Evaluate each entry as a polynomial in 1 - a, whose non-negative coefficients NumPy finds first."""
    size = len(d)
    j = np.arange(1, size + 1)
    by_power = np.zeros((size, size, size))  # by power of 1 - a, row and j
    by_power[0, 0, 0] = 1
    for row in range(1, size):
        before = by_power[:, row - 1]
        by_power[:, row] = np.pad(before[:, :-1], ((0, 0), (1, 0))) + (row - j) * before
        by_power[1:, row] += j * before[:-1]
    coefficients = [take(table.astype(a.dtype), d) for table in by_power[::-1]]
    powers_of_unit = platforms.not_unrolled(d[..., None] + (1 - j).astype(d.dtype))
    return horner(coefficients, 1 - a[..., None]) / unit[..., None] ** powers_of_unit


class _ClusterSums(NamedTuple):
    """The result of the first pass over the data. Each position has the values of its cluster."""

    log_part: Float[Array, "D N"]  # log V_k, with z taken relative to the row's smallest
    degree: UInt8[Array, "D N"]  # d_k
    log_lead: Float[Array, " N"]  # log L_A, with the clusters' units


class _SoFar(NamedTuple):
    """Running values over the current cluster's positions so far. `log_lead` runs over all clusters."""

    lowest: Float[Array, " N"]
    total: Float[Array, " N"]  # S_k relative to the largest x, so between 1 and D
    degree: UInt8[Array, " N"]
    log_lead: Float[Array, " N"]


def _sum_clusters(
    log_z: Float[Array, "D N"],
    active: Bool[Array, "D N"],
    row_lowest: Float[Array, " N"],
    layout: Layout,
    alpha0: Float[Array, ""],
) -> _ClusterSums:
    """Make the first pass over the data, for each cluster's V_k and d_k and for the factor L_A.

    It rescales as it goes, so that no α is small enough to overflow S_k or to cancel digits of L_A.
    """
    index, root_rate = jnp.arange(len(log_z)), 1 / alpha0

    def add_variable(before: _SoFar, position: tuple[Array, ...]) -> tuple[_SoFar, tuple[Array, Array]]:
        variable, opens, closes, alpha, rate, log_lead = position
        own, is_active = take(log_z, variable), take(active, variable).astype(jnp.uint8)
        lowest = jnp.where(opens, own, before.lowest)
        total, earlier = jnp.where(opens, 0, before.total), jnp.where(opens, 0, before.degree)

        # The sum is kept relative to the largest x. So either the new x or the sum so far is scaled down, by
        # the same factor in both cases.
        overtakes, log_shrinking = own < lowest, -jnp.abs(own - lowest) * rate
        shrinking = platforms.quick_exp(log_shrinking)
        total = jnp.where(overtakes, total * shrinking + 1, total + shrinking)
        shrunk = jnp.where(overtakes, earlier, is_active)
        lowest, degree, log_total = jnp.minimum(lowest, own), earlier + is_active, platforms.quick_log(total)

        gained = jnp.where(shrunk > 0, shrunk * log_shrinking, 0) - is_active * platforms.not_unrolled(own)
        gained += jnp.where(closes, degree * (log_lead - log_total), 0)
        log_part = alpha * log_total + (row_lowest - lowest) * root_rate
        after = _SoFar(lowest, total, degree, before.log_lead + gained)
        # WORKAROUND(jax<=0.12): the barrier makes a GPU write these two once, and not the several arrays that
        # they are made from.
        return after, lax.optimization_barrier((log_part, degree))

    zero = jnp.zeros_like(row_lowest)
    positions = (
        layout.variable,
        layout.first == index,
        layout.last == index,
        layout.alpha,
        layout.rate,
        layout.log_lead,
    )
    end, running = platforms.scan(add_variable, _SoFar(zero, zero, zero.astype(jnp.uint8), zero), positions)
    running, log_lead = platforms.stored((running, end.log_lead))
    log_part, degree = platforms.stored_on_cpu([take(values, layout.last) for values in running])
    return _ClusterSums(log_part, degree, log_lead)


# A scaled power is at most 1 / (1 - α) < e^40, unless its coefficient is 0.
_LARGEST_LOG_POWER = 40


class _Terms(NamedTuple):
    """The terms of the clusters' polynomials, one at each position, from the highest power to the first."""

    value: Float[Array, "D N"]
    closes: Bool[Array, "D N"]  # a polynomial ends here
    closes_group: Bool[Array, "D N"] | None = None  # a group of simultaneous maxima ends here


def _cluster_terms(
    layout: Layout, log_weight: Float[Array, "D N"], d: Int[Array, "D N"], j: Int[Array, " D #N"]
) -> tuple[_Terms, Float[Array, " N"]]:
    """Return the term f[d, j]·uʲ at each position, and the log of the scale taken out of each row.

    Each polynomial is divided by about the larger of its first and last terms. One with d = 0 is left out.
    """
    size = len(d)
    log_u = log_weight + layout.log_scaling[:, None]
    log_scale = jnp.maximum(layout.log_complement[:, None] + log_u, d * log_u)
    row = layout.first[:, None] + jnp.maximum(d - 1, 0)
    coefficient = platforms.stored_on_cpu(take(layout.cluster_table, row * size + j - 1))
    power = platforms.quick_exp(jnp.minimum(j * log_u - log_scale, _LARGEST_LOG_POWER))
    closes = (j == 1) & (d > 0)
    terms = _Terms(jnp.where(d > 0, coefficient * power, 0), closes)
    return terms, platforms.sum_over_variables(jnp.where(closes, log_scale, 0))


def _simultaneous_terms(
    layout: Layout, log_weight: Float[Array, "D N"], group: Int[Array, "D N"]
) -> tuple[_Terms, Float[Array, " N"]]:
    """Return the terms for Stephenson–Tawn, where a cluster has a polynomial in each group of maxima.

    The terms of each row come back sorted by group, then cluster. Missing values have the group D.
    """
    size, length = group.shape
    position = jnp.arange(size, dtype=jnp.int16)[:, None]
    key = platforms.stored(group * size + layout.first[:, None].astype(jnp.int16))

    def count(compare: Callable[[Array, Array], Array], keys: Int[Array, "D N"]) -> Int[Array, "D N"]:
        return platforms.sum_of_pairs(compare(keys[:, None], keys).astype(jnp.int16))

    # Sort by counting: find where each run of equal keys starts and stops, and each position's rank.
    start, stop, rank = platforms.stored(
        (
            count(jnp.less, key),
            count(jnp.less_equal, key),
            count(jnp.less, key.astype(jnp.int32) * size + position),
        )
    )
    terms, log_scale = _cluster_terms(
        layout, log_weight, jnp.where(group < size, stop - start, 0), stop - rank
    )
    order = platforms.stored(
        platforms.sum_of_pairs(jnp.where(rank[:, None] == position, position[:, None], 0))
    )
    value, marks = (
        take(values.reshape(-1), order.astype(jnp.int32) * length + jnp.arange(length, dtype=jnp.int32))
        for values in platforms.stored((terms.value, 2 * group + terms.closes))
    )
    closes, group = platforms.stored((marks & 1 == 1, marks >> 1))
    following = jnp.pad(group[1:], ((0, 1), (0, 0)), constant_values=size)
    return _Terms(value, closes, closes & (group != following)), log_scale


def _root_values(
    table: Float[Array, "D D"], log_r: Float[Array, " N"], tilted: Bool[Array, " N"]
) -> Float[Array, "D N"]:
    """Return q_m = Σ_j f[m, j]·r^(j-1) for m = 1..D, divided by r^(m-1) in the rows that are `tilted`."""
    size = len(table)
    m, power = np.ogrid[:size, :size]
    backwards = jnp.where(power <= m, take(table.reshape(-1), jnp.asarray(m * size + abs(m - power))), 0)
    x, backwards = platforms.stored_on_cpu((jnp.exp(-jnp.abs(log_r)), backwards))
    coefficients = jnp.where(tilted, backwards[..., None], table[..., None])
    values = coefficients[:, -1]
    for lower in reversed(range(size - 1)):
        values = values * x + coefficients[:, lower]
    return values


class _Horner(NamedTuple):
    settled: Float[Array, " entries #N"]  # q, with the polynomials that have closed applied to it
    pending: Float[Array, " entries #N"]  # the open polynomial's terms so far, applied to `settled`


def _log_contraction(terms: _Terms, root: Float[Array, " D #N"]) -> Float[Array, " N"]:
    """Return log Σ_m b_m q_m, where b is the product of the clusters' polynomials and q_m is root[m-1].

    With groups, it returns the sum of that logarithm over the groups.

    The product b is never formed. Multiplying it by Σ_j term_j tʲ is the same as replacing each q_m by Σ_j
    term_j q_(m+j), so the terms are applied to q one by one, by Horner's rule. Each leaves q one entry
    shorter, and the last leaves the answer. Since q shrinks the loops are Python's, and XLA sees arithmetic
    that it can fuse.
    """
    size = len(root)
    root = jnp.pad(root, ((1, 0), (0, 0)))
    grouped = terms.closes_group is not None
    longest = platforms.ONE_GROUPED_CONTRACTION if grouped else platforms.ONE_CONTRACTION
    *earlier, last = _blocks(size, longest)
    terms, root = platforms.stored_on_cpu((terms, root))
    root = platforms.stored(root) if size > platforms.ROOT_IN_KERNEL else root
    # Every entry of an early block reads its terms again. The last block has one entry, and makes its own.
    early_terms = (
        platforms.stored(jax.tree.map(lambda values: values[: last.start], terms)) if earlier else terms
    )
    state, log_groups = _Horner(root, jnp.zeros_like(root)), jnp.zeros_like(terms.value[0])
    for positions in (*earlier, last):
        own = terms if positions is last else early_terms
        if grouped:
            log_groups += _log_product(_apply(own, positions, state, root, entries=1)[1])
        state = _apply(own, positions, state, root, entries=size + 1 - positions.stop)[0]
        if positions.stop < size:
            state, log_groups = platforms.stored((state, log_groups))
    return log_groups if grouped else _log_product([state.settled[0]])


def _blocks(size: int, longest: int) -> list[range]:
    """Divide the positions into blocks, one for each kernel.

    The last block is the cheapest for its length, so the first is the short one.
    """
    last = longest if size <= platforms.SPELT_OUT else platforms.BLOCK
    stops = [*reversed(range(size - last, 0, -platforms.BLOCK)), size]
    return [range(start, stop) for start, stop in pairwise([0, *stops])]


def _apply(
    terms: _Terms, positions: range, state: _Horner, root: Float[Array, " powers #N"], entries: int
) -> tuple[_Horner, list[Float[Array, " N"]]]:
    """Apply the terms at `positions`, and return the first `entries` of the new state.

    With groups, it also returns for each position the sum of the group that ends there, or 1 if none does.
    """
    # Entry m depends on entries m to m + len(positions) before, so each list holds that many shifted views.
    settled, pending, fresh = (
        [values[shift : shift + entries] for shift in range(len(positions) + 1)] for values in (*state, root)
    )
    group_sums = []
    for position in positions:
        term, closes = terms.value[position], terms.closes[position]
        pending = [horner + term * q for horner, q in zip(pending[1:], settled[1:], strict=True)]
        settled = [jnp.where(closes, horner, q) for horner, q in zip(pending, settled[:-1], strict=True)]
        pending = [jnp.where(closes, 0, horner) for horner in pending]
        if terms.closes_group is not None:
            restarts = terms.closes_group[position]
            group_sums.append(jnp.where(restarts, settled[0][0], 1))
            settled = [jnp.where(restarts, new, q) for new, q in zip(fresh, settled, strict=False)]
    return _Horner(settled[0], pending[0]), group_sums


def _log_product(factors: list[Float[Array, " N"]]) -> Float[Array, " N"]:
    """Return the log of a product, in pieces, since every other factor can be as small as the precision."""
    step = 16 if factors[0].dtype == jnp.float64 else 4
    products = [math.prod(factors[start : start + step]) for start in range(0, len(factors), step)]
    return reduce(jnp.add, map(jnp.log, platforms.stored_on_cpu(products)))
