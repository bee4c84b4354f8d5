"""Whether each independent group's dependence lasts, in words. The terminal and the page share them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tmjax.base.wording import joined, percent

# Groups with a lower probability are left to the table.
_LEAST_GROUP, _MOST_GROUPS = 0.2, 8
_SURE, _LIKELY = 0.95, 0.75


def family_sentences(
    rows: Sequence[Mapping[str, Any]], settings: Mapping[str, Any], size: int
) -> Iterator[str]:
    """Say of each group whether its dependence lasts, and how surely."""
    groups = [row for row in rows if row["probability"] >= _LEAST_GROUP][:_MOST_GROUPS]
    for row in groups:
        members = f"all {size} variables" if len(row["members"]) == size > 3 else joined(row["members"])
        apart = "form one dependent group" if len(row["members"]) == size else "are apart from the rest"
        condition = (
            ""
            if row["probability"] >= _SURE
            else f", if they {apart} (probability {percent(row['probability'])}),"
        )
        yield f"The dependence of {members}{condition} {_verdict(row['lasts'], settings)}."
    if more := sum(row["probability"] >= _LEAST_GROUP for row in rows) - len(groups):
        yield f"The table of families has {more} more groups."
    if not groups:
        yield "No set of variables stands out as a group whose dependence could last or weaken."


def _verdict(lasts: float, settings: Mapping[str, Any]) -> str:
    words = "lasts at any level" if lasts >= 0.5 else "weakens as the level rises"
    if len(set(settings["family_lasts"])) == 1:
        return f"{words} by assumption, since no family of the other kind was allowed"
    sure = max(lasts, 1 - lasts)
    if sure < _LIKELY:
        return f"may last or weaken as the level rises: it lasts with probability {percent(lasts)}"
    return f"{'probably ' * (sure < _SURE)}{words}, with probability {percent(sure)}"
