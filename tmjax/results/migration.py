"""Bring the contents of a file from an earlier release up to date."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from tmjax.base.wording import KEYWORD, flag, with_flags
from tmjax.cautions import Caution, Kind
from tmjax.data.record import Record
from tmjax.margins.checks import check_margin, margin_cautions
from tmjax.margins.design import Design
from tmjax.margins.fit import with_record
from tmjax.margins.margins import Margins
from tmjax.margins.options import MarginOptions

# The first release saved no kinds, so a warning's kind is recognised by how its sentence opens.
_OPENINGS: dict[str, Kind] = {
    "A trend is left": "trend_left",
    "A season is left": "season_left",
    "The GEV distribution is a poor fit": "poor_margin",
    "The generalised Pareto tail is a poor fit": "poor_margin",
    "The unit Fréchet distribution is a poor fit": "poor_margin",
    "The fitted shape of": "bounded_tail",
    "Exceedances come in runs": "runs_of_exceedances",
}
# Declustered rows count as right if their mean span falls short of the window by less than this share.
_SPARE_ROWS = 0.03
# Format 1 named options in these irregular ways too.
_IRREGULAR = {
    "--margins rank --detrend (margins='rank')": f"{flag('margins', 'rank')} and {flag('detrend', True)}",
    "--margins gev or rank (margins=)": f"{flag('margins', 'gev')} or rank",
    "--location and --scale (location=, scale=)": f"{flag('location')} and {flag('scale')}",
    "period with --start and --end": f"period with {flag('start')} and {flag('end')}",
    "months with --months": f"months with {flag('months')}",
    "or --location trend": f"or {flag('location', 'trend')}",
    "or --location season": f"or {flag('location', 'season')}",
    "compare with --likelihood full": f"compare with {flag('likelihood', 'full')}",
}


def with_keywords_alone(
    record: Record, margins: Margins, run: dict[str, Any], settings: Mapping[str, Any]
) -> tuple[Record, Margins, dict[str, Any]]:
    """Reword saved messages that name each option twice, as a flag and then in brackets as a keyword.

    Files of any format may hold those. Only the fit's own options are reworded, so a column whose name
    merely looks like such a pair keeps it.
    """
    options = {*settings, *settings.get("prior", ())}

    def reworded(part: Any) -> Any:
        notes = tuple(_keywords_alone(note, options) for note in part.notes)
        cautions = (dataclasses.replace(c, text=_keywords_alone(c.text, options)) for c in part.cautions)
        return dataclasses.replace(part, notes=notes, cautions=tuple(cautions))

    if run.get("why"):
        run = run | {"why": _keywords_alone(run["why"], options)}
    return reworded(record), reworded(margins), run


def _keywords_alone(message: str, options: Collection[str]) -> str:
    for bracketed in re.finditer(rf"\({KEYWORD}\)", message):
        if bracketed[1] in options:
            keyword = f"`{bracketed[0][1:-1]}`"
            message = message.replace(f"{with_flags(keyword)} {bracketed[0]}", keyword)
    for old, new in _IRREGULAR.items():
        message = message.replace(old, new)
    return message


def from_format_1(record: Record, margins: Margins, settings: Mapping[str, Any]) -> tuple[Record, Margins]:
    """Restore the sign of the minima, which format 1 negated, and add what it lacks.

    It has no posterior of the margins, and some of today's cautions did not exist.
    """
    record = dataclasses.replace(record, values=record.upward(), months=tuple(sorted(settings["months"])))
    options = MarginOptions.among(settings)
    margins = with_record(margins, record, options, settings["seed"])
    margins = dataclasses.replace(margins, design=Design.of(record))  # The saved one lacks its means.
    checks = [check_margin(part, margins.z.index, margins.design) for part in margins.parts]
    found = margin_cautions(record, margins.design, margins.parts, checks, options.detrend)
    saved = [_with_kind(caution, margins.variables) for caution in margins.cautions]
    missed = [caution for caution in found if caution.kind not in {one.kind for one in saved}]
    cautions = (*saved, *missed, *_short_runs(record, margins, options.decluster))
    return record, dataclasses.replace(margins, cautions=cautions)


def _with_kind(caution: Caution, variables: Sequence[str]) -> Caution:
    """Recover a caution's kind and variables from its sentence, so that predictions can repeat it."""
    kind = next((kind for opening, kind in _OPENINGS.items() if caution.text.startswith(opening)), None)
    if caution.kind != "other" or kind is None:
        return caution
    named = [
        name for name in variables if re.search(rf"(?:[:,]| in| to| of) {re.escape(name)}[ ,.]", caution.text)
    ]
    return Caution(kind, caution.text, named)


def _short_runs(record: Record, margins: Margins, reach: int) -> list[Caution]:
    """Return a caution if the series was declustered into too many rows, as format 1 could be."""
    span = record.values.notna().any(axis=1).sum() / len(margins.z)
    if not reach or (short := 1 - span / (2 * reach + 1)) < _SPARE_ROWS:
        return []
    text = (
        f"The declustered rows of this saved fit span {span:.1f} time steps, not {2 * reach + 1}, so its "
        f"probabilities are about {short:.0%} too low. Fit the data again with {flag('decluster', reach)}."
    )
    return [Caution("short_runs", text)]
