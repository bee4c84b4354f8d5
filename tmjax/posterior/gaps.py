"""Do gaps in a series make its block maxima look less dependent than they are?

If one gauge misses the day of a storm that the other records, their maxima come from different days. With a
share q of the rows missing at random in each, a pair's extremal coefficient θ becomes about θ + q (2 - θ).
But a storm that lasts is seldom missed whole. So where that formula matters, the effect is measured by
taking the maxima again from only the rows that both variables have.
"""

from itertools import combinations

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.model.families.logistic import Logistic
from tmjax.model.trees import extremal_coefficient
from tmjax.posterior.inputs import Inputs

# A smaller rise of α is not warned of.
_LEAST_BIAS, _FEWEST_BLOCKS = 0.02, 10
_ALPHA_GRID = np.linspace(0.02, 1, 197)


def gap_cautions(inputs: Inputs, pair_alpha: Float[np.ndarray, "D D"]) -> list[Caution]:
    """Warn of the pairs whose α the gaps have raised. `pair_alpha` has the posterior means."""
    record, names = inputs.record, inputs.variables
    if record.series is None or not record.series.isna().any(axis=None):
        return []
    series, z = record.upward(record.series)[names].to_numpy(), inputs.margins.z.to_numpy()
    block = _block_of_rows(inputs)
    regressors = inputs.margins.regressors_of_rows(record.covariates)
    has_maximum = np.vstack([~np.isnan(z), np.zeros(len(names), bool)])[block]
    seen = has_maximum & ~np.isnan(series)
    shares, found = _shares_without_partner(seen, has_maximum), []
    for pair in map(list, combinations(range(len(names)), 2)):
        share, alpha = shares[*pair], pair_alpha[*pair]
        coefficient = extremal_coefficient(alpha)
        # The fitted α has the bias in it already, so the formula is inverted.
        by_formula = alpha - np.log2(max((coefficient - 2 * share) / max(1 - share, 1e-9), 1))
        if by_formula < _LEAST_BIAS:
            continue
        shared, rows = (marks[:, pair].all(axis=1) for marks in (seen, has_maximum))
        both, own = (
            pd.DataFrame(series[:, pair][kept]).groupby(block[kept]).max() for kept in (shared, rows)
        )
        if len(both) < _FEWEST_BLOCKS:
            continue
        terms = [inputs.margins.parts[column].location_and_scale(regressors[both.index]) for column in pair]
        location, scale = np.transpose(terms, (1, 2, 0))
        bias = _alpha((own.loc[both.index] - location) / scale) - _alpha((both - location) / scale)
        if bias >= _LEAST_BIAS:
            found.append((bias, alpha, share, names[pair[0]], names[pair[1]]))
    return [_caution(sorted(found, reverse=True))] if found else []


def _shares_without_partner(
    seen: Bool[np.ndarray, "rows D"], has_maximum: Bool[np.ndarray, "rows D"]
) -> Float[np.ndarray, "D D"]:
    """Find the share of each pair's values that stand alone in their row, in the blocks that both have."""
    values = seen.astype(float)
    own = values.T @ has_maximum
    return np.asarray(1 - values.T @ values / np.maximum((own + own.T) / 2, 1))


def _block_of_rows(inputs: Inputs) -> Int[np.ndarray, " rows"]:
    """Number the block of each row of the series. -1 stands for one that has no row in the record."""
    record = inputs.record
    assert record.series is not None
    index, blocks = record.series.index, record.values.index
    if isinstance(record.block, int):
        numbers = np.arange(len(index)) // record.block
        return np.asarray(blocks.get_indexer(index[numbers * record.block] if record.dated else numbers))
    months, starts = (np.asarray(12 * dates.year + dates.month) for dates in (index, blocks))
    block = np.searchsorted(starts, months, side="right") - 1
    return np.where(months - starts[block] < (12 if record.block == "year" else 1), block, -1)


def _alpha(maxima: pd.DataFrame) -> float:
    """Fit the logistic model to the ranks of a pair."""
    first, second = -1 / np.log(maxima.rank().to_numpy().T / (len(maxima) + 1))
    return float(
        _ALPHA_GRID[Logistic().log_density(first, second, _ALPHA_GRID[:, None]).sum(axis=1).argmax()]
    )


def _caution(found: list[tuple[float, float, float, str, str]]) -> Caution:
    pairs = [(first, second) for *_, first, second in found]
    bias, alpha, share = found[0][:3]
    text = (
        f"Gaps make the maxima look less dependent for {listing(map(' with '.join, pairs), 6)}, "
        f"since one can miss the row of the other's maximum. For {'the first' if len(pairs) > 1 else 'it'}, "
        f"{share:.0%} of the values have no partner, and α is about {bias:.2f} too high at {alpha:.2f}. So "
        f"joint extremes are understated. A fit to the rows has no such bias: give "
        f"{flag('likelihood', 'censored')} or {flag('family', 'auto')} in place of {flag('block')}."
    )
    return Caution("scattered_gaps", text, np.ravel(pairs), pairs)
