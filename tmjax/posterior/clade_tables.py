"""Clades and pairs as labelled tables."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tmjax.base.validation import interval_ends
from tmjax.errors import InputError
from tmjax.mcmc.output.draws import Sample
from tmjax.model.clades import pair_alphas
from tmjax.model.trees import Forest
from tmjax.posterior.intervals import interval_over_structures
from tmjax.posterior.tables import estimate

# Pairs grow as D², so their quantiles take at most this many draws, evenly spaced.
_DRAWS_FOR_PAIRS = 4000


def check_least(least: float) -> None:
    if not (isinstance(least, Real) and 0 <= least <= 1):
        raise InputError(f"least= is a probability from 0 to 1, not {least!r}.")


def clade_rows(
    members: Bool[np.ndarray, "clades D"], names: Sequence[str], **columns: object
) -> pd.DataFrame:
    listed = [[names[column] for column in np.flatnonzero(clade).tolist()] for clade in members]
    table = {
        "clade": pd.array([", ".join(clade) for clade in listed], object),
        "size": members.sum(1),
        **columns,
        "members": pd.array(listed, object),
    }
    return pd.DataFrame(table, pd.RangeIndex(1, len(members) + 1, name="rank"))


def clade_table(
    sample: Sample, shifted: Forest | None, names: Sequence[str], least: float, level: float
) -> pd.DataFrame:
    """`shifted` is the sample's forest under uncertain margins, or None to hold those fixed."""
    check_least(least)
    interval_ends(level)
    visits, probability = sample.clades, sample.clade_probability
    count = np.count_nonzero(probability >= least)
    by_clade = np.split(np.argsort(visits.clade, kind="stable"), np.cumsum(np.bincount(visits.clade)))[:count]
    values = visits.alpha(sample.forest.ravel())
    others = None if shifted is None else visits.alpha(shifted.ravel())
    rows = [
        estimate(values[own], None if others is None else others[own], np.zeros(len(own)), level)
        for own in by_clade
    ]
    return clade_rows(
        visits.members[:count],
        names,
        probability=probability[:count],
        mc_error=sample.clade_error[:count],
        **{name: np.array([row[name] for row in rows]) for name in ("median", "lower", "upper")},
    )


def pair_rows(names: Sequence[str], **matrices: Float[np.ndarray, "D D"]) -> pd.DataFrame:
    first, second = np.triu_indices(len(names), 1)
    # Codes in the order of the columns keep the index sorted, which makes looking up a pair quick.
    index = pd.MultiIndex([list(names), list(names)], [first, second], names=["first", "second"])
    return pd.DataFrame({name: matrix[first, second] for name, matrix in matrices.items()}, index)


def pair_table(sample: Sample, shifted: Forest | None, names: Sequence[str], level: float) -> pd.DataFrame:
    """As in `tables.estimate`, the margins' uncertainty only ever widens an interval."""
    ends, total = interval_ends(level), sample.chains * sample.draws
    kept = np.unique(np.linspace(0, total - 1, _DRAWS_FOR_PAIRS).astype(int))
    lower, upper, median = np.zeros((3, sample.size, sample.size))
    forest = sample.forest.ravel()[kept]
    others = None if shifted is None else pair_alphas(shifted.ravel()[kept])
    for column, values in enumerate(pair_alphas(forest)):
        place = column, slice(column + 1, None)
        lower[place], upper[place], median[place] = np.quantile(values, [*ends, 0.5], axis=0)
        if others is not None:
            structure = 2 * (values == 1) + (values < forest.root_alpha[:, None])
            wider = _over_structures(next(others), structure, ends)
            lower[place], upper[place] = (
                np.minimum(lower[place], wider[0]),
                np.maximum(upper[place], wider[1]),
            )
    return pair_rows(names, mean=sample.pair_alpha, median=median, lower=lower, upper=upper)


def _over_structures(values: np.ndarray, structure: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    pairs = zip(values.T, structure.T, strict=True)
    return np.stack([interval_over_structures(own, kinds, ends) for own, kinds in pairs], axis=1)
