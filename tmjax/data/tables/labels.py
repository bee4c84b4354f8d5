"""Labels, which are the columns that say which series a row belongs to.

The user names some, with `by` or `names_from`. Any other may reveal that a table holds several series one
below another, and the user is then told which options would separate them.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from tmjax.base.wording import flag, listing, require_known
from tmjax.cautions import Caution
from tmjax.data.formats.cells import cell_text, group_numbers, label_text
from tmjax.data.formats.layout import PLACES, Sheet
from tmjax.data.formats.names import QUANTITY, SITE, UNIT, called
from tmjax.data.formats.sources import require_some
from tmjax.data.options import DataOptions
from tmjax.data.tables.roles import value_column
from tmjax.data.tables.table import Table
from tmjax.errors import InputError

# A column that was set aside for one of these reasons may still name sites or parameters.
_MAY_LABEL = ("text", "mostly text", "a label", "a code", "not chosen")
Labels = Mapping[str, pd.Categorical]
_ROWS_TRIED = 50_000
_MOST_CANDIDATES = 12


def row_labels(
    sheet: Sheet, columns: Sequence[str], option: str, spell: Callable[[object], str] = label_text
) -> pd.Categorical:
    """Label each row with its cells in these columns, joined by spaces.

    "file" and "folder" count as columns. `option` is the option that named the columns, for messages.
    """
    own = [name for name in columns if name not in PLACES or name in sheet.cells]
    if own and option == "names_from":
        require_some(own, list(sheet.cells), option)
    require_known(own, list(sheet.cells), option)
    codes = np.zeros(len(sheet.cells), dtype=np.int64)
    rows: list[tuple[object, ...]] = [()]
    for name in columns:
        cells, distinct = pd.factorize(sheet.cells[name]) if name in own else (0, [sheet.place(name)])
        words = ["", *distinct]
        codes, pairs = pd.factorize(codes * len(words) + cells + 1)
        rows = [(*rows[pair // len(words)], words[pair % len(words)]) for pair in pairs]
    plain = [" ".join(filter(None, map(spell, row))) for row in rows]
    # Labels such as '1,2' and '1 2' would get one name, so those are spelled more exactly.
    exact = [" / ".join(cell_text(cell).replace(",", ";") for cell in row) for row in rows]
    meanings = Counter(name for name, _ in set(zip(plain, exact, strict=True)))
    texts = [name if meanings[name] == 1 else other for name, other in zip(plain, exact, strict=True)]
    merged, names = pd.factorize(np.array([text or None for text in texts], dtype=object))
    return pd.Categorical.from_codes(merged[codes], names)


def unused_labels(cells: pd.DataFrame, table: Table) -> dict[str, pd.Categorical]:
    """Return the set-aside columns that could be labels, because their values hold for several rows."""
    labels = {}
    for name in (name for name in cells if table.set_aside.get(name) in _MAY_LABEL):
        some = cells[name].iloc[:3000]
        if some.isna().any() or (some.dtype.kind == "f" and (some % 1).any()):
            continue
        try:
            codes, distinct = pd.factorize(cells[name])
        except TypeError:  # The cells are lists or records.
            continue
        if len(distinct) <= max(len(cells) // 3, 1):
            merged, names = pd.factorize(np.array([*map(label_text, distinct), None], dtype=object))
            labels[name] = pd.Categorical.from_codes(merged[codes], pd.Index(names, dtype=object))
    return labels


def check_series(
    keys: pd.DataFrame, labels: Labels, measured: list[str], options: DataOptions
) -> list[Caution]:
    """Refuse rows that share a date and differ in a label, and warn of other series that are taken as one.

    `keys` are known to tell the rows apart, and `labels` may do so further. `measured` names the columns that
    vary as measurements do.
    """
    if "date" in keys and (parting := _telling_apart(keys, labels)):
        problem = f"Dates occur more than once, in rows that differ in {' and '.join(parting)}"
        if options.duplicates is None:
            advice = shape_advice(parting, measured, options)
            if not options.block and len(parting) == 1 and _has_yearly_peaks(keys, labels[parting[0]]):
                advice = f"{advice.removesuffix('.')}, with {flag('block', 'year')}."
            advice += _advice_on_files(keys, labels) if parting == ["file"] else ""
            raise InputError(f"{problem}. {advice}")
        mixed = [name for name in parting if names_series(name) or _side_by_side(keys, labels[name])]
    else:
        series = keys.filter(["site", "name"])
        mixed = [name for name in labels if names_series(name) and _varies_within(series, labels[name])][:1]
        mixed += [name for name in PLACES if name in labels and _side_by_side(keys, labels[name])]
    if not mixed:
        return []
    values = listing(labels[mixed[0]].remove_unused_categories().categories, 3)
    text = (
        f"Rows that differ in {mixed[0]} ({values}) were taken as one series. "
        f"{shape_advice(mixed, measured, options)}"
    )
    return [Caution("merged_sites", text)]


def _advice_on_files(keys: pd.DataFrame, labels: Labels) -> str:
    """Advise on files that share their dates, in case they are not one site each."""
    advice = (
        f" If they are of one site, say which value counts: {flag('duplicates', 'first')}, last, max or mean."
    )
    if len(labels["file"].categories) > np.bincount(group_numbers(keys)).max():
        advice += " If a site has several files, give each site a folder, and name the folders."
    return advice


def names_series(name: str) -> bool:
    """Whether a column of this name customarily names a site or a measured quantity."""
    return called(name, f"{SITE}|{QUANTITY}")


def _varies_within(series: pd.DataFrame, labels: pd.Categorical) -> bool:
    if len(labels.categories) < 2:
        return False
    groups = group_numbers(series) if series.shape[1] else np.zeros(len(labels), dtype=int)
    seen = labels.codes >= 0
    return bool((pd.Series(labels.codes[seen]).groupby(groups[seen]).nunique() > 1).any())


def _side_by_side(keys: pd.DataFrame, labels: pd.Categorical) -> bool:
    """Whether the labels' rows lie one below another, and yet run through the same years."""
    codes = labels.codes
    if "date" not in keys or np.count_nonzero(np.diff(codes)) != len(np.unique(codes)) - 1:
        return False
    series = keys.filter(["site", "name"])
    groups = group_numbers(series) if series.shape[1] else np.zeros(len(keys), dtype=int)
    turns = np.count_nonzero(np.diff(codes[np.lexsort((keys["date"], groups))]))
    return bool(turns > max(0.2 * len(codes), 3 * len(np.unique(codes))))


def _has_yearly_peaks(keys: pd.DataFrame, labels: pd.Categorical) -> bool:
    """Whether each label has about one row a year, on a day of its own."""
    years = pd.DataFrame({"label": labels.codes, "year": keys["date"].dt.year.to_numpy()})
    return bool(years.duplicated().mean() < 0.4 and keys["date"].dt.day.nunique() > 2)


def _telling_apart(keys: pd.DataFrame, labels: Labels) -> list[str]:
    """Find the fewest and best named labels that tell apart nearly all rows with equal keys, if any do."""
    varied = [name for name in labels if len(labels[name].categories) > 1]
    if not varied:
        return []
    groups = group_numbers(keys)
    sizes = np.bincount(groups)
    shared = np.flatnonzero(sizes[groups] > 1)
    if not len(shared):
        return []
    # A few repeats are a fault of the record, unless the label that explains them seems to name series.
    if len(shared) < 0.2 * len(groups):
        varied = [name for name in varied if names_series(name) or _side_by_side(keys, labels[name])]
    tried = shared[np.argsort(groups[shared], kind="stable")[:_ROWS_TRIED]]
    varied = [
        name for name in varied if names_series(name) or len(labels[name].categories) <= 3 * sizes.max()
    ]
    varied = sorted(varied, key=lambda name: _preference(name, labels[name]))[:_MOST_CANDIDATES]

    def repeats(names: tuple[str, ...]) -> int:
        rows = pd.DataFrame(dict(enumerate([groups[tried], *(labels[name].codes[tried] for name in names)])))
        return int(rows.duplicated().sum())

    def by_chance(names: tuple[str, ...]) -> bool:
        """Whether the labels have so many values that they would tell any rows apart."""
        rows = pd.DataFrame({name: labels[name].codes[tried] for name in names})
        return len(rows.drop_duplicates()) > 3 * int(sizes.max())

    tolerated, well_named = 0.01 * repeats(()), list(filter(names_series, varied))
    for candidates in (well_named, varied):
        for names in (names for size in (1, 2, 3) for names in combinations(candidates, size)):
            if repeats(names) <= tolerated and (candidates is well_named or not by_chance(names)):
                return list(names)
    return [name for name in well_named if repeats((name,)) < repeats(())][:1]


def _preference(name: str, labels: pd.Categorical) -> tuple[bool, bool, bool, int, bool]:
    """Give a sort key that puts first the labels that would name the series best.

    Words make better names than numbers, and a file's name serves only when none of its columns does.
    """
    numbers = all(str(label).replace(".", "").isdigit() for label in labels.categories[:20])
    return not names_series(name), called(name, UNIT), name in PLACES, len(labels.categories), numbers


def shape_advice(labels: list[str], measured: list[str], options: DataOptions) -> str:
    """Tell the user which options make a separate series of each value of these labels."""
    labels = sorted(labels, key=lambda name: not called(name, SITE))
    measured = [name for name in measured if name not in labels]
    all_names = flag("names_from", ",".join([*options.names_from, *labels]))
    each_apart = options.by is None and not called(labels[0], QUANTITY)
    if options.names_from:
        if each_apart and len(labels) == 1:
            by = flag("by", labels[0])
            return f"To fit each {labels[0]} apart, add {by}. Or, for one fit, give {all_names}."
        return f"To make each a variable, give {all_names}."
    if not measured:
        return (
            f"To make each a variable, give {all_names}, and their values' column in {flag('values_from')}."
        )
    value = value_column(measured)
    values = flag("values_from", value or measured[0])
    together = f"{all_names} and {values}"
    together += "" if value else f", where the values may be any of {listing(measured)}"
    if each_apart and len(labels) > 1:
        names = flag("names_from", ",".join(labels[1:]))
        return (
            f"To fit each {labels[0]} apart, give {flag('by', labels[0])}, {names} and {values}. "
            f"Or, for one fit, give {together}."
        )
    if each_apart and not value:
        return (
            f"To fit each {labels[0]} apart, give {flag('by', labels[0])}. "
            f"Or, to fit one quantity at all of them, give {together}."
        )
    return f"To make a variable of each {' and '.join(labels)}, give {together}."
