"""Single trees that sum up draws: the majority-rule consensus, and a shape with its typical α's."""

from collections.abc import Callable, Sequence
from typing import Any

from tmjax.model.deep.tree import Tree
from tmjax.model.deep.written import Branch
from tmjax.model.trees import Node


def consensus_tree(
    names: Sequence[str], root_alpha: float, clades: Sequence[Sequence[str]], alphas: Sequence[float]
) -> Tree:
    """From the clades with a probability above ½. Any two share a draw, so they are nested or apart."""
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


def named_shape(node: Node, names: Sequence[str], alpha: Callable[[Node], float | None]) -> Branch:
    children = [named_shape(c, names, alpha) if c.children else names[c.members[0]] for c in node.children]
    return Branch(alpha(node), children)
