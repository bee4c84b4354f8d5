"""What needs attention when the likelihood reads the times of the maxima."""

from collections.abc import Iterator

import numpy as np

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.data.record import Record
from tmjax.model.likelihood_kinds import FINITE_BLOCKS, uses_times

# From this many rows a block, and this many for each pair of variables, the bias in α is about 0.01 or less.
_LONG_BLOCK, _ROWS_FOR_A_PAIR = 300, 4


def short_block_cautions(record: Record, likelihood: str) -> Iterator[Caution]:
    if not uses_times(likelihood) or likelihood == FINITE_BLOCKS or record.times is None:
        return
    # Format 1 saved only the times, the latest of which is near the end of a block.
    rows = record.times.max() + 1 if record.block_rows is None else np.median(record.block_rows)
    size = len(record.variables)
    if rows < max(_LONG_BLOCK, _ROWS_FOR_A_PAIR * size * (size - 1) / 2):
        text = (
            f"The blocks are short for the Stephenson–Tawn likelihood: in {rows:.0f} rows even independent "
            f"maxima fall together once in {rows:.0f} blocks, and it reads that as dependence. So α is "
            "too low, and chances of joint extremes can be many times too high. Use "
            f"{flag('likelihood', FINITE_BLOCKS)}, or {flag('likelihood', 'full')}."
        )
        yield Caution("short_blocks", text)
