"""`Family`: all that tmjax knows of one kind of dependence."""

from abc import ABC, abstractmethod
from itertools import combinations

import numpy as np
from jaxtyping import Float

from tmjax.errors import InputError
from tmjax.model.trees import Node

Values = Float[np.ndarray, "..."]
# Inclusion-exclusion has a term for every subset of the variables.
_MOST_ALTERNATIVES = 10


class Family(ABC):
    """A family of copulas over trees, for `tmjax.fit(series, family=...)`.

    All families share one scale. With the threshold at probability u, a node's α fixes C(u, u) = u^(2^α) for
    the pairs that meet there, and `parameter` turns that α into the family's own parameter. An α of 1 must
    give independence.

    The methods work in NumPy, on the unit Fréchet scale, and broadcast their arrays. The `tree` that they are
    given is one independent group. Each of its nodes has `children`, the columns below it as `members`, and,
    unless it is a leaf, its `parameter`.

    Attributes:
        name: for tables and saved fits.
        lasts: whether a pair stays dependent however high the level, so that χ(u) has a limit above 0.
        logistic, gaussian: the two built-in families, on which another can be built.

    Examples:
        >>> import numpy as np, tmjax
        >>> correlation = tmjax.Family.gaussian.parameter(np.array([0.5, 0.8, 1.0]), threshold=0.95)
        >>> correlation.round(2).tolist()
        [0.88, 0.57, 0.0]
    """

    name: str
    lasts: bool
    logistic: "Family"
    gaussian: "Family"

    @abstractmethod
    def parameter(self, alpha: Values, threshold: float) -> Values:
        """Convert α's to the family's own parameter.

        Args:
            alpha: in (0, 1].
            threshold: the probability u.

        Returns:
            The parameters at which C(u, u) = u^(2^α).
        """

    @abstractmethod
    def log_conditional(self, z: Values, given: Values, parameter: Values) -> Values:
        """Score a row in which one of a pair is censored.

        Args:
            z: the level that one variable is below.
            given: the value of the other.
            parameter: of the node where they meet.

        Returns:
            log P(the one is at most `z` | the other equals `given`).
        """

    @abstractmethod
    def log_density(self, first: Values, second: Values, parameter: Values) -> Values:
        """Score a row in which both of a pair pass the threshold.

        Args:
            first, second: their values.
            parameter: of the node where they meet.

        Returns:
            The log density of the copula, which is 0 under independence.
        """

    @abstractmethod
    def simulate(
        self, tree: Node, shared: Float[np.ndarray, "nodes 2 points"], own: Float[np.ndarray, "D points"]
    ) -> Float[np.ndarray, "D points"]:
        """Turn uniform numbers into draws. Return levels are most precise if numbers near 0 give high values.

        Args:
            tree: of the columns 0 to D - 1.
            shared: two numbers for each node, in the order of `tree.inner_nodes()`.
            own: one number for each variable.

        Returns:
            Unit Fréchet values.
        """

    @abstractmethod
    def all_exceed(self, tree: Node, z: Float[np.ndarray, " D"]) -> float:
        """Compute a joint tail, with a small relative error however rare it is.

        Args:
            tree: of two columns or more, which need not be all of those of `z`.
            z: a level for each column.

        Returns:
            The probability that each of `tree.members` exceeds its level.
        """

    def all_and_any_exceed(
        self, tree: Node, required: Float[np.ndarray, " D"], optional: Float[np.ndarray, " D"]
    ) -> float:
        """Compute the probability of a union of joint tails. By default that is by inclusion-exclusion.

        Args:
            tree: as in `all_exceed`.
            required: the levels that must all be exceeded; 0 for a variable that has none.
            optional: higher levels, of which at least one must be exceeded; inf for a variable that has none.

        Returns:
            The probability of both events.
        """
        alternatives = [column for column in tree.members if optional[column] < np.inf]
        if len(alternatives) > _MOST_ALTERNATIVES:
            raise InputError(
                f"The family {self.name} can tell whether any of at most {_MOST_ALTERNATIVES} variables "
                "exceeds its level. Ask about fewer, or give it a method all_and_any_exceed."
            )
        total = 0.0
        for count in range(1, len(alternatives) + 1):
            for chosen in map(list, combinations(alternatives, count)):
                z = required.copy()
                z[chosen] = optional[chosen]
                total -= (-1) ** count * tail_probability(self, tree, z)
        return max(total, 0.0)

    def __repr__(self) -> str:
        return f"<Family {getattr(self, 'name', type(self).__name__)}>"


def tail_probability(family: Family, tree: Node, z: Float[np.ndarray, " D"]) -> float:
    """Do as `Family.all_exceed`, but for any levels. Those of 0 and inf never reach the family."""
    levels = z[tree.members]
    if np.any(levels == np.inf):
        return 0.0
    if np.count_nonzero(levels) < 2:
        return float(-np.expm1(-1 / levels.max())) if levels.any() else 1.0
    return float(family.all_exceed(tree.of_members(np.flatnonzero(z).tolist()), z))
