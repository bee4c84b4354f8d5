"""Match labelled input to variables by name, never by position."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from tmjax.base.wording import listing
from tmjax.errors import InputError


def column_labels(table: Any, subject: str = "z") -> list[Hashable] | None:
    """Return the column labels of a DataFrame, or None for any other table."""
    if not isinstance(table, pd.DataFrame):
        return None
    if table.columns.has_duplicates:
        raise InputError(f"Two columns of {subject} have the same name. Rename or drop one.")
    return list(table.columns)


def by_name(values: Any, names: Sequence[Hashable] | None, subject: str) -> Any:
    """Put a DataFrame's columns, or the entries of a Series or a dict, in the order of `names`.

    Unlabelled input is returned as it is. That includes pandas' default labels 0, 1, 2 and so on.
    """
    if names is None or not isinstance(values, pd.DataFrame | pd.Series | Mapping):
        return values
    labels = list(values.keys())
    # A fit's variables have strings for names, even if their columns were labelled by numbers.
    found = {str(label): label for label in labels}
    if len(found) < len(labels):
        raise InputError(f"Two entries of {subject} have the same name. Rename or drop one.")
    if absent := [name for name in names if str(name) not in found]:
        if labels == list(range(len(names))) and not isinstance(values, Mapping):
            return values
        raise InputError(
            f"{subject} has no entry for {absent[0]!r}, only for {listing(labels)}. Label it with the "
            "variables' names, or give a plain array in their order."
        )
    wanted = [found[str(name)] for name in names]
    return values.loc[:, wanted] if isinstance(values, pd.DataFrame) else [values[key] for key in wanted]


def by_row(values: Any, table: Any, subject: str) -> Any:
    """Put the rows of a DataFrame or Series in the order of `table`'s, if the rows of both are labelled."""
    if not isinstance(values, pd.DataFrame | pd.Series) or not isinstance(table, pd.DataFrame):
        return values
    own, wanted = values.index, table.index
    if own.equals(wanted):
        return values
    if own.is_unique and wanted.isin(own).all():
        return values.loc[wanted]
    if any(index.equals(pd.RangeIndex(len(index))) for index in (own, wanted)):
        return values
    raise InputError(
        f"The rows of {subject} are not labelled like those of z. Label them alike, or give an array."
    )
