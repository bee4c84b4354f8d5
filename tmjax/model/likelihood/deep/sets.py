"""Every likelihood as a weighted sum over sets of variables to differentiate by, made once on the host.

A row has one set, of its values that are neither missing nor censored. Under Stephenson–Tawn it has one for
each time at which maxima occurred.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from tmjax.model.likelihood.observations import Observations, distinct_rows


class Sets(NamedTuple):
    """The sets of a data set, padded at the end to a number that depends on the data's shape alone.

    Attributes:
        log_z, present: the values of the set's row, as in `Observations`.
        member: the variables of the set.
        log_share: the log of the factor that scales V, as `merges.log_derivative` takes it.
        weight: how many rows the set stands for. It is 0 for padding.
        exponent_weight: the weight of the row's own term, -V. Only the row's first set has one.
        constant: the set's share of the terms that no tree changes.
    """

    log_z: Float[Array | np.ndarray, "*datasets D sets"]
    present: Bool[Array | np.ndarray, "*datasets D sets"]
    member: Bool[Array | np.ndarray, "*datasets D sets"]
    log_share: Float[Array | np.ndarray, "*datasets sets"]
    weight: Float[Array | np.ndarray, "*datasets sets"]
    exponent_weight: Float[Array | np.ndarray, "*datasets sets"]
    constant: Float[Array | np.ndarray, "*datasets sets"]


def make_sets(rows: Observations, dtype: Any) -> Sets:
    log_z, present, active = (np.asarray(values) for values in (rows.log_z, rows.present, rows.active))
    size, length = log_z.shape
    log_share, constant = np.zeros(length), np.zeros(length)
    if rows.groups is None:
        row, weight = distinct_rows(present.T, active.T)
        member, is_first, capacity = active[:, row], np.ones(len(row), bool), length
    else:
        groups = np.asarray(rows.groups)
        group, row = np.nonzero(active & (groups == np.arange(size)[:, None]))
        member = active[:, row] & (groups[:, row] == group)
        # A tile takes as long as its largest set, so like sizes go together.
        by_size = np.argsort(-member.sum(0), kind="stable")
        group, row, member = group[by_size], row[by_size], member[:, by_size]
        weight, is_first, capacity = np.ones(len(row)), group == active.argmax(0)[row], length * size
        log_share -= np.inf if rows.log_block_size is None else np.asarray(rows.log_block_size)
        constant += 0 if rows.log_placings is None else np.asarray(rows.log_placings)

    spare = 0, capacity - len(row)
    weights = (
        np.pad(values, spare).astype(dtype)
        for values in (weight, weight * is_first, constant[row] * is_first)
    )
    row = np.pad(row, spare, "edge")
    return Sets(
        log_z[:, row].astype(dtype),
        present[:, row],
        np.pad(member, ((0, 0), spare), "edge"),
        log_share[row].astype(dtype),
        *weights,
    )
