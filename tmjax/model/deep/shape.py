"""The shape of a tree that a user fixes, whose α's are then estimated."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from tmjax.errors import InputError
from tmjax.model.deep.newick import parse_newick
from tmjax.model.deep.tree import Tree, as_branches, check_tree, for_columns
from tmjax.model.deep.written import Branch, check_alphas, parse_nested, tidied, with_columns


def read_shape(tree: Any, names: Sequence[Hashable]) -> Branch:
    """The shape with columns for leaves. Variables that it omits hang from the root.

    Args:
        tree: a `Tree`, Newick text, pairs of an α and children, or nested lists of names.
        names: of the data's columns.
    """
    if isinstance(tree, Tree):
        check_tree(tree)
        if tree.size != len(names):
            raise InputError(f"The tree has {tree.size} variables, and the data {len(names)}.")
        return tidied(as_branches(for_columns(tree, names)))
    if isinstance(tree, str):
        root = parse_newick(tree, shape_alone=True)
    else:
        root = parse_nested(tree, shape_alone=True)
    check_alphas(root)
    shape = tidied(with_columns(root, names, complete=False))
    return shape if isinstance(shape, Branch) else Branch(None, [shape])


def with_alphas(shape: Branch, alphas: Iterable[Any]) -> Branch:
    """The shape with these α's, in the order of `shape.branches()`."""
    remaining = iter(alphas)

    def filled(branch: Branch) -> Branch:
        return Branch(next(remaining), [filled(c) if isinstance(c, Branch) else c for c in branch.children])

    return filled(shape)


def tree_with_alphas(shape: Branch, alphas: Iterable[float]) -> Tree:
    """The same as a `Tree`."""
    return Tree.from_nested(with_alphas(shape, alphas))


def with_even_alphas(shape: Branch, root_alpha: float = 0.9) -> Tree:
    """A tree of this shape, whose α's are spread evenly from the root down."""
    steps = np.linspace(0, root_alpha, shape.depth + 2)[1:]
    return tree_with_alphas(shape, [steps[branch.depth] for branch in shape.branches()])


def as_lists(shape: Branch, names: Sequence[Any]) -> list[Any]:
    """The shape as nested lists of names, which `read_shape` reads back."""
    return [as_lists(child, names) if isinstance(child, Branch) else names[child] for child in shape.children]
