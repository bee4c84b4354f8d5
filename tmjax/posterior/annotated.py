"""The consensus tree with each node's probability and interval, as it is printed, drawn and saved."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import pandas as pd

from tmjax.model.deep.newick import to_newick
from tmjax.model.deep.tree import as_branches
from tmjax.model.deep.written import Branch
from tmjax.posterior.consensus import consensus_tree

# The consensus has the clades above the first. Those from the second up are worth a mention beside it.
MAJORITY, RIVAL = 0.5, 0.25
# From here up a clade is marked and counted as well supported.
SURE = 0.95


class ConsensusNode(NamedTuple):
    """An inner node of the consensus tree.

    Attributes:
        members: the variables under it, in the order of the columns.
        probability: of its clade; 1 for the root.
        alpha: the median α in the draws that have the clade, or in a tally the mean.
        interval: the 95% interval of that α. A tally has none.
        height: `alpha`, but never above the parent's, as in `Fit.consensus`.
        children: nodes and names, in the order of their first columns.
    """

    members: list[str]
    probability: float
    alpha: float
    interval: tuple[float, float] | None
    height: float
    children: list[Any]

    @property
    def clades(self) -> list["ConsensusNode"]:
        """The children that are nodes."""
        return [child for child in self.children if not isinstance(child, str)]

    @property
    def alone(self) -> list[str]:
        """The children that are variables."""
        return [child for child in self.children if isinstance(child, str)]

    @property
    def depth(self) -> int:
        """The most nodes from it down to a variable, itself included."""
        return 1 + max((clade.depth for clade in self.clades), default=0)

    def below(self) -> Iterator["ConsensusNode"]:
        """All the nodes under it, each before its children."""
        for clade in self.clades:
            yield clade
            yield from clade.below()

    def leaves(self) -> Iterator[str]:
        """Its variables in the order in which they are drawn."""
        for child in self.children:
            yield from [child] if isinstance(child, str) else child.leaves()


def annotate_consensus(
    names: Sequence[str], root: Mapping[str, Any], clades: Sequence[Mapping[str, Any]]
) -> ConsensusNode:
    """From the first row of a result's `summary`, and the rows of its `clades`."""
    centre = "median" if "median" in root else "mean"
    kept = [row for row in clades if row["probability"] > MAJORITY]
    tree = consensus_tree(
        names, root[centre], [row["members"] for row in kept], [row[centre] for row in kept]
    )
    rows = {frozenset(row["members"]): row for row in kept} | {frozenset(names): root}

    def annotate(branch: Branch) -> ConsensusNode:
        members = frozenset(branch.leaves())
        row = rows[members]
        return ConsensusNode(
            members=[name for name in names if name in members],
            probability=row.get("probability", 1.0),
            alpha=row[centre],
            interval=(row["lower"], row["upper"]) if "lower" in row else None,
            height=branch.alpha,
            children=[annotate(child) if isinstance(child, Branch) else child for child in branch.children],
        )

    return annotate(as_branches(tree))


class _HasClades(Protocol):
    @property
    def variables(self) -> list[str]: ...

    def summary(self) -> pd.DataFrame: ...

    def clades(self, least: float) -> pd.DataFrame: ...


def consensus_of(result: _HasClades) -> ConsensusNode:
    """Of a `Fit` or a `Tally`."""
    root, clades = result.summary().iloc[0].to_dict(), result.clades(MAJORITY).to_dict("records")
    return annotate_consensus(result.variables, root, clades)


def consensus_in(summary: Mapping[str, Any]) -> ConsensusNode:
    """Of what a result's `to_dict` gives."""
    return annotate_consensus(summary["variables"], summary["summary"][0], summary["clades"])


def in_brackets(root: ConsensusNode) -> str:
    """As tables write trees: "(A, B), C | D"."""

    def inside(node: ConsensusNode) -> str:
        return ", ".join(child if isinstance(child, str) else f"({inside(child)})" for child in node.children)

    return " | ".join(child if isinstance(child, str) else inside(child) for child in root.children)


def labelled_newick(root: ConsensusNode, name: str = "") -> str:
    """A clade's label, which programs read as its support, is its probability. The root's is `name`."""
    labels = {frozenset(node.members): f"{node.probability:.3f}" for node in root.below()}
    labels[frozenset(root.members)] = "'{}'".format(name.replace("'", "''")) if name else ""

    def branch(node: ConsensusNode) -> Branch:
        return Branch(
            node.height, [child if isinstance(child, str) else branch(child) for child in node.children]
        )

    return to_newick(branch(root), lambda inner: labels[frozenset(inner.leaves())])
