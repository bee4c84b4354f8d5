"""Trees together with the family of each independent group, which is all that a prediction needs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Integer
from scipy.interpolate import CubicSpline

from tmjax.model.families.family import Family, Points, frechet_above, tail_probability
from tmjax.model.families.logistic import Logistic
from tmjax.model.families.regions import (
    Counts,
    Quota,
    Region,
    by_inclusion_exclusion,
    frechet_of,
    levels_of_counts,
    of_both,
    survival_of,
)
from tmjax.model.trees import Forest, Node, nest

_ALPHA_GRID = np.linspace(0.04, 1, 25)
# Beyond these levels a probability is 1 or 0 to all its digits, so no family is asked about them.
_RANGE = 1 / 36, 1e250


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

    def probabilities(self, region: Region) -> Float[np.ndarray, "trees ..."]:
        """Find the probability of each event in a batch, whose first axis goes with the trees."""
        if self.forest.size <= 2:
            columns = list(range(self.forest.size))
            return region.probability(partial(by_inclusion_exclusion, self._joint_tails, columns))
        found = np.empty(region.above.shape[:-1])
        for number in range(len(self)):
            count = partial(_count_exceedances, list(self[number]._groups()))
            for case in np.ndindex(found.shape[1:]):
                found[number, *case] = region.at((number, *case)).probability(count)
        return found

    def _joint_tails(self, z: Float[np.ndarray, "trees ... D"]) -> Float[np.ndarray, "trees ..."]:
        """Find the probability that one or two variables exceed their levels, for all trees at once."""
        tails = np.prod(survival_of(z), axis=-1)
        if self.forest.size == 1 or not z.any(axis=tuple(range(z.ndim - 1))).all():
            return tails
        alpha = self.forest.meeting_alpha([0, 1])
        for number, family in enumerate(self.families):
            if (trees := (alpha < 1) & (self.family[:, 0] == number)).any():
                parameter = family.parameter(alpha[trees], self.threshold).reshape(-1, *[1] * (z.ndim - 2))
                first, second = np.moveaxis(np.clip(z[trees], *_RANGE), -1, 0)
                tails[trees] = family.both_exceed(first, second, parameter)
        return np.where((z < np.inf).all(axis=-1), tails, 0)

    def log_density_at(self, z: Points) -> Float[np.ndarray, " points"]:
        """Find the log density of one tree's copula at the rows of `z` that are not NaN."""
        groups = self._groups(np.flatnonzero(~np.isnan(z[:, 0])).tolist())
        densities = (family.log_density_at(group, z) for family, group in groups if group.children)
        return sum(densities, np.zeros(z.shape[1]))

    def simulate_at(self, z: Points, generator: np.random.Generator) -> Points:
        """Fill the rows of `z` that are NaN with draws of one tree, given the other rows."""
        z = z.copy()
        for family, group in self._groups():
            unknown = np.isnan(z[group.members, 0])
            if unknown.all():
                nodes = len(list(group.inner_nodes()))
                shared, own = _open_uniforms(generator, nodes, len(group.members), z.shape[1])
                z[group.members] = _simulate_group(family, group, shared, own)
            elif unknown.any():
                z = family.simulate_at(group, z, generator)
        return z

    def simulate_above(self, levels: Points, generator: np.random.Generator) -> Points:
        """Draw from one tree, given that all levels are exceeded. A variable without one has a row of 0."""
        z = np.full(levels.shape, np.nan)
        for family, group in self._groups(np.flatnonzero(levels.any(axis=1)).tolist()):
            if group.children:
                above = family.simulate_above(group, np.maximum(levels, _RANGE[0]), generator)
                z[group.members] = above[group.members]
            else:
                z[group.members] = frechet_above(levels[group.members], generator)
        return self.simulate_at(z, generator)

    def sample(self, count: int, generator: np.random.Generator) -> Float[np.ndarray, "D {count}"]:
        """Draw from one tree."""
        return self.simulate_at(np.full((self.forest.size, count), np.nan), generator)

    def simulate(
        self, shared: Float[np.ndarray, "nodes 2 points"], own: Float[np.ndarray, "D points"]
    ) -> Float[np.ndarray, "D points"]:
        """Turn uniform numbers into unit Fréchet draws of one tree. Each node takes the next of `shared`."""
        z = np.empty(own.shape)
        for family, group in self._groups():
            nodes = len(list(group.inner_nodes()))
            z[group.members] = _simulate_group(family, group, shared[:nodes], own[group.members])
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


def _count_exceedances(
    groups: Sequence[tuple[Family, Node]], required: Float[np.ndarray, " D"], quotas: Sequence[Quota]
) -> Counts:
    """Make one tree's table of counts from those of its independent groups."""
    table = np.ones((1,) * len(quotas))
    if np.any(required == np.inf):
        return np.zeros(table.shape)
    asked = np.any([required > 0, *(levels < np.inf for levels, _ in quotas)], axis=0)
    for family, group in groups:
        if not asked[group.members].any():
            continue
        if not asked[group.members].all():
            group = group.of_members(np.flatnonzero(asked).tolist())
        levels = levels_of_counts(group.members, required, quotas)
        if not group.children:
            own = survival_of(levels)
        elif levels.size == 1:
            own = np.full(levels.shape, tail_probability(family, group, required))
        else:
            counted = [quota for quota, length in zip(quotas, levels.shape, strict=True) if length > 1]
            own = family.count_exceedances(group, required, counted).reshape(levels.shape)
        table = of_both(table, np.asarray(own), quotas)
    return table


def _simulate_group(
    family: Family, group: Node, shared: Float[np.ndarray, "nodes 2 points"], own: Points
) -> Points:
    if not group.children:
        return frechet_of(own)
    renumbered = group.named({column: place for place, column in enumerate(group.members)})
    return family.simulate(renumbered, shared, own)


def _open_uniforms(
    generator: np.random.Generator, nodes: int, variables: int, points: int
) -> tuple[Float[np.ndarray, "{nodes} 2 {points}"], Float[np.ndarray, "{variables} {points}"]]:
    """Draw what `Family.simulate` takes. No number is 0."""
    tiny = np.finfo(float).tiny
    return generator.uniform(tiny, 1, (nodes, 2, points)), generator.uniform(tiny, 1, (variables, points))


def _chi_on_the_grid(
    family: Family, threshold: float, levels: Float[np.ndarray, " L"]
) -> Float[np.ndarray, "grid L"]:
    z = -1 / np.log(levels)
    both = family.both_exceed(z, z, family.parameter(_ALPHA_GRID[:-1], threshold)[:, None])
    # At an α of 1 every family is independence.
    return np.vstack([2 - np.log(2 * levels - 1 + both) / np.log(levels), np.zeros(len(levels))])
