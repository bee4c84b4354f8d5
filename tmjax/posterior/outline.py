"""The consensus tree as lines of text, for a terminal or a notebook of any width and encoding."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len, chop_cells

from tmjax.base.encodings import printable, spelled_for
from tmjax.base.wording import probability_text
from tmjax.posterior.annotated import ConsensusNode

# Columns that are kept for names, however deep the tree. With less than `_ROOMY` the headings are shortened.
_FOR_NAMES, _ROOMY = 9, 60


class _Strokes(NamedTuple):
    node: str
    fork: str
    last: str
    past: str
    leaf: str


_BOXES, _ASCII = _Strokes("●", "├─", "└─", "│ ", "─"), _Strokes("o", "|-", "`-", "| ", "-")
_Row = tuple[ConsensusNode | None, str]


def node_mark(encoding: str) -> str:
    return _strokes(encoding).node


def _strokes(encoding: str) -> _Strokes:
    return _BOXES if encoding.lower().startswith("utf") else _ASCII


def outline_lines(
    root: ConsensusNode, width: int, encoding: str = "utf-8", *, fixed: bool = False
) -> list[str]:
    """A line of headings, then a line a node with its probability and α, and one for its lone variables.

    A `fixed` shape has no probabilities. What is nested too deeply for `width` is continued further down.
    """

    def spell(words: str) -> str:
        return spelled_for(printable(words), encoding)

    def figures(node: ConsensusNode) -> list[str]:
        interval = " ({:.2f}–{:.2f})".format(*node.interval) if node.interval else ""
        probability = "" if node is root else probability_text(node.probability)
        return [probability, spell(f"{node.alpha:.2f}{interval}")]

    roomy = width >= _ROOMY
    of_alpha = "Mean α" if root.interval is None else "α (95% interval)" if roomy else "α (95%)"
    headings = ["Probability" if roomy else "Prob.", spell(of_alpha)]
    columns = zip(headings, *map(figures, [root, *root.below()]), strict=True)
    first, second = (max(map(len, column)) for column in columns)
    gap = "  " if roomy else " "

    def margin(probability: str = "", alpha: str = "") -> str:
        return ("" if fixed else f"{probability:>{first}}{gap}") + f"{alpha:<{second}}{gap}"

    rows = _rows(root, width - len(margin()), encoding)
    return [
        margin(*headings) + ("Fixed tree" if fixed else "Consensus tree" if roomy else "Consensus"),
        *((margin(*figures(node) if node else ()) + drawing).rstrip() for node, drawing in rows),
    ]


def _rows(root: ConsensusNode, width: int, encoding: str) -> Iterator[_Row]:
    """Each line's drawing, and the node whose figures belong beside it."""
    strokes, parts = _strokes(encoding), [root]
    step = 2 if 2 * root.depth + _FOR_NAMES <= width else 1

    def listed(node: ConsensusNode | None, start: str, indent: str, names: Sequence[str]) -> Iterator[_Row]:
        spelled = [spelled_for(printable(name), encoding) for name in names]
        first, *rest = _wrapped(spelled, max(width - len(start) - 1, _FOR_NAMES // 2))
        yield node, f"{start} {first}"
        yield from ((None, f"{indent}  {line}") for line in rest)

    def draw(node: ConsensusNode, start: str, indent: str, tag: str = "") -> Iterator[_Row]:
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
    """Lines break between names, and within one only if it is longer than a line."""
    lines: list[str] = []
    for item in [*(f"{name}," for name in names[:-1]), names[-1]]:
        for piece in [item] if cell_len(item) <= width else item.split(" "):
            if lines and cell_len(f"{lines[-1]} {piece}") <= width:
                lines[-1] += f" {piece}"
            else:
                lines += chop_cells(piece, width) or [""]
    return lines
