"""Σ_m b_m q_m, where b is the product of the clusters' polynomials and q comes from the root.

b is never formed. Multiplying it by Σ_j term_j tʲ is the same as replacing each q_m by Σ_j term_j q_(m+j),
so the slots are applied to q one by one, by Horner's rule. Each leaves q one entry shorter, and the last
leaves the answer. Since q shrinks the loops are Python's, and XLA sees arithmetic that it can fuse.
"""

import math
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from tmjax.model.likelihood.batched import platforms
from tmjax.model.likelihood.batched.platforms import stored, stored_on_cpu
from tmjax.model.likelihood.batched.terms import SlotTerms


class _Horner(NamedTuple):
    settled: Float[Array, " entries #N"]  # q, with the polynomials that have closed applied to it
    pending: Float[Array, " entries #N"]  # the terms so far of the open one, applied to `settled`


def log_contraction(terms: SlotTerms, root: Float[Array, " D #N"]) -> Float[Array, " N"]:
    """log Σ_m b_m root[m-1]; with groups, the sum of that over them."""
    size = len(root)
    root = jnp.pad(root, ((1, 0), (0, 0)))
    grouped = terms.closes_group is not None
    longest = platforms.ONE_GROUPED_CONTRACTION if grouped else platforms.ONE_CONTRACTION
    *earlier, last = _blocks(size, longest)
    terms, root = stored_on_cpu((terms, root))
    root = stored(root) if size > platforms.ROOT_IN_KERNEL else root
    # Every entry of an early block reads its terms again. The last block has one entry, and makes its own.
    early_terms = stored(jax.tree.map(lambda values: values[: last.start], terms)) if earlier else terms
    state, log_groups = _Horner(root, jnp.zeros_like(root)), jnp.zeros_like(terms.value[0])
    for slots in (*earlier, last):
        own = terms if slots is last else early_terms
        if grouped:
            log_groups += _log_product(_apply(own, slots, state, root, entries=1)[1])
        state = _apply(own, slots, state, root, entries=size + 1 - slots.stop)[0]
        if slots.stop < size:
            state, log_groups = stored((state, log_groups))
    return log_groups if grouped else _log_product([state.settled[0]])


def _blocks(size: int, longest: int) -> list[range]:
    """The last block is the cheapest for its length, so the first is the short one."""
    last = longest if size <= platforms.SPELT_OUT else platforms.BLOCK
    stops = [*reversed(range(size - last, 0, -platforms.BLOCK)), size]
    return [range(start, stop) for start, stop in pairwise([0, *stops])]


def _apply(
    terms: SlotTerms, slots: range, state: _Horner, root: Float[Array, " powers #N"], entries: int
) -> tuple[_Horner, list[Float[Array, " N"]]]:
    """The first `entries` of the state after `slots`, and for each slot the sum of its group, or 1."""
    # Entry m depends on entries m to m + len(slots) before, so each list holds that many shifted views.
    settled, pending, fresh = (
        [values[shift : shift + entries] for shift in range(len(slots) + 1)] for values in (*state, root)
    )
    group_sums = []
    for slot in slots:
        term, closes = terms.value[slot], terms.closes[slot]
        pending = [horner + term * q for horner, q in zip(pending[1:], settled[1:], strict=True)]
        settled = [jnp.where(closes, horner, q) for horner, q in zip(pending, settled[:-1], strict=True)]
        pending = [jnp.where(closes, 0, horner) for horner in pending]
        if terms.closes_group is not None:
            restarts = terms.closes_group[slot]
            group_sums.append(jnp.where(restarts, settled[0][0], 1))
            settled = [jnp.where(restarts, new, q) for new, q in zip(fresh, settled, strict=False)]
    return _Horner(settled[0], pending[0]), group_sums


def _log_product(factors: list[Float[Array, " N"]]) -> Float[Array, " N"]:
    """Every other factor can be as small as the precision, so only so many are multiplied at a time."""
    step = 16 if factors[0].dtype == jnp.float64 else 4
    products = [math.prod(factors[start : start + step]) for start in range(0, len(factors), step)]
    return reduce(jnp.add, map(jnp.log, stored_on_cpu(products)))
