"""The consensus tree in a terminal, with the sentences that say how to read it."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console

from tmjax.base.wording import listing, probability_text
from tmjax.posterior.annotated import MAJORITY, RIVAL, consensus_in
from tmjax.posterior.outline import node_mark, outline_lines
from tmjax.report.console import text

_MOST_RIVALS, _NAMED = 3, 6


def is_nested(summary: Mapping[str, Any]) -> bool:
    """Whether this is of trees of any depth. Two variables have the same one tree at either depth."""
    return summary["depth"] != 2 and len(summary["variables"]) > 2


def _is_fixed(summary: Mapping[str, Any]) -> bool:
    # A fixed partition can still lose a cluster, whose α_k may be 1.
    return is_nested(summary) and summary["settings"]["tree"] is not None


def print_consensus(summary: Mapping[str, Any], console: Console) -> None:
    heading, *lines = outline_lines(
        consensus_in(summary), console.width, console.encoding, fixed=_is_fixed(summary)
    )
    console.print(text(heading, "bold"), soft_wrap=True)
    console.print(text("\n".join(lines)), soft_wrap=True)


def tree_legend(summary: Mapping[str, Any], console: Console) -> str:
    group = "a group" if _is_fixed(summary) else "a group with a probability above 0.5"
    return f"{node_mark(console.encoding)} is {group}."


def beyond_the_consensus(summary: Mapping[str, Any]) -> list[str]:
    """What the drawing does not show: the root's chance of being 1, and the groups that it nearly has."""
    lines = []
    if (at_one := summary["summary"][0]["p_at_1"]) >= 0.01:
        lines.append(f"The root's α is exactly 1 with probability {probability_text(at_one)}.")
    if rivals := [row for row in summary["clades"] if RIVAL <= row["probability"] <= MAJORITY]:
        named = [f"{listing(row['members'], _NAMED)} ({row['probability']:.2f})" for row in rivals]
        more = f"; {len(rivals) - _MOST_RIVALS} more from {RIVAL} up" * (len(rivals) > _MOST_RIVALS)
        lines.append(f"Less probable groups, not in the tree: {'; '.join(named[:_MOST_RIVALS])}{more}.")
    if not _is_fixed(summary) and (best := summary["trees"][0]["probability"]) > MAJORITY:
        # A tree with most of the probability has exactly the clades that have most of it.
        lines.append(f"As a whole, this tree has probability {probability_text(best)}.")
    return lines
