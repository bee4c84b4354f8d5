"""The majority-rule consensus tree, and its text: in brackets, in Newick, and as an outline of any width."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import pandas as pd
from rich.cells import cell_len, chop_cells

from tmjax.base.encodings import printable, spelled_for
from tmjax.base.wording import probability_text
from tmjax.model.deep.newick import to_newick
from tmjax.model.deep.tree import Tree, as_nodes
from tmjax.model.trees import Node

# The consensus has the clades with a probability above MAJORITY. Those from RIVAL up are named beside it.
MAJORITY, RIVAL = 0.5, 0.25
# From this probability up, a clade is marked and counted as well supported.
SURE = 0.95
# An outline keeps `_FOR_NAMES` columns for names at any depth, and shortens its headings below `_ROOMY`.
_FOR_NAMES, _ROOMY = 9, 60


def consensus_tree(
    names: Sequence[str], root_alpha: float, clades: Sequence[Sequence[str]], alphas: Sequence[float]
) -> Tree:
    """Build a tree from the clades with a probability above ½.

    Any two of them share a draw, so they are either nested or apart.
    """
    by_size = sorted(zip(map(set, clades), alphas, strict=True), key=lambda clade: -len(clade[0]))

    def node(members: set[str], alpha: float) -> tuple[float, list[Any]]:
        children, left = [], set(members)
        for clade, own in by_size:
            if clade <= left and clade != members:
                # Each α is estimated in the draws that have its clade, so it can come out above its parent's.
                children.append(node(clade, min(own, alpha * (1 - 1e-6))))
                left -= clade
        return alpha, [*children, *left]

    return Tree.from_nested(node(set(names), min(float(root_alpha), 1.0)), names)


def consensus_in(summary: Mapping[str, Any]) -> Node:
    """Return the consensus tree as `consensus_of` does, from what a result's `to_dict` gives."""
    names, root = summary["variables"], summary["summary"][0]
    centre = "median" if "median" in root else "mean"
    kept = [row for row in summary["clades"] if row["probability"] > MAJORITY]
    tree = consensus_tree(
        names, root[centre], [row["members"] for row in kept], [row[centre] for row in kept]
    )
    rows = {frozenset(row["members"]): row for row in kept} | {frozenset(names): root}

    consensus = as_nodes(tree)
    for node in consensus.inner_nodes():
        row = rows[frozenset(node.members)]
        node.probability, node.estimate = row.get("probability", 1.0), row[centre]
        node.interval = (row["lower"], row["upper"]) if "lower" in row else None
    return consensus


class _HasClades(Protocol):
    @property
    def variables(self) -> list[str]: ...

    def summary(self) -> pd.DataFrame: ...

    def clades(self, least: float) -> pd.DataFrame: ...


def consensus_of(result: _HasClades) -> Node:
    """Return the consensus tree of a `Fit` or a `Tally`, with each node's probability and interval."""
    root, clades = result.summary().iloc[0].to_dict(), result.clades(MAJORITY).to_dict("records")
    return consensus_in({"variables": result.variables, "summary": [root], "clades": clades})


def in_brackets(root: Node) -> str:
    """Write a tree of names as the tables do: "(A, B), C | D"."""

    def inside(node: Node) -> str:
        parts = [f"({inside(child)})" if child.children else child.members[0] for child in node.children]
        return ", ".join(parts or node.members)

    return " | ".join(map(inside, root.children))


def labelled_newick(root: Node, name: str = "") -> str:
    """Write Newick with `name` on the root, and on each clade its probability, which is read as support."""
    quoted = "'{}'".format(name.replace("'", "''")) if name else ""
    return to_newick(root, lambda node: quoted if node is root else f"{node.probability:.3f}")


class _Strokes(NamedTuple):
    node: str
    fork: str
    last: str
    past: str
    leaf: str


_BOXES, _ASCII = _Strokes("●", "├─", "└─", "│ ", "─"), _Strokes("o", "|-", "`-", "| ", "-")
_Row = tuple[Node | None, str]


def node_mark(encoding: str) -> str:
    return _strokes(encoding).node


def _strokes(encoding: str) -> _Strokes:
    return _BOXES if encoding.lower().startswith("utf") else _ASCII


def outline_lines(root: Node, width: int, encoding: str = "utf-8", *, fixed: bool = False) -> list[str]:
    """Draw a tree as text, with a line for each node's probability and α and one for its lone variables.

    A `fixed` shape has no probabilities. What is nested too deeply for `width` is continued further down.
    """

    def spell(words: str) -> str:
        return spelled_for(printable(words), encoding)

    def figures(node: Node) -> list[str]:
        interval = " ({:.2f}–{:.2f})".format(*node.interval) if node.interval else ""
        probability = "" if node is root else probability_text(node.probability)
        return [probability, spell(f"{node.estimate:.2f}{interval}")]

    roomy = width >= _ROOMY
    of_alpha = "Mean α" if root.interval is None else "α (95% interval)" if roomy else "α (95%)"
    headings = ["Probability" if roomy else "Prob.", spell(of_alpha)]
    columns = zip(headings, *map(figures, [root, *root.below()]), strict=True)
    first, second = (max(map(len, column)) for column in columns)
    space = "  " if roomy else " "

    def margin(probability: str = "", alpha: str = "") -> str:
        return ("" if fixed else f"{probability:>{first}}{space}") + f"{alpha:<{second}}{space}"

    rows = _rows(root, width - len(margin()), encoding)
    return [
        margin(*headings) + ("Fixed tree" if fixed else "Consensus tree" if roomy else "Consensus"),
        *((margin(*figures(node) if node else ()) + drawing).rstrip() for node, drawing in rows),
    ]


def _rows(root: Node, width: int, encoding: str) -> Iterator[_Row]:
    """Yield each line's drawing, with the node whose figures belong beside it."""
    strokes, parts = _strokes(encoding), [root]
    step = 2 if 2 * root.level_count + _FOR_NAMES <= width else 1

    def listed(node: Node | None, start: str, indent: str, names: Sequence[str]) -> Iterator[_Row]:
        spelled = [spelled_for(printable(name), encoding) for name in names]
        first, *rest = _wrapped(spelled, max(width - len(start) - 1, _FOR_NAMES // 2))
        yield node, f"{start} {first}"
        yield from ((None, f"{indent}  {line}") for line in rest)

    def draw(node: Node, start: str, indent: str, tag: str = "") -> Iterator[_Row]:
        if not node.clades:
            yield from listed(node, start + strokes.node, indent, node.members)
        elif indent and len(indent) + step + _FOR_NAMES > width:
            parts.append(node)
            yield None, f"{start}> part {len(parts)}"
        else:
            yield node, start + strokes.node + tag
            for clade in node.clades:
                ends = clade is node.clades[-1] and not node.alone
                corner, under = (strokes.last, "  ") if ends else (strokes.fork, strokes.past)
                yield from draw(clade, indent + corner[:step], indent + under[:step])
            if node.alone:
                twig = indent + strokes.last[:step] + strokes.leaf
                yield from listed(None, twig, indent + " " * step, node.alone)

    # Drawing a part can add further ones.
    for number, part in enumerate(parts, 1):
        yield from draw(part, "", "", f" part {number}" if number > 1 else "")


def _wrapped(names: Sequence[str], width: int) -> list[str]:
    """Break a list of names into lines, splitting a name only if it is longer than a line."""
    lines: list[str] = []
    for item in [*(f"{name}," for name in names[:-1]), names[-1]]:
        for piece in [item] if cell_len(item) <= width else item.split(" "):
            if lines and cell_len(f"{lines[-1]} {piece}") <= width:
                lines[-1] += f" {piece}"
            else:
                lines += chop_cells(piece, width) or [""]
    return lines
