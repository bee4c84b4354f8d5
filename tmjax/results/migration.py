"""Bring what an earlier format holds up to today's."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

from tmjax.base.wording import flag
from tmjax.cautions import Caution, Kind
from tmjax.data.record import Record
from tmjax.margins.checks import check_margin, margin_cautions
from tmjax.margins.fit import with_record
from tmjax.margins.margins import Margins
from tmjax.margins.options import MarginOptions

_OPENINGS: dict[str, Kind] = {
    "A trend is left": "trend_left",
    "A season is left": "season_left",
    "The GEV distribution is a poor fit": "poor_margin",
    "The generalised Pareto tail is a poor fit": "poor_margin",
    "The unit Fréchet distribution is a poor fit": "poor_margin",
    "The fitted shape of": "bounded_tail",
    "Exceedances come in runs": "runs_of_exceedances",
}
# Declustered rows that outnumber their spans by less than this share are right.
_SPARE_ROWS = 0.03


def from_format_1(record: Record, margins: Margins, settings: Mapping[str, Any]) -> tuple[Record, Margins]:
    """Format 1 has minima negated, and neither the margins' posterior nor the series behind the maxima."""
    record = dataclasses.replace(record, values=record.upward(), months=tuple(sorted(settings["months"])))
    fields = [field.name for field in dataclasses.fields(MarginOptions)]
    options = MarginOptions(**{name: settings[name] for name in fields if name in settings})
    margins = with_record(margins, record, options, settings["seed"])
    checks = [check_margin(part, margins.z.index, margins.design) for part in margins.parts]
    found = margin_cautions(margins.variables, margins.parts, checks, options.detrend, record.dated)
    saved = [_with_kind(caution, margins.variables) for caution in margins.cautions]
    missed = [caution for caution in found if caution.kind not in {one.kind for one in saved}]
    cautions = (*saved, *missed, *_short_runs(record, margins, options.decluster))
    return record, dataclasses.replace(margins, cautions=cautions)


def _with_kind(caution: Caution, variables: Sequence[str]) -> Caution:
    """The first release saved sentences alone. Predictions need kinds and variables to repeat them."""
    kind = next((kind for opening, kind in _OPENINGS.items() if caution.text.startswith(opening)), None)
    if caution.kind != "other" or kind is None:
        return caution
    named = [
        name for name in variables if re.search(rf"(?:[:,]| in| to| of) {re.escape(name)}[ ,.]", caution.text)
    ]
    return Caution(kind, caution.text, named)


def _short_runs(record: Record, margins: Margins, reach: int) -> list[Caution]:
    span = record.values.notna().any(axis=1).sum() / len(margins.z)
    if not reach or (short := 1 - span / (2 * reach + 1)) < _SPARE_ROWS:
        return []
    text = (
        f"The declustered rows of this saved fit span {span:.1f} time steps, not {2 * reach + 1}, so its "
        f"probabilities are about {short:.0%} too low. Fit the data again with {flag('decluster', reach)}."
    )
    return [Caution("short_runs", text)]
