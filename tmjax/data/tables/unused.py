"""Options that were given, but that this input has no use for."""

from collections.abc import Collection

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.data.options import DataOptions

# What each option needs, as a message names it.
_NEEDS = {
    "workbook": ("sheet",),
    "text file or workbook": ("header_row",),
    "text file or JSON file": ("encoding",),
    "EPA file": ("epa_monitors", "epa_duration", "epa_events", "epa_completeness"),
    "date column": ("date_order", "date_format", "duplicates"),
    flag("block"): ("coverage", "short_blocks"),
}


def unused_option_cautions(options: DataOptions, found: Collection[str]) -> list[Caution]:
    """`found` holds the kinds of the input's files, and "date column" if it has one."""
    found, usual = {*found, *[flag("block")] * (options.block is not None)}, DataOptions()
    return [
        Caution("unused_option", f"{flag(name)} has no effect, since there is no {need}. Leave it out.")
        for need, names in _NEEDS.items()
        for name in names
        if found.isdisjoint(need.split(" or ")) and getattr(options, name) != getattr(usual, name)
    ]
