"""Newick, the text format of phylogenetic software. A branch's length is its parent's α less its own.

It is parsed here, since the libraries that read it do not say where a text goes wrong.
"""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

from tmjax.errors import InputError
from tmjax.model.deep.written import describe_node
from tmjax.model.trees import MAX_VARIABLES, Node

_TOKEN = re.compile(
    r"""(?P<skipped>\s+|\[[^\]]*\]) | '(?P<quoted>(?:[^']|'')*)' | (?P<mark>[(),:;])
    | (?P<bare>[^(),:;\[\]'\s](?:[^(),:;\[\]']*[^(),:;\[\]'\s])?)""",
    re.VERBOSE,
)
_QUOTED = r"'(?:[^']|'')*'"
# Other programs round lengths, commonly to five digits or more.
_ROUNDING = 1e-4


class _Written(NamedTuple):
    """Where a node starts in the text, and the label and branch length that are written after it."""

    position: int
    label: str | None
    length: float | None


def to_newick(root: Node, label: Callable[[Node], str] | None = None) -> str:
    """Write a tree with its leaves at height 0. `label` gives each inner node a text, such as its support."""

    def write(node: Node, parent: Node | None) -> str:
        if node.children:
            inside = ",".join(write(child, node) for child in node.children)
            text, alpha = f"({inside}){label(node) if label else ''}", node.alpha
        else:
            text, alpha = _quoted(str(node.members[0])), 0
        return text if parent is None or parent.alpha is None else f"{text}:{parent.alpha - alpha:.15g}"

    return write(root, None) + ";"


def _quoted(name: str) -> str:
    # Other programs turn a bare underscore into a space, so it is quoted too.
    return name if re.fullmatch(r"[A-Za-z0-9.]+", name) else "'" + name.replace("'", "''") + "'"


def parse_newick(text: str, *, shape_alone: bool = False) -> Node:
    """Read a tree, with α's from the branches' lengths, or if there are none, from the inner nodes' labels.

    With `shape_alone` the α's are not read, so the lengths may be any numbers. The text may be a NEXUS file.
    """
    parser = _Parser(*_from_nexus(text)) if is_nexus(text) else _Parser(text, {})
    root, written = parser.tree(), parser.written
    if shape_alone:
        return root
    lengths = {
        node: own.length for node, own in written.items() if node is not root and own.length is not None
    }
    for node, length in lengths.items():
        if length < 0:
            raise InputError(
                f"In the Newick tree, the branch to {_place(node, written)} has the length {length:g}, which "
                "puts it above its parent. A length is the parent's α less the child's."
            )
    # The parser finishes each child before its parent, whose α may need the child's.
    for node in (node for node in written if node.children):
        node.alpha = _alpha_from_lengths(node, written) if lengths else _alpha_in_label(node, written)
    return root


def is_nexus(text: str) -> bool:
    return text.lstrip().lower().startswith("#nexus")


def _from_nexus(text: str) -> tuple[str, dict[str, str]]:
    """Return the one tree of a NEXUS file as Newick, and the names that its leaves' numbers stand for."""
    plain = re.sub(rf"({_QUOTED})|\[[^\]]*\]", lambda found: found[1] or "", text)
    commands = [command.strip() for command in re.findall(rf"(?:{_QUOTED}|[^;'])+", plain)]
    trees = [
        found[1] for one in commands if (found := re.match(rf"(?is)u?tree\s(?:{_QUOTED}|[^='])*=(.*)", one))
    ]
    if len(trees) != 1:
        raise InputError(
            f"The NEXUS file has {len(trees)} trees. Give a file with one, such as their consensus."
        )
    table = next((one[len("translate") :] for one in commands if one.lower().startswith("translate")), "")
    pairs = re.findall(rf"([^\s,']+)\s+({_QUOTED}|[^\s,']+)", table)
    return f"{trees[0]};", {key: re.sub("'(')?", r"\1", name) for key, name in pairs}


def _place(node: Node, written: dict[Node, _Written]) -> str:
    what = describe_node(node) if node.children else repr(node.members[0])
    return f"{what} (character {written[node].position + 1})"


def _alpha_in_label(node: Node, written: dict[Node, _Written]) -> float:
    try:
        return float(written[node].label or "")
    except ValueError:
        raise InputError(
            f"The Newick tree gives no α for {_place(node, written)}. Write it after the bracket, as in "
            "((A,B)0.5,C)0.9; or give every branch a length, as in ((A:0.5,B:0.5):0.4,C:0.9);"
        ) from None


def _alpha_from_lengths(node: Node, written: dict[Node, _Written]) -> float:
    heights = []
    for child in node.children:
        if (length := written[child].length) is None:
            raise InputError(
                f"In the Newick tree, the branch to {_place(child, written)} has no length. Give every "
                "branch one, or none and each node's α after its bracket, as in ((A,B)0.5,C)0.9;"
            )
        heights.append(length + (child.alpha if child.children else 0))
    if max(heights) - min(heights) > _ROUNDING:
        raise InputError(
            f"In the Newick tree, the leaves of {_place(node, written)} lie from {min(heights):g} to "
            f"{max(heights):g} below it. That distance is the node's α, so it must be the same for all."
        )
    # Sums of lengths miss the last digits, which matter at an α of exactly 1.
    alpha = round(max(heights), 14)
    return 1.0 if 1 < alpha <= 1 + _ROUNDING else alpha


class _Parser:
    def __init__(self, text: str, translated: dict[str, str]) -> None:
        self.text, self.translated = text, translated
        self.written: dict[Node, _Written] = {}
        self.tokens: list[tuple[str, str, int]] = []
        quoted = {token["quoted"] for token in _TOKEN.finditer(text)}
        position = 0
        while position < len(text):
            token = _TOKEN.match(text, position)
            if token is None:
                raise self._error(position, "a quote or a square bracket without its partner")
            if token["mark"]:
                self.tokens.append((token["mark"], token["mark"], position))
            elif bare := token["bare"]:
                # Beside 'a_b', a_b can only be Newick's spelling of "a b".
                self.tokens.append(("label", bare.replace("_", " ") if bare in quoted else bare, position))
            elif not token["skipped"]:
                self.tokens.append(("label", token["quoted"].replace("''", "'"), position))
            position = token.end()
        self.tokens.append(("end", "", len(text)))
        self.tokens.reverse()

    def tree(self) -> Node:
        if self.tokens[-1][0] != "(":
            raise self._error(self.tokens[-1][2], "no opening bracket")
        root = self._node(depth=0)
        self._take(";")
        if self._take("end") is None:
            raise self._error(self.tokens[-1][2], "more text after the tree's end")
        return root

    def _take(self, kind: str) -> str | None:
        return self.tokens.pop()[1] if self.tokens[-1][0] == kind else None

    def _node(self, depth: int) -> Node:
        position, children = self.tokens[-1][2], []
        if depth > MAX_VARIABLES:
            raise self._error(position, f"more than {MAX_VARIABLES} levels of brackets")
        if self._take("("):
            children.append(self._node(depth + 1))
            while self._take(","):
                children.append(self._node(depth + 1))
            if not self._take(")"):
                raise self._error(self.tokens[-1][2], "no comma or closing bracket")
        label = self._take("label")
        if not children and label is None:
            raise self._error(position, "a leaf without a name")
        node = Node.over(children) if children else Node([self.translated.get(str(label), label)])
        self.written[node] = _Written(position, label, self._length() if self._take(":") else None)
        return node

    def _length(self) -> float:
        position = self.tokens[-1][2]
        try:
            length = float(self._take("label") or "")
        except ValueError:
            length = math.nan
        if not math.isfinite(length):
            raise self._error(position, "a length that is not a number")
        return length

    def _error(self, position: int, fault: str) -> InputError:
        near = self.text[max(0, position - 15) : position + 15]
        return InputError(
            f"The Newick tree has {fault} at character {position + 1}, near {near!r}. Write it like "
            "((A,B),C); and put a name with brackets, commas, colons or quotes in single quotes."
        )
