"""Describing a record in plain values, to show what was understood before anything is fitted."""

import math
from typing import Any

from tmjax.cautions import plain_cautions
from tmjax.data.record import Record

_FIRST_BLOCKS = 5


def describe_record(record: Record) -> dict[str, Any]:
    """Summarise a record for `tmjax inspect`, with the keys of a fit's summary where the two overlap."""
    values = record.values

    def label(block: Any) -> str | int:
        return str(block).removesuffix(" 00:00:00") if record.dated else int(block) + 1

    return {
        "site": record.site,
        "variables": record.variables,
        "n_blocks": len(values),
        "block": record.block,
        "dates": [label(values.index[0]), label(values.index[-1])] if record.dated else None,
        "minima": list(record.minima),
        "ranges": {
            name: {"blocks": int(c.count()), "lowest": c.min(), "median": c.median(), "highest": c.max()}
            for name, c in values.items()
        },
        "first_maxima": [
            {"block": label(block), "values": {name: None if math.isnan(x) else x for name, x in row.items()}}
            for block, row in values.head(_FIRST_BLOCKS).iterrows()
        ],
        "units": record.units,
        "coordinates": record.coordinates,
        "positions": record.positions,
        "set_aside": record.set_aside,
        "left_out": record.plain_left_out(),
        "notes": list(record.notes),
        "warnings": list(record.warnings),
        "cautions": plain_cautions(record.cautions),
    }
