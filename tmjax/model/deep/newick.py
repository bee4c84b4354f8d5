"""Newick, the text format of phylogenetic software. A branch's length is its parent's α less its own.

It is parsed here, since the libraries that read it do not say where a text goes wrong.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from tmjax.errors import InputError
from tmjax.model.deep.written import Branch
from tmjax.model.trees import MAX_VARIABLES

_TOKEN = re.compile(
    r"""(?P<skipped>\s+|\[[^\]]*\]) | '(?P<quoted>(?:[^']|'')*)' | (?P<mark>[(),:;])
    | (?P<bare>[^(),:;\[\]'\s](?:[^(),:;\[\]']*[^(),:;\[\]'\s])?)""",
    re.VERBOSE,
)
# Other programs round lengths, commonly to five digits or more.
_ROUNDING = 1e-4


@dataclass
class _Item:
    position: int
    children: list["_Item"] = field(default_factory=list)
    label: str | None = None
    length: float | None = None


def to_newick(root: Branch, label: Callable[[Branch], str] | None = None) -> str:
    """With leaves at a height of 0. `label` gives each inner node a text, such as its probability."""

    def write(node: Any, parent: Branch | None) -> str:
        if isinstance(node, Branch):
            inside = ",".join(write(child, node) for child in node.children)
            text, alpha = f"({inside}){label(node) if label else ''}", node.alpha
        else:
            text, alpha = _quoted(str(node)), 0
        return text if parent is None or parent.alpha is None else f"{text}:{parent.alpha - alpha:.15g}"

    return write(root, None) + ";"


def _quoted(name: str) -> str:
    # Other programs turn a bare underscore into a space, so it is quoted too.
    return name if re.fullmatch(r"[A-Za-z0-9.]+", name) else "'" + name.replace("'", "''") + "'"


def parse_newick(text: str, *, shape_alone: bool = False) -> Branch:
    """The α's come from the branches' lengths, or if there are none, from the inner nodes' labels.

    With `shape_alone` they may be absent, and the lengths need not bring all leaves to one height.
    """
    root = _Parser(text).tree()
    below = [item for item in _walk(root) if item is not root]
    if any(item.length is not None for item in below):
        for item in below:
            if item.length is not None and item.length < 0:
                raise InputError(
                    f"In the Newick tree, the branch to {_place(item)} has the length {item.length:g}, which "
                    "puts it above its parent. A length is the parent's α less the child's."
                )
        return _by_label(root, lambda item: None) if shape_alone else _by_length(root)
    if shape_alone:
        return _by_label(root, lambda item: None)
    return _by_label(root, _alpha_in_label)


def _walk(item: _Item) -> list[_Item]:
    return [item, *(lower for child in item.children for lower in _walk(child))]


def _place(item: _Item) -> str:
    what = _by_label(item, lambda item: None).place if item.children else repr(item.label)
    return f"{what} (character {item.position + 1})"


def _by_label(item: _Item, alpha: Callable[[_Item], float | None]) -> Branch:
    children = [_by_label(child, alpha) if child.children else child.label for child in item.children]
    return Branch(alpha(item), children)


def _alpha_in_label(item: _Item) -> float:
    try:
        return float(item.label or "")
    except ValueError:
        raise InputError(
            f"The Newick tree gives no α for {_place(item)}. Write it after the bracket, as in "
            "((A,B)0.5,C)0.9; or give every branch a length, as in ((A:0.5,B:0.5):0.4,C:0.9);"
        ) from None


def _by_length(item: _Item) -> Branch:
    children, heights = [], []
    for child in item.children:
        if child.length is None:
            raise InputError(
                f"In the Newick tree, the branch to {_place(child)} has no length. Give every branch one, "
                "or none and each node's α after its bracket, as in ((A,B)0.5,C)0.9;"
            )
        children.append(_by_length(child) if child.children else child.label)
        heights.append(child.length + (children[-1].alpha if child.children else 0))  # type: ignore[union-attr]
    if max(heights) - min(heights) > _ROUNDING:
        raise InputError(
            f"In the Newick tree, the leaves of {_place(item)} lie from {min(heights):g} to "
            f"{max(heights):g} below it. That distance is the node's α, so it must be the same for all."
        )
    # Sums of lengths miss the last digits, which matter at an α of exactly 1.
    alpha = round(max(heights), 14)
    return Branch(1.0 if 1 < alpha <= 1 + _ROUNDING else alpha, children)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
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

    def tree(self) -> _Item:
        if self.tokens[-1][0] != "(":
            raise self._error(self.tokens[-1][2], "no opening bracket")
        root = self._item(depth=0)
        self._take(";")
        if self._take("end") is None:
            raise self._error(self.tokens[-1][2], "more text after the tree's end")
        return root

    def _take(self, kind: str) -> str | None:
        return self.tokens.pop()[1] if self.tokens[-1][0] == kind else None

    def _item(self, depth: int) -> _Item:
        item = _Item(position=self.tokens[-1][2])
        if depth > MAX_VARIABLES:
            raise self._error(item.position, f"more than {MAX_VARIABLES} levels of brackets")
        if self._take("("):
            item.children.append(self._item(depth + 1))
            while self._take(","):
                item.children.append(self._item(depth + 1))
            if not self._take(")"):
                raise self._error(self.tokens[-1][2], "no comma or closing bracket")
        item.label = self._take("label")
        if not item.children and item.label is None:
            raise self._error(item.position, "a leaf without a name")
        if self._take(":"):
            item.length = self._length()
        return item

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
