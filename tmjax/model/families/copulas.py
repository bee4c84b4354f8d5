"""Trees together with the family of each independent group, which is all that a prediction needs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Integer
from scipy.interpolate import CubicSpline

from tmjax.model.families.family import Family, tail_probability
from tmjax.model.families.logistic import Logistic
from tmjax.model.trees import Forest, Node, nest

_ALPHA_GRID = np.linspace(0.04, 1, 25)


def independent_groups(forest: Forest) -> Integer[np.ndarray, "*trees D"]:
    """Label each variable by its group: a child of the root if the root's α is 1, and else the whole tree."""
    return forest.clusters * (forest.root_alpha[..., None] == 1)


@dataclass(frozen=True, eq=False)
class Copulas:
    """Any number of trees with their families. Index it as an array of trees.

    Attributes:
        forest: the trees.
        family: for each variable, the number of its group's family among `families`.
        families: those that the fit chose among.
        threshold: the probability at which all families share their α's.
    """

    forest: Forest
    family: Integer[np.ndarray, "*trees D"]
    families: Sequence[Family]
    threshold: float

    @classmethod
    def logistic(cls, forest: Forest) -> "Copulas":
        """Read trees as the paper's model, whose α's mean the same at any threshold."""
        return cls(forest, np.broadcast_to(np.int8(0), forest.clusters.shape), [Logistic()], np.nan)

    @property
    def are_logistic(self) -> bool:
        """Whether there is no other family, so that the quicker forms for the paper's model apply."""
        return all(type(family) is Logistic for family in self.families)

    def __getitem__(self, trees: Any) -> "Copulas":
        return replace(self, forest=self.forest[trees], family=self.family[trees])

    def __len__(self) -> int:
        return len(self.forest)

    def of_variables(self, columns: Sequence[int]) -> "Copulas":
        """Keep only some variables."""
        return replace(self, forest=self.forest.of_variables(columns), family=self.family[..., columns])

    def probability(
        self, required: Float[np.ndarray, " D"], optional: Float[np.ndarray, " D"] | None
    ) -> float:
        """Find one tree's P(every Z exceeds `required`, and some Z exceeds `optional`), for Fréchet levels.

        A variable is left out of `required` by 0, and out of `optional` by inf.
        """
        if optional is None or np.any(optional <= required):
            tails = (tail_probability(family, group, required) for family, group in self._groups())
            return float(np.prod(list(tails)))
        if np.any(required == np.inf):
            return 0.0
        asked, so_far, with_option = np.flatnonzero((required > 0) | (optional < np.inf)).tolist(), 1.0, 0.0
        for family, group in self._groups(asked):
            own = tail_probability(family, group, required)
            if not group.children or np.isinf(optional[group.members]).all():
                own_with_option = tail_probability(family, group, optional)
            else:
                own_with_option = family.all_and_any_exceed(group, required, optional)
            with_option = with_option * own + (so_far - with_option) * own_with_option
            so_far *= own
        return with_option

    def simulate(
        self, shared: Float[np.ndarray, "nodes 2 points"], own: Float[np.ndarray, "D points"]
    ) -> Float[np.ndarray, "D points"]:
        """Turn uniform numbers into unit Fréchet draws of one tree. Each node takes the next of `shared`."""
        z = -1 / np.log1p(-own)
        for family, group in self._groups():
            if nodes := len(list(group.inner_nodes())):
                renumbered = group.named({column: place for place, column in enumerate(group.members)})
                z[group.members] = family.simulate(renumbered, shared[:nodes], own[group.members])
                shared = shared[nodes:]
        return z

    def pair_chi(self, levels: Float[np.ndarray, " L"]) -> Callable[[int, int], Float[np.ndarray, "trees L"]]:
        """Make a function of two columns that gives their χ(u) = 2 - log C(u, u) / log u at these levels."""
        on_grid = np.array([_chi_on_the_grid(family, self.threshold, levels) for family in self.families])
        curves = CubicSpline(_ALPHA_GRID, on_grid, axis=1)

        def chi(first: int, second: int) -> Float[np.ndarray, "trees L"]:
            alpha = self.forest.pair_alpha(first, [second])[:, 0]
            return np.clip(curves(alpha)[self.family[:, first], np.arange(len(alpha))], 0, 1)

        return chi

    def _groups(self, columns: Sequence[int] | None = None) -> Iterator[tuple[Family, Node]]:
        """Yield the independent groups of one tree, each with its family's parameters at its nodes."""
        if columns is not None and not columns:
            return
        root = nest(self.forest.labels, columns)
        for group in root.children if root.children and self.forest.node_alpha(root) == 1 else [root]:
            family = self.families[self.family[group.members[0]]]
            if nodes := list(group.inner_nodes()):
                alphas = np.array([self.forest.node_alpha(node) for node in nodes])
                for node, parameter in zip(nodes, family.parameter(alphas, self.threshold), strict=True):
                    node.parameter = float(parameter)
            yield family, group


def _chi_on_the_grid(
    family: Family, threshold: float, levels: Float[np.ndarray, " L"]
) -> Float[np.ndarray, "grid L"]:
    both = [
        [
            family.all_exceed(Node([0, 1], [Node([0]), Node([1])], parameter=parameter), np.full(2, z))
            for z in -1 / np.log(levels)
        ]
        for parameter in family.parameter(_ALPHA_GRID[:-1], threshold).tolist()
    ]
    # At an α of 1 every family is independence.
    return np.vstack([2 - np.log(2 * levels - 1 + both) / np.log(levels), np.zeros(len(levels))])
