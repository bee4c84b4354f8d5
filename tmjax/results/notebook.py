"""A result's summary in a notebook. Users' names stay text, and are read neither as HTML nor as TeX."""

from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from tmjax.base.wording import probability_text
from tmjax.model.trees import Node
from tmjax.posterior.consensus import outline_lines

_MOST_ROWS, _COLUMNS = 20, 100


def summary_html(
    heading: str,
    warnings: Sequence[str],
    tables: Mapping[str, pd.DataFrame],
    consensus: Node | None = None,
    *,
    fixed: bool = False,
) -> str:
    """Lay out the heading, the warnings, the consensus tree if given, and each table under its caption."""
    parts = [f"<p><strong>{escape(heading)}</strong></p>"]
    parts += [f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in warnings]
    if consensus:
        drawing = escape("\n".join(outline_lines(consensus, _COLUMNS, fixed=fixed)))
        parts.append(f'<pre style="line-height: 1.2">{drawing}</pre>')
    for caption, table in tables.items():
        if "probability" in table:
            table = table.assign(probability=table.probability.map(probability_text))
        parts += [
            f"<p>{escape(caption)}</p>",
            table.to_html(float_format="{:.3f}".format, max_rows=_MOST_ROWS),
        ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
