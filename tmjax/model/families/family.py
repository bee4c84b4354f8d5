"""`Family`: all that tmjax knows of one kind of dependence."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from tmjax.errors import InputError
from tmjax.model.families.regions import Counts, Quota, by_inclusion_exclusion, counted_levels
from tmjax.model.families.rejection import first_accepted
from tmjax.model.trees import Node

Values = Float[np.ndarray, "..."]
Points = Float[np.ndarray, "D points"]
# Inclusion-exclusion has a term for every subset of the variables.
_MOST_ALTERNATIVES = 10
# These are the depths into a tail, on the exponential scale, at which the double exponential rule integrates.
_STEPS = np.linspace(-3.2, 3.7, 47)
_DEPTHS = np.exp(_STEPS - np.exp(-_STEPS))
_WEIGHTS = (_STEPS[1] - _STEPS[0]) * (1 + np.exp(-_STEPS)) * _DEPTHS * np.exp(-_DEPTHS)


class Family(ABC):
    """A family of copulas over trees, for `tmjax.fit(series, family=...)`.

    All families share one scale. With the threshold at probability u, a node's α fixes C(u, u) = u^(2^α) for
    the pairs that meet there, and `parameter` turns that α into the family's own parameter. An α of 1 must
    give independence.

    The methods work in NumPy, on the unit Fréchet scale, and broadcast their arrays. The `tree` that they are
    given is one independent group. Each of its nodes has `children`, the columns below it as `members`, and,
    unless it is a leaf, its `parameter`.

    The abstract methods give fits, probabilities, return levels, isolines and event sets. Conditional draws
    also need `simulate_at`, and those at several values `log_density_at`.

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
        return float(self._by_joint_tails(tree, required, [Quota(optional, 1)], "all_and_any_exceed")[-1])

    def count_exceedances(
        self, tree: Node, required: Float[np.ndarray, " D"], quotas: Sequence[Quota]
    ) -> Counts:
        """Compute the probabilities that at least so many levels are exceeded. The default uses the above.

        Args:
            tree, required: as in `all_and_any_exceed`.
            quotas: pairs of a level for each column, which is inf if it has none, and the highest count that
                is wanted. Each has a finite level among `tree.members`.

        Returns:
            An array with an axis for each quota. Entry (j, k, ...) is the probability that all required
            levels are exceeded, and at least j of the first quota's, k of the second's, and so on. An axis
            ends at the highest count that is wanted and possible.
        """
        if len(quotas) != 1 or quotas[0].least > 1:
            return self._by_joint_tails(tree, required, quotas, "count_exceedances")
        alone, optional = tail_probability(self, tree, required), quotas[0].levels
        implied = (optional <= required)[tree.members].any()
        return np.array([alone, alone if implied else self.all_and_any_exceed(tree, required, optional)])

    def both_exceed(self, first: Values, second: Values, parameter: Values) -> Values:
        """Compute many pairs' joint tails at once. The default integrates `log_conditional`.

        Args:
            first, second: their levels.
            parameter: of the node where they meet.

        Returns:
            The probability that both are exceeded.
        """
        lower, tail = np.minimum(first, second), -np.expm1(-1 / np.maximum(first, second))
        total = np.zeros(np.broadcast_shapes(tail.shape, np.shape(parameter)))
        for depth, weight in zip(_DEPTHS, _WEIGHTS, strict=True):
            given = -1 / np.log1p(-tail * np.exp(-depth))
            total -= weight * np.expm1(np.minimum(self.log_conditional(lower, given, parameter), 0))
        return tail * total

    def log_density_at(self, tree: Node, z: Points) -> Float[np.ndarray, " points"]:
        """Score the values that several variables are known to take. The default can do so for two.

        Args:
            tree: as in `all_exceed`.
            z: a row for each column, which is NaN throughout if its values are not known.

        Returns:
            The log density of the known variables' copula.
        """
        known = known_members(tree, z)
        if len(known) != 2:
            raise self._lacks("log_density_at", "draws at the values of over two variables")
        return self.log_density(z[known[0]], z[known[1]], np.array(tree.of_members(known).parameter))

    def simulate_at(self, tree: Node, z: Points, generator: np.random.Generator) -> Points:
        """Draw the other variables, given the values of some. There is no default.

        Args:
            tree, z: as in `log_density_at`.
            generator: the source of random numbers.

        Returns:
            A copy of `z`, with draws in the unknown rows of `tree.members`.
        """
        raise self._lacks("simulate_at", "conditional draws")

    def simulate_above(self, tree: Node, levels: Points, generator: np.random.Generator) -> Points:
        """Draw variables that all exceed their levels. The default rejects among draws of `simulate_at`.

        It starts from the variable with the rarest level. So if dependence lasts, a rare level takes no
        longer than a common one.

        Args:
            tree: as in `all_exceed`.
            levels: above 0 in the rows of `tree.members`.
            generator: the source of random numbers.

        Returns:
            An array like `levels`, with draws in those rows.
        """
        z, members = np.empty(levels.shape), tree.members
        rarest = np.array(members)[levels[members].argmax(axis=0)]

        def propose(column: int, own: Points, points: np.ndarray) -> tuple[Values, Any]:
            known = np.full((len(levels), len(points)), np.nan)
            known[column] = frechet_above(own[column, points], generator)
            drawn = self.simulate_at(tree, known, generator)
            return drawn, (drawn[members] >= own[members][:, points]).all(axis=0)

        for column in np.unique(rarest).tolist():
            own = levels[:, rarest == column]
            z[:, rarest == column] = first_accepted(partial(propose, column, own), own.shape[1])
        return z

    def _by_joint_tails(
        self, tree: Node, required: Float[np.ndarray, " D"], quotas: Sequence[Quota], method: str
    ) -> Counts:
        if len(counted_levels(tree.members, quotas)) > _MOST_ALTERNATIVES:
            raise InputError(
                f"The family {self.name} can count the exceedances of at most {_MOST_ALTERNATIVES} "
                f"variables. Ask about fewer, or give it a method {method}."
            )
        return by_inclusion_exclusion(partial(tail_probability, self, tree), tree.members, required, quotas)

    def _lacks(self, method: str, answer: str) -> InputError:
        return InputError(f"The family {self.name} cannot give {answer}. Give it a method {method}.")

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


def known_members(tree: Node, z: Points) -> list[int]:
    """List the tree's columns whose rows of `z` hold values, and not NaN."""
    return [column for column in tree.members if not np.isnan(z[column, 0])]


def frechet_above(levels: Values, generator: np.random.Generator) -> Values:
    """Draw unit Fréchet values that exceed these levels."""
    with np.errstate(divide="ignore"):
        return -1 / np.log1p(np.expm1(-1 / levels) * generator.uniform(np.finfo(float).eps, 1, levels.shape))
