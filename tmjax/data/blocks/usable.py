"""Setting aside the variables that cannot be fitted."""

from dataclasses import replace

import pandas as pd

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.data.blocks import checks
from tmjax.data.options import DataOptions
from tmjax.data.record import Record
from tmjax.errors import InputError


def without_unusable(record: Record, raw: pd.DataFrame, options: DataOptions, noun: str) -> Record:
    """Set aside what cannot be fitted; but a variable that was asked for by name is never dropped unasked."""
    values = record.values
    assert record.left_out is not None
    thin = record.left_out.get("blocks below coverage", pd.Series(0, values.columns))
    lower = f" Blocks with too few values were left out: lower {flag('coverage')} to keep them."
    reasons = checks.unusable(record.upward(), noun) | dict.fromkeys(
        raw.columns[raw.count() == 0], "all missing"
    )
    if options.block is not None:
        reasons = {name: _of_maxima(why, name, record, raw) for name, why in reasons.items()}
    for_coverage = lower if any(thin[name] and "too few" in why for name, why in reasons.items()) else ""
    if (blocks := int(values.notna().any(axis=1).sum())) < checks.FEWEST_BLOCKS and raw.count().any():
        raise InputError(
            f"Too few {noun}s: {listing(raw.columns[raw.count() > 0])} cover {blocks}, and at least "
            f"{checks.FEWEST_BLOCKS} are needed. Use a longer record or a shorter {flag('block')}."
            + for_coverage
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


def _of_maxima(reason: str, name: str, record: Record, raw: pd.DataFrame) -> str:
    """What is true of a variable's maxima need not be true of its values."""
    extremes = "minima" if name in record.minima else "maxima"
    if reason == "constant" and raw[name].min() < raw[name].max():
        return f"its {extremes} are all {record.values[name].max():g}, though its values vary"
    if reason.startswith("never observed"):
        return f"its {extremes} never share a block with another variable's"
    kind, _, other = reason.partition(" of ")
    if kind.endswith("copy") and name not in checks.unusable(raw[[other, name]], "row"):
        return f"its {extremes} are {kind} of those of {other}"
    return reason
