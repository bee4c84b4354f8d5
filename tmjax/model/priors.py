"""The prior over partitions or trees and their α's.

In the paper's model (section 4.1) the α's are independent, and each is exactly 1 with probability ½ and
otherwise uniform. A user chooses a `Prior`, and the sampler evaluates its `PriorTable`. The prior of trees of
any depth is in `deep/prior.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Int
from scipy.special import gammaln

from tmjax.base.validation import whole_number
from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.model.deep.prior import log_shape_priors
from tmjax.model.user_functions import as_pytree


@dataclass(frozen=True)
class Prior:
    """A prior over trees. The default is the paper's: all partitions alike, and ½δ₁ + ½U(0, 1) on each α.

    Attributes:
        atom: the probability that an α is exactly 1, in [0, 1). In trees of any depth only the root's can be.
        concentration: if given, partitions follow a Chinese restaurant process with this concentration.
        max_clusters: if given, partitions with more clusters are excluded.
        node_weight: for trees of any depth, where the prior of m inner nodes is in proportion to this to the
            power m. By default all numbers are alike, and a weight below 1 favours simpler trees.
        log_factor: a JAX function of the sampler's state, whose value is added to the log prior. The state is
            a canonical `State`, or at any depth a `Tree`. A value of -inf rules it out.

    Examples:
        Favour a few large clusters, and never more than three.

        >>> import tmjax
        >>> tmjax.Prior(concentration=1, max_clusters=3)
        Prior(atom=0.5, concentration=1, max_clusters=3, node_weight=1.0)

        Make the first two variables ten times less likely to share a cluster.

        >>> apart = tmjax.Prior(log_factor=lambda state: -2.3 * (state.labels[0] == state.labels[1]))
    """

    atom: float = 0.5
    concentration: float | None = None
    max_clusters: int | None = None
    node_weight: float = 1.0
    log_factor: Callable[[Any], Any] | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.atom, Real) and 0 <= self.atom < 1):
            raise InputError(f"{flag('atom')} is a probability in [0, 1), not {self.atom!r}.")
        rate, cap = self.concentration, self.max_clusters
        if rate is not None and not (isinstance(rate, Real) and 0 < rate < math.inf):
            raise InputError(f"{flag('concentration')} must be positive, not {rate!r}.")
        if cap is not None:
            whole_number(cap, flag("max_clusters"))
        if not (isinstance(self.node_weight, Real) and 0 < self.node_weight < math.inf):
            raise InputError(f"{flag('node_weight')} must be positive, not {self.node_weight!r}.")
        if self.log_factor is not None and not callable(self.log_factor):
            raise InputError(f"log_factor= must be a function of the state, not {self.log_factor!r}.")

    def table(self, variables: int, dtype: type = np.float64) -> "PriorTable":
        """Turn the prior into the arrays that the sampler reads.

        Args:
            variables: the number of variables, D.
            dtype: the precision of the sampler.

        Returns:
            What a move finds in `context.prior`.
        """
        log_cluster = np.zeros(variables + 1)
        if self.concentration is not None:
            # The Chinese restaurant process gives a cluster of n variables the factor concentration·(n - 1)!.
            log_cluster[1:] = math.log(self.concentration) + gammaln(np.arange(1, variables + 1))
        cap = min(self.max_clusters or variables, variables)
        with np.errstate(divide="ignore"):
            log_alpha = np.log([1 - self.atom, self.atom])
        return PriorTable(
            atom=np.asarray(self.atom, dtype),
            log_alpha=log_alpha.astype(dtype),
            log_cluster=log_cluster.astype(dtype),
            max_clusters=np.int32(cap),
            log_shape=log_shape_priors(variables, self.node_weight).astype(dtype),
            log_factor=None if self.log_factor is None else as_pytree(self.log_factor),
        )


def check_prior(prior: Any) -> None:
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a tmjax.Prior, not {prior!r}.")


class PriorTable(NamedTuple):
    """A prior as arrays, so that changing it compiles nothing.

    Attributes:
        atom: the probability that an α is exactly 1.
        log_alpha: the log density of an α below 1, and the log probability that it is 1.
        log_cluster: the log of the factor that a cluster brings to its partition's prior, by its size.
        max_clusters: the most clusters that a partition may have.
        log_shape: the log prior of one shape of any depth, by its number of inner nodes.
        log_factor: the user's function, if any. It is in `context.log_prior`, and not in the methods below.
    """

    atom: Float[Array | np.ndarray, ""]
    log_alpha: Float[Array | np.ndarray, "2"]
    log_cluster: Float[Array | np.ndarray, " D+1"]
    max_clusters: Int[Array | np.integer, ""]
    log_shape: Float[Array | np.ndarray, " D"]
    log_factor: Partial | None = None

    def alpha_log_density(self, alpha: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Evaluate the log prior density of an α, against the measure δ₁ + Lebesgue.

        Args:
            alpha: one value, or an array of them.

        Returns:
            The log of the mass at 1, the log of the density below it, and -inf outside (0, 1].
        """
        inside = jnp.where(alpha == 1, self.log_alpha[1], self.log_alpha[0])
        return jnp.where((alpha > 0) & (alpha <= 1), inside, -jnp.inf)

    def alpha_quantile(self, uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Turn uniform random numbers into draws of an α from its prior.

        The α falls as `uniform` rises, so this is the prior's quantile at 1 - `uniform`.

        Args:
            uniform: random numbers on [0, 1).

        Returns:
            An α for each, which is exactly 1 with the probability `atom`.
        """
        return jnp.minimum((1 - uniform) / (1 - self.atom), 1)

    def log_density(
        self, sizes: Int[Array, " D"], alpha0: Float[Array, ""], alpha: Float[Array, " D"]
    ) -> Float[Array, ""]:
        """Evaluate the log prior of a partition and its α's.

        Args:
            sizes: the number of variables with each label; 0 for a label that is not in use.
            alpha0: the α of the root.
            alpha: the α_k of each label. Those not in use are ignored.

        Returns:
            The log density, up to a constant; -inf with more than `max_clusters` clusters.
        """
        clusters = jnp.where(
            sizes > 0, jnp.asarray(self.log_cluster)[sizes] + self.alpha_log_density(alpha), 0
        )
        total = clusters.sum() + self.alpha_log_density(alpha0)
        return jnp.where((sizes > 0).sum() <= self.max_clusters, total, -jnp.inf)
