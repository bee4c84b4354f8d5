"""Turning one site's rows into its record: choose the dates, take the maxima and check them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.blocks import checks
from tmjax.data.blocks.gross import gross_value_cautions
from tmjax.data.blocks.maxima import (
    Dating,
    Maxima,
    calendar_blocks,
    is_yearly,
    maxima_by_block,
    peak_cautions,
    row_blocks,
    spacing,
)
from tmjax.data.blocks.schedule import DAY, time_step
from tmjax.data.blocks.short import large_maxima_cautions, many_short_cautions
from tmjax.data.options import DataOptions, period
from tmjax.data.record import Record
from tmjax.errors import InputError

_OUTSIDE = "values outside the chosen dates"


def site_record(
    rows: pd.DataFrame, dating: Dating, options: DataOptions, frechet: bool, series: bool
) -> Record:
    """Make a site's record. `frechet` and `series` mean what they do in `prepare`."""
    chosen = _within_dates(rows, options)
    variables = list(options.columns) or [name for name in rows if name not in options.covariates]
    raw = chosen[variables]
    if frechet:
        checks.check_positive(raw)
    dating = dating._replace(yearly=is_yearly(raw))
    record = Record(
        raw,
        chosen[list(options.covariates)] if options.covariates else None,
        minima=tuple(options.minima),
        months=_months(raw, dating),
        cautions=tuple(peak_cautions(raw, options)) if dating.yearly and not series else (),
        left_out=pd.DataFrame(
            {_OUTSIDE: rows[variables].count() - raw.count(), "missing values": raw.isna().sum()}
        ),
    )
    if options.block is not None:
        record = _take_maxima(record, dating, options, frechet)
    elif not series:
        record = _as_maxima(record, dating.unit)
    record = checks.without_unusable(record, raw, options, "row" if series else "block")
    if not series:  # In a series an empty row still marks the passing of time.
        record = _keep_rows(record, record.values.notna().any(axis=1).to_numpy())
    # Unit Fréchet values have so heavy a tail that no value is out of the question.
    gross = [] if frechet else gross_value_cautions(record, raw, dating.unit, options)
    assert record.left_out is not None
    return replace(
        record,
        minima=tuple(name for name in record.values if name in options.minima),
        left_out=record.left_out.loc[record.variables].rename_axis("variable"),
        cautions=(*record.cautions, *checks.data_cautions(record.upward(), raw, series), *gross),
    )


def _within_dates(rows: pd.DataFrame, options: DataOptions) -> pd.DataFrame:
    keep = np.ones(len(rows), dtype=bool)
    if options.start:
        keep &= rows.index >= pd.Timestamp(period(options.start)[0])
    if options.end:
        keep &= rows.index < pd.Timestamp(period(options.end)[1])
    if options.months:
        keep &= rows.index.month.isin(options.months)
    if not keep.any():
        given = " and ".join(flag(name) for name in ("start", "end", "months") if getattr(options, name))
        raise InputError(
            f"No row is left by {given}: the data run from {rows.index[0].date()} to {rows.index[-1].date()}."
        )
    return rows if keep.all() else rows[keep]


def _months(rows: pd.DataFrame, dating: Dating) -> tuple[int, ...]:
    """Return the calendar months that have data, or none if the dates do not tell, as for yearly values."""
    dated = isinstance(rows.index, pd.DatetimeIndex)
    if not dated or dating.yearly or "year" in (dating.unit, spacing(rows.index)):
        return ()
    return tuple(sorted(set(rows.index.month[rows.notna().any(axis=1)].tolist())))


def _as_maxima(record: Record, unit: str | None) -> Record:
    """Take each row as a block maximum: infer the block from the dates, or warn if they look too dense."""
    if not record.dated:
        return record
    dates = record.values.index
    if block := spacing(dates) or (None if dates.has_duplicates else unit):
        starts = dates.to_numpy().astype("datetime64[M]" if block == "month" else "datetime64[Y]")
        # Two maxima of water years can fall in one calendar year; they keep their own dates.
        index = pd.DatetimeIndex(starts.astype("datetime64[us]"), name="date")
        index = dates if index.has_duplicates else index
        covariates = None if record.covariates is None else record.covariates.set_axis(index)
        return replace(record, values=record.values.set_axis(index), covariates=covariates, block=block)
    step = time_step(dates)
    if unit:
        look, block = f"There are several rows a {unit}", unit
    elif step is not None and step <= DAY:
        look, block = f"The rows are {'a day' if step == DAY else 'less than a day'} apart", "month"
    else:
        return record
    text = (
        f"{look}, so they do not look like block maxima, yet were fitted as such. "
        f"To take maxima, give {flag('block', block)}."
    )
    return replace(record, cautions=(*record.cautions, Caution("not_maxima", text)))


def _take_maxima(record: Record, dating: Dating, options: DataOptions, frechet: bool) -> Record:
    """Replace the rows by their block maxima, and note which blocks were left out."""
    rows = record.upward()
    if isinstance(options.block, int):
        blocks, kind = row_blocks(rows.index, options.block), f"block of {counted(options.block, 'row')}"
    else:
        blocks, kind = calendar_blocks(rows, dating, options), str(options.block)
    keep_largest = options.short_blocks == "keep-largest"
    maxima = maxima_by_block(rows.to_numpy(), blocks, options.coverage, keep_largest)
    # The maximum of n unit Fréchet values is distributed as n times one of them. A large maximum of a short
    # block stands for that of a full block, so n is then the full size.
    sizes = np.where(maxima.large >= 0, blocks.full, np.maximum(maxima.counts, 1))
    values = maxima.values / sizes if frechet else maxima.values
    thin = np.isnan(values) & (maxima.counts > 0)
    assert record.left_out is not None
    left_out = record.left_out.copy()
    left_out["blocks below coverage"] = thin.sum(axis=0)
    left_out["values in those blocks"] = (maxima.counts * thin).sum(axis=0)
    notes = [
        *blocks.notes,
        f"Took the maximum of each {kind} where a variable has {options.coverage:.0%} or more of its values.",
    ]
    if low := [name for name in rows if name in record.minima]:
        notes.append(f"For {listing(low, 20)} it was the minimum.")
    if thin.any():
        each = [f"{name} {count}" for name, count in zip(rows, thin.sum(axis=0), strict=True) if count]
        notes.append(f"Blocks left out for too few values: {listing(each, 20)}.")
    on_large, cautions = large_maxima_cautions(_large_maxima(record, rows, maxima), keep_largest)
    notes += on_large
    cautions += many_short_cautions(
        left_out["blocks below coverage"], pd.DataFrame(values, columns=rows.columns).count()
    )
    if frechet:
        notes.append("Each maximum was divided by the number of values in its block, to stay unit Fréchet.")
    covariates = record.covariates
    if covariates is not None:
        numbers = np.searchsorted(blocks.starts, np.arange(len(rows)), side="right")
        covariates = covariates.groupby(numbers).mean().set_axis(blocks.labels)
    return replace(
        record,
        values=record.upward(pd.DataFrame(values, blocks.labels, rows.columns)),
        series=record.upward(rows if isinstance(options.block, int) else _at_most_daily(rows)),
        block_rows=np.add.reduceat(rows.notna().any(axis=1).to_numpy(), blocks.starts, dtype=int),
        covariates=covariates,
        block=options.block,
        times=maxima.times,
        repeated_maxima={name: int(count) for name, count in zip(rows, maxima.repeated, strict=True)},
        left_out=left_out,
        notes=(*record.notes, *notes),
        cautions=(*record.cautions, *cautions),
    )


def _large_maxima(record: Record, upward: pd.DataFrame, maxima: Maxima) -> pd.DataFrame:
    """List the large maxima of short blocks, each with its time and its rank among its variable's maxima."""
    events = []
    for block, d in np.argwhere(maxima.large >= 0):
        row = maxima.large[block, d]
        events.append(
            {
                "variable": record.values.columns[d],
                "value": record.values.iat[row, d],
                "time": checks.when(record.values.index[row]),
                "kept": bool(maxima.times[block, d] >= 0),
                "rank": 1 + np.count_nonzero(maxima.values[:, d] > upward.iat[row, d]),
            }
        )
    return pd.DataFrame(events)


def _at_most_daily(rows: pd.DataFrame) -> pd.DataFrame:
    """Reduce rows that are less than a day apart to daily maxima.

    Finer rows would add little but size, and a daily cycle that the variables share.
    """
    step = time_step(rows.index)
    return rows.groupby(rows.index.normalize()).max() if step is not None and step < DAY else rows


def _keep_rows(record: Record, keep: np.ndarray) -> Record:
    if keep.all():
        return record
    note = f"Left out {counted(int((~keep).sum()), 'block')} in which no variable has a value."
    return replace(
        record,
        values=record.values[keep],
        covariates=None if record.covariates is None else record.covariates[keep],
        times=None if record.times is None else record.times[keep],
        block_rows=None if record.block_rows is None else record.block_rows[keep],
        notes=(*record.notes, note),
    )
