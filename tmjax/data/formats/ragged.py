"""Rows of text that have more or fewer cells than the header."""

import re

import pandas as pd

from tmjax.base.wording import counted, listing, quoted
from tmjax.cautions import Caution
from tmjax.data.formats.cells import clean, is_missing
from tmjax.data.formats.columns import numeric_share
from tmjax.data.formats.header import is_word
from tmjax.data.formats.layout import Sheet
from tmjax.data.options import DataOptions
from tmjax.errors import InputError

EXTRA_CELLS = "Correct it: a cell that holds the separator, or a decimal comma, needs quotes."


def drop_closing_remarks(sheet: Sheet, lengths: pd.Series, expected: int, options: DataOptions) -> None:
    """Words after the last column, such as 'Provisional'. After a column of text they may be a slip."""
    extra = [name for name in sheet.cells if _position(name) > expected]
    named = sheet.cells.columns.drop(extra)
    if not extra or named.empty or numeric_share(sheet.cells[named[-1]], options) < 0.5:
        return
    long = sheet.cells.loc[lengths[sheet.cells.index] > expected, extra]
    remarks = long.astype(object).stack().dropna().groupby(level=0).first()
    if len(remarks) and all(is_word(clean(cell)) for cell in remarks.unique()):
        sheet.cells = sheet.cells[named]
        sheet.notes.append(
            f"In {sheet.name}, a remark such as {quoted(remarks.iloc[0])} follows the last column in "
            f"{counted(len(remarks), 'row')} ({listing(remarks.index, 3)}). Their values were used."
        )


def _position(name: str) -> int:
    """Of a column that has no name of its own, from 1."""
    found = re.fullmatch(r"(?:column |V)(\d+)", name)
    return int(found[1]) if found else 0


def check_lengths(sheet: Sheet, lengths: pd.Series, expected: int, named: int) -> None:
    """A row with too many or too few cells may have its values under the wrong names."""
    lengths = lengths[sheet.cells.index]
    for name in sheet.cells:
        if _position(name) > expected:
            column = sheet.cells[name].dropna()
            if rows := [row for row, cell in column.head(1000).items() if not is_missing(cell)]:
                if sheet.later_header:
                    raise InputError(
                        f"Row {sheet.later_header} begins another table, with other columns. Give each table "
                        "in a file of its own."
                    )
                raise InputError(f"Row {rows[0]} has {lengths[rows[0]]} cells, not {expected}. {EXTRA_CELLS}")
    short = lengths.index[(lengths < named) & sheet.cells.notna().any(axis=1)]
    if len(short):
        sheet.cautions.append(
            Caution(
                "file_layout",
                f"{sheet.name} has {counted(len(short), 'row')} with too few cells ({listing(short, 5)}). "
                "The last columns were read as missing there; check that no cell is left out or cut short.",
            )
        )
