"""Setting aside the variables that cannot be fitted, and warning of those that could mislead the model."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.data.options import DataOptions
from tmjax.data.record import Record
from tmjax.errors import InputError

FEWEST_BLOCKS = 5
_FEW_BLOCKS = 20
_TIE_PROBABILITY = 0.04  # Two blocks tie this often if there are only 25 equally likely values.
_ROWS_COMPARED = 2000


def when(row: pd.Timestamp | int, unit: str | None = None) -> str:
    """Say when a row was, from its label. `unit` is "year" or "month" if its date says no more than that."""
    if not isinstance(row, pd.Timestamp):
        return f"in row {row + 1} of the data"
    if unit:
        return f"in {str(row)[: 4 if unit == 'year' else 7]}"
    return f"on {str(row).removesuffix(' 00:00:00')}"


def check_positive(values: pd.DataFrame) -> None:
    if names := [name for name in values if (values[name] <= 0).any()]:
        raise InputError(
            f"Unit Fréchet values are positive, but {listing(names)} reach {values[names].min().min():g}. "
            f"Let the margins be fitted: {flag('margins', 'gev')} or rank."
        )


def _unusable(values: pd.DataFrame, noun: str) -> dict[str, str]:
    """Return the variables that cannot be fitted, each with the reason. `noun` is "row" or "block"."""
    reasons = {}
    for name, column in values.items():
        if column.count() < FEWEST_BLOCKS:
            reasons[name] = f"too few {noun}s ({column.count()})"
        elif column.min() == column.max():
            reasons[name] = "constant"
    kept = values.drop(columns=list(reasons))
    for (first, second), kind in _look_alikes(kept).items():
        if kind != "close" and first not in reasons:
            reasons.setdefault(second, f"{kind} of {first}")
    shared = _overlaps(values.drop(columns=list(reasons)))
    if len(shared) > 1:
        alone = shared.index[(shared > 0).sum() == 1]
        reasons |= dict.fromkeys(alone, "never observed at the same time as another variable")
    return reasons


def _overlaps(values: pd.DataFrame) -> pd.DataFrame:
    """Count, for each pair of variables, the rows in which both have a value."""
    present = values.notna().astype(np.float32)
    return present.T @ present


def _look_alikes(values: pd.DataFrame) -> dict[tuple[str, str], str]:
    """Find the pairs that may be one measurement twice: "a copy", "a rescaled copy" or merely "close".

    A true copy cannot be fitted, since its likelihood grows without bound.
    """
    ranks = values.iloc[:: max(1, len(values) // _ROWS_COMPARED)].corr("spearman", min_periods=FEWEST_BLOCKS)
    kinds = {}
    for i, j in zip(*np.nonzero(np.triu(ranks.abs().to_numpy() > 0.95, 1)), strict=True):
        x, y = values.iloc[:, [i, j]].dropna().to_numpy().T
        levels = min(len(np.unique(x)), len(np.unique(y)))
        steps = np.diff(y[np.lexsort((y, x))])
        pair = (values.columns[i], values.columns[j])
        if (x == y).all():
            kinds[pair] = "a copy"
        elif levels >= FEWEST_BLOCKS and _on_a_line(x, y):
            kinds[pair] = "a rescaled copy"
        elif levels >= 10 and len(x) >= _FEW_BLOCKS and ((steps >= 0).all() or abs(ranks.iloc[i, j]) > 0.999):
            kinds[pair] = "close"
    return kinds


def _on_a_line(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether y is a linear function of x, up to rounding."""
    x, y = ((v - np.median(v)) / np.ptp(v) for v in (x, y))
    slope = np.sign(x @ y)
    # The tolerance follows each value and the typical one, not the range, since one huge pair puts any
    # heavy-tailed data near a line.
    return bool((np.abs(y - slope * x) <= 1e-5 * (np.abs(y) + np.median(np.abs(y)))).all())


def data_cautions(values: pd.DataFrame, raw: pd.DataFrame, series: bool) -> list[Caution]:
    """Warn of variables that can be fitted, but perhaps should not be."""
    noun = "row" if series else "block"
    found = [_near_copies(values[[first, second]]) for first, second in _look_alikes(values)]
    counts = values.count()
    if len(few := counts[counts < _FEW_BLOCKS]):
        text = (
            f"Few {noun}s: {listing(f'{name} {count}' for name, count in few.items())}. With under "
            f"{_FEW_BLOCKS}, the margins are uncertain and the trees lean on the prior. Use a longer "
            "record or shorter blocks."
        )
        found.append(Caution("few_blocks", text, few.index))
    shared = _overlaps(values).to_numpy()
    apart = [(i, j) for i, j in combinations(range(len(shared)), 2) if shared[i, j] < FEWEST_BLOCKS]
    if apart:
        pairs = listing(
            (f"{values.columns[i]} and {values.columns[j]} ({shared[i, j]:.0f})" for i, j in apart), 6
        )
        text = (
            f"Little or no overlap in time, in {noun}s: {pairs}. The data hardly say whether these "
            f"belong together; choose variables of one period with {flag('columns')}."
        )
        found.append(Caution("little_overlap", text, values.columns[np.unique(apart)]))
    zeros = (values == 0).sum() / counts
    mostly = (zeros > 0.5) | (((raw == 0).sum() / raw.count())[values.columns].gt(0.5) & (zeros > 0))
    if mostly.any():
        shares = listing(
            f"{name} (which leaves {zeros[name]:.0%} of the {noun}s at 0)" for name in values.columns[mostly]
        )
        remedy = (
            "a threshold above the zeros and no detrending"
            if series
            else "longer blocks or only the wet or active months"
        )
        text = (
            f"Mostly zero: {shares}. The model is for continuous extremes; use {remedy}, "
            f"or leave out with {flag('exclude')}."
        )
        found.append(Caution("mostly_zero", text, values.columns[mostly]))
    if not series and (tied := [name for name in values.columns[~mostly] if _tied(values[name])]):
        ties = listing(_ties(values[name]) for name in tied)
        text = (
            f"Heavily tied maxima: {ties}. Rounding or a floor hides their order, which can distort "
            f"the dependence. Use finer data or longer blocks, or leave out with {flag('exclude')}."
        )
        found.append(Caution("tied_maxima", text, tied))
    return found


def _near_copies(pair: pd.DataFrame) -> Caution:
    first, second = pair
    order, effect = "the same", "they will cluster for that reason alone"
    if pair.corr("spearman").iloc[0, 1] < 0:
        order, effect = "the opposite", "they can never go extreme together, which no tree describes"
    text = (
        f"{first} and {second} rise and fall in all but {order} order. If one is computed from the other, "
        f"{effect}: leave one out with {flag('exclude')}."
    )
    return Caution("near_copies", text, pair.columns)


def _tied(column: pd.Series) -> bool:
    """Whether two blocks drawn at random tie too often, or one value holds a fifth of them."""
    counts, total = column.value_counts().to_numpy(), column.count()
    probability = (counts * (counts - 1)).sum() / (total * (total - 1))
    return counts[0] >= 5 and (probability > _TIE_PROBABILITY or counts[0] >= 0.2 * total)


def _ties(column: pd.Series) -> str:
    counts = column.value_counts()
    return f"{column.name} ({len(counts)} distinct values in {column.count()}, one {counts.iloc[0]} times)"


def without_unusable(record: Record, raw: pd.DataFrame, options: DataOptions, noun: str) -> Record:
    """Set aside the variables that cannot be fitted.

    In a single fit, a variable that the user chose by name is refused instead of being dropped.
    """
    values = record.values
    assert record.left_out is not None
    thin = record.left_out.get("blocks below coverage", pd.Series(0, values.columns))
    lower = f" Blocks with too few values were left out: lower {flag('coverage')} to keep them."
    reasons = _unusable(record.upward(), noun) | dict.fromkeys(raw.columns[raw.count() == 0], "all missing")
    if options.block is not None:
        reasons = {name: _reworded_for_maxima(why, name, record, raw) for name, why in reasons.items()}
    for_coverage = lower if any(thin[name] and "too few" in why for name, why in reasons.items()) else ""
    if (blocks := int(values.notna().any(axis=1).sum())) < FEWEST_BLOCKS and raw.count().any():
        raise InputError(
            f"Too few {noun}s: {listing(raw.columns[raw.count() > 0])} cover {blocks}, and at least "
            f"{FEWEST_BLOCKS} are needed. Use a longer record or a shorter {flag('block')}." + for_coverage
        )
    told = "; ".join(
        f"{listing(name for name in reasons if reasons[name] == why)}: {why}"
        for why in dict.fromkeys(reasons.values())
    )
    kept = [name for name in values if name not in reasons]
    if len(kept) < 2:
        raise InputError(
            f"Dependence needs two variables, and {f'only {kept[0]} is' if kept else 'none is'} usable"
            f"{f' ({told})' if told else ''}. Add or choose others with {flag('columns')}.{for_coverage}"
        )
    if reasons and options.columns and options.by is None:
        raise InputError(
            f"Some variables cannot be fitted ({told}). Take them out of {flag('columns')}.{for_coverage}"
        )
    never_measured = options.by is not None and set(reasons.values()) == {"all missing"}
    remark = f"Set aside {told}.{for_coverage}"
    if never_measured:
        record = replace(record, notes=(*record.notes, remark))
    elif reasons:
        record = replace(record, cautions=(*record.cautions, Caution("set_aside", remark, reasons)))
    return replace(
        record,
        values=values[kept],
        series=None if record.series is None else record.series[kept],
        times=None if record.times is None else record.times[:, values.columns.get_indexer(kept)],
        repeated_maxima={name: n for name, n in record.repeated_maxima.items() if name in kept},
        set_aside=reasons,
    )


def _reworded_for_maxima(reason: str, name: str, record: Record, raw: pd.DataFrame) -> str:
    """Reword a reason that is true of a variable's maxima, but not of its raw values."""
    extremes = "minima" if name in record.minima else "maxima"
    if reason == "constant" and raw[name].min() < raw[name].max():
        return f"its {extremes} are all {record.values[name].max():g}, though its values vary"
    if reason.startswith("never observed"):
        return f"its {extremes} never share a block with another variable's"
    kind, _, other = reason.partition(" of ")
    if kind.endswith("copy") and name not in _unusable(raw[[other, name]], "row"):
        return f"its {extremes} are {kind} of those of {other}"
    return reason
