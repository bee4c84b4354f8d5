"""A result's summary in a notebook. Users' names stay text, and are read neither as HTML nor as TeX."""

from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from tmjax.base.wording import probability_text

_MOST_ROWS = 20


def summary_html(heading: str, warnings: Sequence[str], tables: Mapping[str, pd.DataFrame]) -> str:
    """The heading, then the warnings, then each table under its caption."""
    parts = [f"<p><strong>{escape(heading)}</strong></p>"]
    parts += [f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in warnings]
    for caption, table in tables.items():
        if "probability" in table:
            table = table.assign(probability=table.probability.map(probability_text))
        parts += [
            f"<p>{escape(caption)}</p>",
            table.to_html(float_format="{:.3f}".format, max_rows=_MOST_ROWS),
        ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
