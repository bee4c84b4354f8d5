"""Several tables as one, with each date once."""

import pandas as pd

from tmjax.base.wording import counted, flag, listing
from tmjax.data.options import DataOptions
from tmjax.data.tables.table import Table
from tmjax.errors import InputError


def join(tables: list[Table], options: DataOptions) -> Table:
    """Stack the tables' rows, sort them by date, and merge those of one site and date."""
    table = tables[0] if len(tables) == 1 else _stack(tables)
    table.values, table.keys = table.values.reset_index(drop=True), table.keys.reset_index(drop=True)
    if "date" not in table.keys:
        return table
    if not table.keys["date"].is_monotonic_increasing and not _sorted_by_site(table.keys):
        order = table.keys["date"].argsort(kind="stable").to_numpy()
        table.values, table.keys = table.values.iloc[order], table.keys.iloc[order]
    if table.keys.duplicated().any():
        _merge_repeats(table, options, several_files=len(tables) > 1)
    return table


def _sorted_by_site(keys: pd.DataFrame) -> bool:
    return "site" in keys and keys.groupby("site", observed=True)["date"].is_monotonic_increasing.all()


def _stack(tables: list[Table]) -> Table:
    dated = {"date" in table.keys for table in tables}
    unlike = len({frozenset(table.values) for table in tables}) > 1
    if len(dated) > 1 or (dated == {False} and unlike and "site" not in tables[0].keys):
        raise InputError(
            "Files with different columns are joined on their dates, and some have none. Name the date "
            f"column with {flag('date_column')}; a file of site positions goes in {flag('coordinates')}."
        )
    units = {table.unit for table in tables}
    joined = Table(
        pd.concat([table.values for table in tables], ignore_index=True),
        pd.concat([table.keys for table in tables], ignore_index=True),
        list(dict.fromkeys(name for table in tables for name in table.header)),
        unit=units.pop() if len(units) == 1 else None,
    )
    for table in tables:
        joined.set_aside |= {name: why for name, why in table.set_aside.items() if name not in joined.values}
        joined.coordinates |= table.coordinates
        joined.units |= table.units
        joined.site_notes |= table.site_notes
        joined.site_hint = joined.site_hint or table.site_hint
        joined.notes += [note for note in table.notes if note not in joined.notes]
        joined.cautions += [caution for caution in table.cautions if caution not in joined.cautions]
    return joined


def _merge_repeats(table: Table, options: DataOptions, several_files: bool) -> None:
    groups = table.keys.groupby(list(table.keys), observed=True, sort=False).ngroup()
    clashing = groups.duplicated()
    if several_files:  # Files that give different variables for one date do not clash.
        clashing &= groups.map((table.values.groupby(groups).count() > 1).any(axis=1))
    rule = options.duplicates
    if clashing.any():
        dates = groups[clashing].nunique()
        events = table.unit and 2 * dates > groups.nunique() and not table.site_hint and not several_files
        if rule is None and not events:
            raise InputError(_repeat_message(table, clashing, dates, several_files))
        if rule in (None, "keep"):
            table.notes.append(
                f"{counted(dates, table.unit or 'date')} with several rows: all rows were kept."
            )
            return
        table.notes.append(f"{counted(dates, 'date')} with several rows: the {rule} value was used.")
    grouped = table.values.groupby(groups, sort=False)
    merged = grouped.agg(rule if rule not in (None, "keep") else "first")
    if rule == "max" and (lows := [name for name in options.minima if name in merged]):
        merged[lows] = grouped[lows].min()
    table.values = merged.reset_index(drop=True)
    table.keys = table.keys[~groups.duplicated()].reset_index(drop=True)


def _repeat_message(table: Table, clashing: pd.Series, dates: int, several_files: bool) -> str:
    rows = table.keys[clashing].drop_duplicates().head(3)
    length = {"year": 4, "month": 7}.get(str(table.unit), 19)
    shown = [str(stamp)[:length].removesuffix(" 00:00:00") for stamp in rows["date"]]
    if "site" in rows:
        shown = [f"{day} at {site}" for day, site in zip(shown, rows["site"], strict=True)]
    problem = (
        f"{counted(dates, 'date')} {'occurs' if dates == 1 else 'occur'} more than once: {listing(shown)}"
    )
    problem += "..." if dates > 3 else "."
    merge = f"say which value counts: {flag('duplicates', 'max')}, mean, first, last or keep."
    if table.site_hint and table.values.shape[1] == 1:
        return f"{problem} Reshape the table, so that each value of {table.site_hint} has its own column."
    if table.site_hint:
        return (
            f"{problem} To fit each {table.site_hint} apart, give {flag('by', table.site_hint)}. Or {merge}"
        )
    if several_files and "site" not in rows:
        return f"{problem} If each file is a site, give {flag('by', 'file')}. Otherwise {merge}"
    return f"{problem} Correct the data, or {merge}"
