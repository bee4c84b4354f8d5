"""The consensus tree in a terminal, with the sentences that say how to read it."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console

from tmjax.base.wording import listing, probability_text
from tmjax.posterior.consensus import MAJORITY, RIVAL, consensus_in, node_mark, outline_lines
from tmjax.report.console import text
from tmjax.results.result import has_fixed_shape

_MOST_RIVALS, _NAMED = 3, 6


def print_consensus(summary: Mapping[str, Any], console: Console) -> None:
    heading, *lines = outline_lines(
        consensus_in(summary), console.width, console.encoding, fixed=has_fixed_shape(summary)
    )
    console.print(text(heading, "bold"), soft_wrap=True)
    console.print(text("\n".join(lines)), soft_wrap=True)


def tree_legend(summary: Mapping[str, Any], console: Console) -> str:
    group = "a group" if has_fixed_shape(summary) else "a group with a probability above 0.5"
    return f"{node_mark(console.encoding)} is {group}."


def beyond_the_consensus(summary: Mapping[str, Any]) -> list[str]:
    """Say what the drawing omits: the probability that the root's α is 1, and the groups it nearly has."""
    lines = []
    if (at_one := summary["summary"][0]["p_at_1"]) >= 0.01:
        lines.append(f"The root's α is exactly 1 with probability {probability_text(at_one)}.")
    if rivals := [row for row in summary["clades"] if RIVAL <= row["probability"] <= MAJORITY]:
        named = [f"{listing(row['members'], _NAMED)} ({row['probability']:.2f})" for row in rivals]
        more = f"; {len(rivals) - _MOST_RIVALS} more from {RIVAL} up" * (len(rivals) > _MOST_RIVALS)
        lines.append(f"Less probable groups, not in the tree: {'; '.join(named[:_MOST_RIVALS])}{more}.")
    if not has_fixed_shape(summary) and (best := summary["trees"][0]["probability"]) > MAJORITY:
        # A tree with most of the probability has exactly the clades that have most of it.
        lines.append(f"As a whole, this tree has probability {probability_text(best)}.")
    return lines
