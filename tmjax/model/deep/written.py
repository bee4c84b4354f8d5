"""Trees as users write them, checked and turned into an order of the leaves with heights between them."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np

from tmjax.base.wording import listing
from tmjax.errors import InputError
from tmjax.model.trees import check_dimension

_EXAMPLE = "(0.9, [(0.5, [0, 1]), 2])"


class Branch(NamedTuple):
    """An inner node as it was written.

    Attributes:
        alpha: None if only the shape was given.
        children: branches, and columns or names for the leaves.
    """

    alpha: Any
    children: list[Any]

    def leaves(self) -> Iterator[Any]:
        """The columns or names under it, from left to right."""
        for child in self.children:
            yield from child.leaves() if isinstance(child, Branch) else [child]

    def branches(self) -> Iterator["Branch"]:
        """Itself and the branches below it, each before its children."""
        yield self
        for child in self.children:
            if isinstance(child, Branch):
                yield from child.branches()

    @property
    def place(self) -> str:
        """How an error points to it."""
        return f"the node over {listing(list(self.leaves()))}"

    @property
    def depth(self) -> int:
        """The most inner nodes from it down to a leaf, itself included."""
        return 1 + max((child.depth for child in self.children if isinstance(child, Branch)), default=0)


def _is_leaf(item: Any) -> bool:
    return isinstance(item, str | Integral) and not isinstance(item, bool)


def _is_collection(item: Any) -> bool:
    return np.iterable(item) and not isinstance(item, str | Mapping)


def _is_number(item: Any) -> bool:
    scalar = isinstance(item, jax.Array | np.ndarray) and item.ndim == 0
    return scalar or (isinstance(item, Real) and not isinstance(item, bool))


def parse_nested(nested: Any, *, shape_alone: bool = False) -> Branch:
    """From (α, children), or with `shape_alone` also from plain lists of children."""

    def has_alpha(items: list[Any], written: Any) -> bool:
        if len(items) != 2 or not _is_number(items[0]) or not _is_collection(items[1]):
            return False
        # In a shape, [1, [0, 2]] is column 1 beside a pair.
        return not shape_alone or isinstance(written, tuple) or not isinstance(items[0], Integral)

    def parse(written: Any, place: str) -> Branch:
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
        children = [item if _is_leaf(item) else parse(item, f"{inside}[{k}]") for k, item in enumerate(items)]
        if alpha is not None and len(children) < 2:
            raise InputError(
                f"{place} has {'one child' if children else 'no child'}, but a node needs two or more. "
                "Put a lone variable straight into its parent's list."
            )
        return Branch(alpha, children)

    return parse(nested, "tree")


def check_alphas(root: Branch) -> None:
    """Each α that is known now must lie in (0, 1], and none above its parent's."""

    def known(branch: Branch) -> bool:
        return branch.alpha is not None and not isinstance(branch.alpha, jax.core.Tracer)

    for branch in filter(known, root.branches()):
        if not 0 < float(branch.alpha) <= 1:
            raise InputError(f"The α of {branch.place} is {branch.alpha:g}, but it must lie in (0, 1].")
        for child in branch.children:
            if isinstance(child, Branch) and known(child) and float(child.alpha) > float(branch.alpha):
                raise InputError(
                    f"The α of {child.place} is {child.alpha:g}, which is above its parent's, "
                    f"{branch.alpha:g}. Dependence grows towards the leaves, so give it a smaller α: its "
                    "own, and not its ratio to the parent's."
                )


def natural_order(names: Sequence[str]) -> list[str]:
    """Alphabetical, with numbers by their value, so that "gauge 2" comes before "gauge 10"."""

    def key(name: str) -> tuple[list[Any], str]:
        return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))], name

    return sorted(names, key=key)


def with_columns(root: Branch, names: Sequence[Hashable] | None, *, complete: bool = True) -> Branch:
    """The same tree with a column for each leaf. Unless `complete`, those it omits hang from the root.

    A leaf is a name if there is such a name, and otherwise a column.
    """
    size = sum(1 for _ in root.leaves()) if names is None else len(names)
    check_dimension(size)
    column_of = {str(name): column for column, name in enumerate(() if names is None else names)}
    if names is not None and len(column_of) < size:
        raise InputError("Two variables have the same name. Rename one.")
    seen: dict[int, Branch] = {}

    def column(leaf: Any, parent: Branch) -> int:
        # Newick writers turn spaces into underscores.
        found = column_of.get(str(leaf), column_of.get(str(leaf).replace("_", " "), leaf))
        if isinstance(found, str) or not 0 <= found < size:
            known = f"the columns 0 to {size - 1}" if names is None else ", ".join(map(str, names))
            raise InputError(
                f"The tree names {leaf!r} in {parent.place}, which is not a variable. Choose from: {known}."
            )
        if found in seen:
            where = parent.place if seen[found] is parent else f"{seen[found].place} and in {parent.place}"
            raise InputError(f"The tree names {leaf!r} twice, in {where}. Give each variable one place.")
        seen[found] = parent
        return int(found)

    def convert(branch: Branch) -> Branch:
        children = [convert(c) if isinstance(c, Branch) else column(c, branch) for c in branch.children]
        return Branch(branch.alpha, children)

    converted = convert(root)
    omitted = [column for column in range(size) if column not in seen]
    if omitted and complete and names is not None:
        raise InputError(
            f"The tree lacks {listing([names[column] for column in omitted])}. Give every variable a place."
        )
    return Branch(converted.alpha, converted.children + omitted)


def tidied(branch: Branch) -> Any:
    """A tree of columns without empty or one-child nodes, with children sorted by their first columns."""
    children = [tidied(child) if isinstance(child, Branch) else child for child in branch.children]
    children = [child for child in children if not isinstance(child, Branch) or child.children]
    children.sort(key=lambda child: min(child.leaves()) if isinstance(child, Branch) else child)
    return children[0] if len(children) == 1 else Branch(branch.alpha, children)


def heights_between(branch: Branch) -> list[Any]:
    """For each pair of neighbouring leaves, the α of the node where they meet."""
    heights: list[Any] = []
    for child in branch.children:
        heights += [*(heights_between(child) if isinstance(child, Branch) else []), branch.alpha]
    return heights[:-1]


def from_heights(leaves: Sequence[Any], heights: Sequence[float]) -> Any:
    """The reverse of `heights_between`. Equal heights with nothing higher between them are one node."""
    if len(leaves) == 1:
        return leaves[0]
    top = max(heights)
    cuts = [0, *(gap + 1 for gap, height in enumerate(heights) if height == top), len(leaves)]
    spans = pairwise(cuts)
    return Branch(top, [from_heights(leaves[start:stop], heights[start : stop - 1]) for start, stop in spans])
