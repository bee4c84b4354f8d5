"""The paper's nested logistic law as a `Family`. Its parameter is α itself."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tmjax.model.families import logistic_given
from tmjax.model.families.family import Family, Points, Values
from tmjax.model.families.regions import Counts, Quota
from tmjax.model.stable import StableNodes, scaled_log_stable
from tmjax.model.trees import Node


class Logistic(Family):
    """Pairs have G = exp(-V), with the exponent function V = (z₁^(-1/α) + z₂^(-1/α))^α."""

    name, lasts = "logistic", True

    def parameter(self, alpha: Values, threshold: float) -> Values:
        return alpha

    def log_conditional(self, z: Values, given: Values, parameter: Values) -> Values:
        log_v = _log_exponent(z, given, parameter)
        return 1 / given - np.exp(log_v) + (1 - 1 / parameter) * (log_v + np.log(given))

    def log_density(self, first: Values, second: Values, parameter: Values) -> Values:
        log_v, excess = _log_exponent(first, second, parameter), 1 / parameter - 1
        v = np.exp(log_v)
        log_product = 2 * log_v + np.log(first * second)
        return 1 / first + 1 / second - v - excess * log_product + np.log1p(excess / v)

    def simulate(
        self, tree: Node, shared: Float[np.ndarray, "nodes 2 points"], own: Float[np.ndarray, "D points"]
    ) -> Float[np.ndarray, "D points"]:
        log_z, uniforms = -np.log(-np.log1p(-own)), iter(shared)

        def add_terms(node: Node, parent_alpha: float) -> None:
            """Apply the recursion of `model/stable.py`, from the leaves up."""
            (angle, wait), ratio = next(uniforms), np.array(node.parameter / parent_alpha)
            for clade in node.clades:
                add_terms(clade, node.parameter)
            term = scaled_log_stable(StableNodes(ratio[None], 1 - angle[:, None], -np.log1p(-wait[:, None])))
            log_z[node.members] = term[:, 0] + ratio * log_z[node.members]

        add_terms(tree, 1.0)
        return np.exp(log_z)

    def all_exceed(self, tree: Node, z: Float[np.ndarray, " D"]) -> float:
        return float(self.count_exceedances(tree, z, []))

    def all_and_any_exceed(
        self, tree: Node, required: Float[np.ndarray, " D"], optional: Float[np.ndarray, " D"]
    ) -> float:
        return float(self.count_exceedances(tree, required, [Quota(optional, 1)])[-1])

    def count_exceedances(
        self, tree: Node, required: Float[np.ndarray, " D"], quotas: Sequence[Quota]
    ) -> Counts:
        # SciPy's signal processing is slow to import, and fitting does not need it.
        from tmjax.model.families.logistic_tail import logistic_counts

        return logistic_counts(tree, required, quotas)

    def both_exceed(self, first: Values, second: Values, parameter: Values) -> Values:
        """Write 1 - G₁ - G₂ + G as a sum of positive terms, which keeps its digits."""
        larger, smaller = 1 / np.minimum(first, second), 1 / np.maximum(first, second)
        shared = smaller - larger * np.expm1(parameter * np.log1p((smaller / larger) ** (1 / parameter)))
        return np.expm1(-larger) * np.expm1(-smaller) + np.exp(-larger - smaller) * np.expm1(shared)

    def log_density_at(self, tree: Node, z: Points) -> Float[np.ndarray, " points"]:
        return logistic_given.log_copula_density(tree, z)

    def simulate_at(self, tree: Node, z: Points, generator: np.random.Generator) -> Points:
        return logistic_given.simulate_at(tree, z, generator)


def _log_exponent(first: Values, second: Values, alpha: Values) -> Values:
    one, other = -np.log(first), -np.log(second)
    return np.maximum(one, other) + alpha * np.log1p(np.exp(-np.abs(one - other) / alpha))
