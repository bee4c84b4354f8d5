"""The Gaussian copula as a `Family`. Its parameter is the correlation of the pairs that meet at a node.

Correlations grow down the tree, so a variable is a sum of independent normal steps along its path. Given
the steps above a node its children are independent. So a joint tail is a product, averaged over one step at
a time on a grid. All terms are positive, which keeps the relative error small however far out it is.
"""

from collections.abc import Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_triangular
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, owens_t

from tmjax.model.families.family import Family, Points, Values, known_members
from tmjax.model.families.regions import Counts, Quota, levels_of_counts, of_both
from tmjax.model.families.rejection import normal_above
from tmjax.model.trees import Node

# A normal variable is within `_BULK` standard deviations to 17 digits, and its density ends at `_FARTHEST`.
_BULK, _FARTHEST = 8.5, 38.0
# A step that is too narrow for the grid is averaged over these points, in standard deviations.
_STEP_POINTS = np.arange(-_BULK, _FARTHEST, 0.7)
_SMALLEST = 1e-300
# At 1 a pair would have no density, and the grid no spacing.
_HIGHEST_CORRELATION = 1 - 1e-5

# The entries of a node's table of counts, for each sum of the steps above it.
_Curves = Float[np.ndarray, "events points"]


class Gaussian(Family):
    """Dependence that weakens with the level, until the extremes are independent in the limit."""

    name, lasts = "gaussian", False

    def parameter(self, alpha: Values, threshold: float) -> Values:
        slope = _owens_slope(float(threshold))(alpha)
        return np.where(alpha < 1, np.clip((1 - slope**2) / (1 + slope**2), 0, _HIGHEST_CORRELATION), 0.0)

    def log_conditional(self, z: Values, given: Values, parameter: Values) -> Values:
        return log_ndtr((_normal(z) - parameter * _normal(given)) / np.sqrt(1 - parameter**2))

    def log_density(self, first: Values, second: Values, parameter: Values) -> Values:
        x, y, rest = _normal(first), _normal(second), 1 - parameter**2
        return parameter / rest * (x * y) - parameter**2 / (2 * rest) * (x**2 + y**2) - np.log(rest) / 2

    def simulate(
        self, tree: Node, shared: Float[np.ndarray, "nodes 2 points"], own: Float[np.ndarray, "D points"]
    ) -> Float[np.ndarray, "D points"]:
        x, steps = -ndtri(own), iter(-ndtri(shared[:, 0]))

        def add_steps(node: Node, above: Any, parent_correlation: float) -> None:
            total = above + np.sqrt(max(node.parameter - parent_correlation, 0)) * next(steps)
            x[node.alone] = total + np.sqrt(1 - node.parameter) * x[node.alone]
            for clade in node.clades:
                add_steps(clade, total, node.parameter)

        add_steps(tree, 0.0, 0.0)
        return -1 / log_ndtr(x)

    def all_exceed(self, tree: Node, z: Float[np.ndarray, " D"]) -> float:
        return float(self.count_exceedances(tree, z, []))

    def all_and_any_exceed(
        self, tree: Node, required: Float[np.ndarray, " D"], optional: Float[np.ndarray, " D"]
    ) -> float:
        return float(self.count_exceedances(tree, required, [Quota(optional, 1)])[-1])

    def count_exceedances(
        self, tree: Node, required: Float[np.ndarray, " D"], quotas: Sequence[Quota]
    ) -> Counts:
        return _counts(tree, _normal(required), [Quota(_normal(levels), least) for levels, least in quotas])

    def log_density_at(self, tree: Node, z: Points) -> Float[np.ndarray, " points"]:
        known = known_members(tree, z)
        x, root = _normal(z[known]), np.linalg.cholesky(_correlations(tree, known))
        steps = solve_triangular(root, x, lower=True)
        return (x**2 - steps**2).sum(axis=0) / 2 - np.log(np.diag(root)).sum()

    def simulate_at(self, tree: Node, z: Points, generator: np.random.Generator) -> Points:
        known = known_members(tree, z)
        free, count = [column for column in tree.members if column not in known], len(known)
        root = np.linalg.cholesky(_correlations(tree, known + free))
        steps = generator.standard_normal((len(root), z.shape[1]))
        if known:
            steps[:count] = solve_triangular(root[:count, :count], _normal(z[known]), lower=True)
        z = z.copy()
        z[free] = -1 / log_ndtr(root[count:] @ steps)
        return z

    def simulate_above(self, tree: Node, levels: Points, generator: np.random.Generator) -> Points:
        """Others seldom follow the rarest variable far out, so rejection alone would take ever longer."""
        z = np.empty(levels.shape)
        distinct, which = np.unique(levels, axis=1, return_inverse=True)
        for number, own in enumerate(distinct.T):
            order = sorted(tree.members, key=own.__getitem__, reverse=True)
            points = np.flatnonzero(which.ravel() == number)
            x = normal_above(_correlations(tree, order), _normal(own[order]), len(points), generator)
            z[np.ix_(order, points)] = -1 / log_ndtr(x)
        return z


def _correlations(tree: Node, columns: list[int]) -> Float[np.ndarray, "columns columns"]:
    matrix = np.zeros((max(tree.members) + 1,) * 2)
    for node in tree.inner_nodes():
        matrix[np.ix_(node.members, node.members)] = node.parameter
    np.fill_diagonal(matrix, 1)
    return matrix[np.ix_(columns, columns)]


def _normal(z: Values) -> Values:
    """Bring unit Fréchet values to the standard normal scale."""
    with np.errstate(divide="ignore"):
        return ndtri_exp(-1 / z)


@cache
def _owens_slope(threshold: float) -> CubicSpline:
    """Interpolate a = √((1 - ρ) / (1 + ρ)) in α. With Owen's T, C(u, u) = u - 2 T(Φ⁻¹(u), a)."""
    slope = np.linspace(0, 1, 2001)
    log_ratio = np.log1p(-2 * owens_t(ndtri(threshold), slope) / threshold)
    alpha = np.log2(1 + log_ratio / np.log(threshold))
    # At a high threshold the last α's round to the same number.
    distinct = np.r_[True, np.diff(np.maximum.accumulate(alpha)) > 0]
    return CubicSpline(alpha[distinct], slope[distinct])


class _Grid(NamedTuple):
    """The evenly spaced sums of steps at which curves are held. One of them is 0."""

    points: Float[np.ndarray, " points"]
    spacing: float

    @classmethod
    def for_tree(cls, tree: Node, levels: Float[np.ndarray, "events D"]) -> "_Grid":
        """Resolve the steepest curve. A product of k variables' curves can be √k times as steep as one."""
        spacing = min(
            np.sqrt((1 - node.parameter) / max(2 * len(node.members), 16)) for node in tree.inner_nodes()
        )
        asked = levels[:, tree.members]
        top = min(asked[asked < np.inf].max(initial=0), _FARTHEST)
        return cls(spacing * np.arange(-np.ceil(_BULK / spacing), (top + _BULK) / spacing), spacing)

    def averaged(self, curves: _Curves, variance: float) -> _Curves:
        """Average over one normal step by the trapezoidal rule, whose error falls exponentially."""
        if variance <= 0:
            return curves
        deviation = np.sqrt(variance)
        if deviation < 1.5 * self.spacing:
            logs = CubicSpline(self.points, np.log(np.maximum(curves, _SMALLEST)), axis=1)
            at = np.clip(self.points[:, None] + deviation * _STEP_POINTS, *self.points[[0, -1]])
            weights = np.exp(-(_STEP_POINTS**2) / 2)
            return np.exp(np.minimum(logs(at), 0)) @ weights / weights.sum()
        # Curves rise with the sum, so only steps upwards can matter when they are far out.
        down, up = (int(reach * deviation / self.spacing) for reach in (_BULK, _FARTHEST))
        weights = np.exp(-((np.arange(-down, up + 1) * self.spacing) ** 2) / (2 * variance))
        padded = np.pad(curves, ((0, 0), (down, up)), "edge")
        return np.array([np.correlate(curve, weights / weights.sum()) for curve in padded])


def _counts(tree: Node, required: Float[np.ndarray, " D"], quotas: Sequence[Quota]) -> Counts:
    """Make the table of counts of `regions.py`, for levels on the standard normal scale."""
    grid = _Grid.for_tree(tree, np.stack([required, *(quota.levels for quota in quotas)]))

    def given_parent(node: Node, parent_correlation: float) -> Counts:
        if not node.children:
            levels = levels_of_counts(node.members, required, quotas)[..., None]
            return ndtr((grid.points - levels) / np.sqrt(1 - parent_correlation))
        children = (given_parent(child, node.parameter) for child in node.children)
        table = reduce(partial(of_both, quotas=quotas), children)
        curves = table.reshape(-1, len(grid.points))
        return grid.averaged(curves, node.parameter - parent_correlation).reshape(table.shape)

    return given_parent(tree, 0.0)[..., np.argmin(np.abs(grid.points))]
