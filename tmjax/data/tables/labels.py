"""Columns that say which series a row belongs to."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from tmjax.base.wording import require_known
from tmjax.data.formats.cells import label_text
from tmjax.data.formats.layout import PLACES, Sheet
from tmjax.data.formats.sources import require_some
from tmjax.data.tables.table import Table

# Why a column was set aside, if it may still name sites or parameters.
_MAY_LABEL = ("text", "mostly text", "a label", "a code", "not chosen")


def row_labels(
    sheet: Sheet, columns: Sequence[str], option: str, spell: Callable[[object], str] = label_text
) -> pd.Categorical:
    """Each row's cells in these columns, joined by spaces. 'file' and 'folder' count as columns."""
    own = [name for name in columns if name not in PLACES or name in sheet.cells]
    if own and option == "names_from":
        require_some(own, list(sheet.cells), option)
    require_known(own, list(sheet.cells), option)
    codes, texts = np.zeros(len(sheet.cells), dtype=np.int64), [""]
    for name in columns:
        cells, distinct = pd.factorize(sheet.cells[name]) if name in own else (0, [sheet.place(name)])
        words = ["", *map(spell, distinct)]
        codes, pairs = pd.factorize(codes * len(words) + cells + 1)
        texts = [f"{texts[pair // len(words)]} {words[pair % len(words)]}".strip() for pair in pairs]
    merged, names = pd.factorize(np.array([text or None for text in texts], dtype=object))
    return pd.Categorical.from_codes(merged[codes], names)


def unused_labels(cells: pd.DataFrame, table: Table) -> dict[str, pd.Categorical]:
    """The columns that were set aside, and whose values each hold for several rows."""
    labels = {}
    for name in (name for name in cells if table.set_aside.get(name) in _MAY_LABEL):
        some = cells[name].iloc[:3000]
        if some.isna().any() or (some.dtype.kind == "f" and (some % 1).any()):
            continue
        try:
            codes, distinct = pd.factorize(cells[name])
        except TypeError:  # Lists or records.
            continue
        if len(distinct) <= max(len(cells) // 3, 1):
            merged, names = pd.factorize(np.array([*map(label_text, distinct), None], dtype=object))
            labels[name] = pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))
    return labels
