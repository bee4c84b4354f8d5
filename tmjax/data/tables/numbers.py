"""A column of a sheet as a variable of a table."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from tmjax.base.wording import counted
from tmjax.data.formats.columns import read_numbers
from tmjax.data.options import DataOptions
from tmjax.data.tables.table import Table

_LIMIT_READINGS = {
    "limit": "the limit",
    "half": "half the limit (upper limits in full)",
    "missing": "missing",
}


def read_variable(
    column: pd.Series, variable: str, table: Table, options: DataOptions, mark: str
) -> Float[np.ndarray, " rows"]:
    """Its numbers. What was done to get them is noted in `table`."""
    numbers = read_numbers(column, options, mark, variable)
    if numbers.limits:
        how = _LIMIT_READINGS[str(options.detection_limit)]
        table.notes.append(f"{variable}: {counted(numbers.limits, 'detection limit')} read as {how}.")
    if numbers.marked:
        table.notes.append(
            f"{variable}: {counted(numbers.marked, 'value')} with a footnote's mark, such as *, used as "
            "written."
        )
    if numbers.erased:
        table.erased[variable] = numbers.erased
    return numbers.values
