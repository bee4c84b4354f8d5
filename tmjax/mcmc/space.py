"""All that the sampler knows about its states. A state may be any pytree of arrays of fixed shapes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from tmjax.errors import InputError
from tmjax.mcmc.effort import Effort
from tmjax.mcmc.helpers import as_key
from tmjax.mcmc.move import Move
from tmjax.model.likelihood import Observations
from tmjax.model.likelihood.engine import Engine
from tmjax.model.priors import Prior, PriorTable
from tmjax.model.user_functions import as_number

# Every α starts below 1, so that no start is impossible under any likelihood.
START_RANGE = 0.3, 0.95


class Assessment(NamedTuple):
    """A proposed state, as the kernel goes on with it.

    Attributes:
        state: in its canonical form, so that no move can be biased by how an earlier one wrote it.
        log_prior: up to a constant; -inf outside the support.
        well_formed: False if it is no state at all, which is a fault of the move.
    """

    state: Any
    log_prior: Float[Array, ""]
    well_formed: Bool[Array, ""]


def with_factor(assessed: Assessment, prior: PriorTable) -> Assessment:
    """Add the user's `log_factor`, if there is one. Outside the built-in support its value is not read."""
    if prior.log_factor is None:
        return assessed
    factor = as_number(prior.log_factor(assessed.state), assessed.log_prior, "The prior's log_factor")
    is_read = assessed.log_prior > -jnp.inf
    # A NaN or +inf must be counted and warned of, as a malformed state is.
    is_faulty = is_read & ~(factor < jnp.inf)
    return assessed._replace(
        log_prior=jnp.where(is_read & ~is_faulty, assessed.log_prior + factor, -jnp.inf),
        well_formed=assessed.well_formed & ~is_faulty,
    )


class Scouting(NamedTuple):
    """How a run looks for separate modes, which call for a tempering ladder.

    Attributes:
        scouts: how many chains look.
        annealing: their iterations with a flattened likelihood. If there are any, the warm-up anneals too.
        stuck: scouts with this much `Space.disagreement` have not forgotten where they began.
    """

    scouts: int = 12
    annealing: int = 0
    stuck: float = 0.85


class Space(ABC):
    """A kind of state, with its prior. A subclass needs only `start` and `assess`.

    It is part of a `Target`, so it must be a pytree, as `jax.tree_util.register_dataclass` makes it. The
    prior is stated in `assess` and nowhere else: a subclass of `Partitions` or `DeepTrees` overrides
    that method alone. To multiply a built-in prior by a factor, `Prior(log_factor=...)` is simpler.

    A state has a fixed number of labels for clusters. A move scheduled for "each_cluster" runs for the
    occupied labels, and has a step size for each. The defaults suit a state without clusters.

    Attributes:
        scouting: how `sample` looks for separate modes.
        effort: the rough cost of an iteration and of a draw, from which `sample` sets its default cap.
    """

    scouting: ClassVar[Scouting] = Scouting()
    effort: ClassVar[Effort] = Effort()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.log_prior is not Space.log_prior:
            raise InputError(
                f"{cls.__name__} overrides log_prior, but the kernel takes a proposal's prior from assess. "
                "Override assess instead, and change the log_prior of its result."
            )

    @abstractmethod
    def start(self, key: PRNGKeyArray, variables: int, dtype: Any) -> Any:
        """Choose where `Kernel.init` begins by default, and `sample` unless `run_start` has a better choice.

        Args:
            key: a JAX random key.
            variables: how many the data has.
            dtype: the precision of the chain.

        Returns:
            A state within the prior's support.
        """

    @abstractmethod
    def assess(self, state: Any, prior: Any) -> Assessment:
        """Put a state in canonical form, and compute its log prior.

        Args:
            state: whatever a move returned.
            prior: the target's.

        Returns:
            The canonical state, its log prior, and whether it is a state at all.
        """

    @final
    def log_prior(self, state: Any, prior: Any) -> Float[Array, ""]:
        """Read the log prior from `assess`. A subclass cannot override this, so the two always agree.

        Args:
            state, prior: as in `assess`.

        Returns:
            The log density, up to a constant.
        """
        return self.assess(state, prior).log_prior

    def as_arrays(self, state: Any, dtype: Any) -> Any:
        """Convert a user's start to the types that a chain keeps.

        Args:
            state: with numbers or arrays as its leaves.
            dtype: the precision of the chain.

        Returns:
            The state in JAX arrays.
        """

        def as_array(value: Any) -> Array:
            value = jnp.asarray(value)
            return value.astype(dtype if jnp.issubdtype(value.dtype, jnp.floating) else value.dtype)

        return jax.tree.map(as_array, state)

    def compact(self, state: Any) -> Any:
        """Convert a state to a draw, of which millions may be kept.

        Args:
            state: in canonical form.

        Returns:
            The same state, in types that take less memory.
        """
        return state

    def label_count(self, states: Any) -> int:
        """Count the labels that a state has for clusters.

        Args:
            states: one, or several stacked.

        Returns:
            The number of labels, occupied or not.
        """
        return 1

    def occupied(self, state: Any) -> Bool[Array, " labels"]:
        """Find the labels that a cluster has.

        Args:
            state: in canonical form.

        Returns:
            A mask of the labels.
        """
        return jnp.ones(self.label_count(state), bool)

    def update_weights(self, state: Any) -> Float[Array, " labels"]:
        """Weigh the clusters, of which a sweep in lockstep picks one for a move scheduled for each.

        Args:
            state: in canonical form.

        Returns:
            A weight for each label. They must be equal in any two states with the `same_clusters`.
        """
        return self.occupied(state).astype(float)

    def same_clusters(self, state: Any, other: Any) -> Bool[Array, ""]:
        """Check that a move scheduled for each cluster changed only parameters, as it must.

        Args:
            state, other: in canonical form.

        Returns:
            By default, whether the two have the same occupied labels and the same weights.
        """
        same_labels = self.occupied(state) == self.occupied(other)
        return (same_labels & (self.update_weights(state) == self.update_weights(other))).all()

    def run_start(self, random: np.random.Generator, target: Any, *, dispersed: bool, given: Any) -> Any:
        """Choose where one of the chains of `sample` begins, on the host.

        Args:
            random: the chain's own generator.
            target: the `Target` that the chain samples.
            dispersed: whether the chains should begin far apart.
            given: the `start` that `sample` was given, or None.

        Returns:
            A canonical state in NumPy arrays. By default it is `given`, or else one from `start`.
        """
        if given is None:
            key = as_key(jnp.asarray(random.integers(2**32, size=2, dtype=np.uint32)))
            given = self.start(key, target.z.shape[1], target.z.dtype)
        return jax.device_get(self.assess(self.as_arrays(given, target.z.dtype), target.prior).state)

    def disagreement(self, states: Any) -> float:
        """Measure how far some chains are from agreeing, on the host.

        Args:
            states: their draws, by chain and draw.

        Returns:
            The largest difference between two chains in how often some event holds. By default the events
            are that an entry of the state is above its median over all chains, and that it is below.
        """
        sides = [
            np.sign(values - np.median(values, axis=(0, 1)))
            for values in jax.tree.leaves(jax.tree.map(lambda leaf: np.asarray(leaf, float), states))
        ]
        return max(float(np.ptp((side == sign).mean(1), axis=0).max()) for side in sides for sign in (-1, 1))


class TreeSpace(Space):
    """A space of trees of dependence, with all that `fit` needs to know about their depth."""

    @abstractmethod
    def make_engine(self, rows: Observations, dtype: type, *, incremental: bool) -> Engine:
        """Lay out the data for the likelihood of these trees.

        Args:
            rows: the data.
            dtype, incremental: as in `make_target`.

        Returns:
            The fastest engine whose numbers stay within the range of `dtype`.
        """

    @abstractmethod
    def has_fast_engine(self, rows: Observations, dtype: type, *, incremental: bool) -> bool:
        """Check the data against the range of a precision.

        Args:
            rows, dtype, incremental: as in `make_engine`.

        Returns:
            Whether `make_engine` can do without a slower form of the likelihood.
        """

    @abstractmethod
    def default_moves(self, variables: int, *, fixed_tree: bool, lockstep: bool) -> list[Move]:
        """List the moves of the default sampler.

        Args:
            variables, fixed_tree, lockstep: as in `auto_kernel`.

        Returns:
            The moves, with their weights.
        """

    @abstractmethod
    def same_shape(self, state: Any, other: Any) -> Bool[Array, ""]:
        """Check that two states differ in their α's alone.

        Args:
            state, other: in canonical form.

        Returns:
            Whether they have one partition, or one shape of any depth.
        """

    @abstractmethod
    def simplest_states(self, variables: int) -> list[Any]:
        """List the states with the least structure, which a restrictive prior is likeliest to allow.

        Args:
            variables: how many there are.

        Returns:
            Each as `sample` takes it for a `start`.
        """

    @abstractmethod
    def prior_sampler(self, prior: Prior, variables: int) -> Callable[[np.random.Generator, int], Any]:
        """Prepare exact draws from the built-in prior, without any `log_factor`, for `check_move`.

        Args:
            prior: its settings.
            variables: how many there are.

        Returns:
            A function from a generator and a count to that many states, stacked.
        """

    @abstractmethod
    def ignored_options(self, prior: Prior) -> dict[str, str]:
        """Find the settings of a prior that are meant for trees of another depth.

        Args:
            prior: as the user gave it.

        Returns:
            For each such setting that is not at its default, the reason that it has no effect.
        """

    def prior_table(self, prior: Prior, variables: int, dtype: type) -> PriorTable:
        """Make the prior's arrays, and refuse a prior that these trees would follow only in part.

        Args:
            prior: as the user gave it.
            variables, dtype: as in `Prior.table`.

        Returns:
            What `assess` takes as its `prior`.
        """
        return prior.table(variables, dtype)

    def check_sampler(self, *, prior: Prior, moves: Sequence[Move] = (), guided: bool = True) -> None:
        """Raise an `InputError` for a sampler that cannot run on these trees.

        Args:
            prior: as the user gave it.
            moves: the user's own.
            guided: False for the paper's moves.
        """
