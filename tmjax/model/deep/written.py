"""Read trees that are written as nested lists, check them, and convert between nodes and heights."""

import re
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from tmjax.base.wording import listing
from tmjax.errors import InputError
from tmjax.model.trees import Node, check_dimension

_EXAMPLE = "(0.9, [(0.5, [0, 1]), 2])"


def describe_node(node: Node) -> str:
    return f"the node over {listing(node.members)}"


def _is_leaf(item: Any) -> bool:
    return isinstance(item, str | Integral) and not isinstance(item, bool)


def _is_collection(item: Any) -> bool:
    return np.iterable(item) and not isinstance(item, str | Mapping)


def _is_number(item: Any) -> bool:
    scalar = isinstance(item, jax.Array | np.ndarray) and item.ndim == 0
    return scalar or (isinstance(item, Real) and not isinstance(item, bool))


def parse_nested(nested: Any, *, shape_alone: bool = False) -> Node:
    """Read nested pairs of an α and children. With `shape_alone`, plain lists of children are nodes too."""

    def has_alpha(items: list[Any], written: Any) -> bool:
        if len(items) != 2 or not _is_number(items[0]) or not _is_collection(items[1]):
            return False
        # In a shape, [1, [0, 2]] is column 1 beside a pair.
        return not shape_alone or isinstance(written, tuple) or not isinstance(items[0], Integral)

    def parse(written: Any, place: str) -> Node:
        items = list(written) if _is_collection(written) else []
        if has_alpha(items, written):
            alpha, items, inside = items[0], list(items[1]), f"{place}[1]"
        elif shape_alone and _is_collection(written):
            alpha, inside = None, place
        else:
            form = "a list of children" if shape_alone else "a pair of α and a list of children"
            raise InputError(
                f"{place} is {written!r}, but a node is {form}, and a leaf is a column or a name. "
                f"Write the tree like {_EXAMPLE}."
            )
        children = [
            Node([item]) if _is_leaf(item) else parse(item, f"{inside}[{k}]") for k, item in enumerate(items)
        ]
        if alpha is not None and len(children) < 2:
            raise InputError(
                f"{place} has {'one child' if children else 'no child'}, but a node needs two or more. "
                "Put a lone variable straight into its parent's list."
            )
        return Node.over([child for child in children if child.members], alpha)

    return parse(nested, "tree")


def check_alphas(root: Node) -> None:
    """Refuse an α outside (0, 1] or above its parent's. Absent and traced α's pass."""

    def known(node: Node) -> bool:
        return node.alpha is not None and not isinstance(node.alpha, jax.core.Tracer)

    for node in filter(known, root.inner_nodes()):
        if not 0 < float(node.alpha) <= 1:
            raise InputError(f"The α of {describe_node(node)} is {node.alpha:g}, but it must lie in (0, 1].")
        for child in node.clades:
            if known(child) and float(child.alpha) > float(node.alpha):
                raise InputError(
                    f"The α of {describe_node(child)} is {child.alpha:g}, which is above its parent's, "
                    f"{node.alpha:g}. Dependence grows towards the leaves, so give it a smaller α: its "
                    "own, and not its ratio to the parent's."
                )


def natural_order(names: Sequence[str]) -> list[str]:
    """Sort names alphabetically, with numbers by their value: "gauge 2" comes before "gauge 10"."""

    def key(name: str) -> tuple[list[Any], str]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))], name

    return sorted(names, key=key)


def with_columns(root: Node, names: Sequence[Hashable] | None, *, complete: bool = True) -> Node:
    """Replace each leaf by its column. Unless `complete`, omitted variables hang from the root.

    A leaf is a name if there is such a name, and otherwise a column.
    """
    size = len(root.members) if names is None else len(names)
    check_dimension(size)
    column_of = {str(name): column for column, name in enumerate(() if names is None else names)}
    if names is not None and len(column_of) < size:
        raise InputError("Two variables have the same name. Rename one.")
    seen: dict[int, Node] = {}

    def column(leaf: Any, parent: Node) -> int:
        # Newick writers turn spaces into underscores.
        found = column_of.get(str(leaf), column_of.get(str(leaf).replace("_", " "), leaf))
        if isinstance(found, str) or not 0 <= found < size:
            known = f"the columns 0 to {size - 1}" if names is None else ", ".join(map(str, names))
            raise InputError(
                f"The tree names {leaf!r} in {describe_node(parent)}, which is not a variable. "
                f"Choose from: {known}."
            )
        if found in seen:
            where = " and in ".join(map(describe_node, dict.fromkeys([seen[found], parent])))
            raise InputError(f"The tree names {leaf!r} twice, in {where}. Give each variable one place.")
        seen[found] = parent
        return int(found)

    def convert(parent: Node) -> Node:
        children = [
            convert(c) if c.children else Node([column(c.members[0], parent)]) for c in parent.children
        ]
        return Node.over(children, parent.alpha)

    converted = convert(root)
    omitted = [column for column in range(size) if column not in seen]
    if omitted and complete and names is not None:
        raise InputError(
            f"The tree lacks {listing([names[column] for column in omitted])}. Give every variable a place."
        )
    return Node.over(converted.children + [Node([column]) for column in omitted], converted.alpha)


def tidied(node: Node) -> Node:
    """Drop the nodes with one child from a tree of columns, and sort children by their first columns."""
    children = sorted(map(tidied, node.children), key=lambda child: child.members[0])
    return children[0] if len(children) == 1 else Node(sorted(node.members), children, node.alpha)


def heights_between(node: Node) -> list[Any]:
    """Return, for each pair of neighbouring leaves, the α of the node where they meet."""
    heights: list[Any] = []
    for child in node.children:
        heights += [*heights_between(child), node.alpha]
    return heights[:-1]


def from_heights(order: Sequence[int], heights: Sequence[float]) -> Node:
    """Undo `heights_between`. Equal heights with nothing higher between them are one node."""
    if len(order) == 1:
        return Node(list(order))
    top = max(heights)
    cuts = [0, *(place + 1 for place, height in enumerate(heights) if height == top), len(order)]
    children = [from_heights(order[start:stop], heights[start : stop - 1]) for start, stop in pairwise(cuts)]
    return Node(sorted(order), children, top)
