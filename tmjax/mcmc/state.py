"""What moves and the kernel pass to each other."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Integer

from tmjax.model.priors import PriorTable
from tmjax.model.trees import Forest


class State(NamedTuple):
    """A partition with its parameters: the state of the paper's sampler.

    Attributes:
        labels: the cluster of each variable. A move is given each cluster labelled by the lowest of its
            variables' column numbers, and may return any labels in [0, D).
        alpha0: the dependence between clusters.
        alpha: each cluster's α_k, indexed by label. The entries of unused labels are ignored.
    """

    labels: Integer[Array, "*batch D"]
    alpha0: Float[Array, "*batch"]
    alpha: Float[Array, "*batch D"]

    def forest(self) -> Forest:
        """Read states as trees, on the host. Their labels must be first columns, as the kernel leaves them.

        Returns:
            The tree of each state, in the one form that its distribution has.
        """
        return Forest.from_partitions(*map(np.asarray, self))


class Proposal(NamedTuple):
    """A move's answer.

    Attributes:
        state: the proposed state, in the structure and shapes of the one that the move was given.
        log_correction: `log(reverse proposal density / forward density · |Jacobian|)`; -inf to decline.
        tunes: whether this proposal's fate should count towards adapting the step size.
    """

    state: Any
    log_correction: Float[Array, ""] | float
    tunes: Bool[Array, ""] | bool = True


class Transition(NamedTuple):
    """The answer of a move that accepts itself, such as a Gibbs step.

    Attributes:
        state: where the chain goes. After a rejection it is the state that the move was given.
        log_likelihood: of that state, without tempering, if the move knows it. The kernel then need not
            compute it.
        tunes: whether this step's fate should count towards adapting the step size.
    """

    state: Any
    log_likelihood: Float[Array, ""] | float | None = None
    tunes: Bool[Array, ""] | bool = True


class Context(NamedTuple):
    """What a move may read besides the state.

    Attributes:
        z: the data on the unit Fréchet scale, NaN where missing.
        log_pairwise: the log of a quick estimate of each pair's logistic α; 0 on the diagonal.
        rows: about how many rows inform a pair.
        prior: its `alpha_quantile` draws an α, and `alpha_log_density` is the density of one.
        power: the power that tempering raises the likelihood to.
        step_size: this move's adapted step size.
        cluster: the label to update, for a move that is run for each cluster.
        log_likelihood: a function that gives the target's log-likelihood of any state, without tempering. It
            has gradients in the α's, and is -inf if one of them is outside (0, 1].
        log_prior: the same for the target's log prior, up to a constant.
        current_log_likelihood: that of the state which the move is given. To read it costs nothing.
    """

    z: Float[Array, "N D"]
    log_pairwise: Float[Array, "D D"]
    rows: Float[Array, ""]
    prior: PriorTable
    power: Float[Array, ""]
    step_size: Float[Array, ""]
    cluster: Int[Array, ""]
    log_likelihood: Callable[[Any], Float[Array, ""]] = None  # type: ignore[assignment]
    log_prior: Callable[[Any], Float[Array, ""]] = None  # type: ignore[assignment]
    current_log_likelihood: Float[Array, ""] = None  # type: ignore[assignment]


class Tuning(NamedTuple):
    """Step sizes by move and label, with the tries and acceptances since each was last adapted."""

    step_size: Float[Array, "*rungs moves D"]
    tried: Int[Array, "*rungs moves D"]
    accepted: Int[Array, "*rungs moves D"]


class Rung(NamedTuple):
    """What a chain has one of for each power of its ladder."""

    state: Any
    log_likelihood: Float[Array, "*rungs"]
    tuning: Tuning


class Chain(NamedTuple):
    """One chain, with a state for each rung of its tempering ladder.

    Tempering runs copies of a chain, the rungs, each with the likelihood raised to a power, and lets them
    exchange states. Rung 0 has the power 1 and samples the posterior. The paper's chain has only that rung.

    Attributes:
        replicas: the states of all rungs, stacked.
        log_likelihood: of each replica, without tempering; NaN until first evaluated.
        tuning: each rung's step sizes.
        powers: what each rung raises the likelihood to.
        rungs: how many of the rungs are in use.
        iteration: how many iterations have been run.
        warmup: the last iteration at which step sizes may adapt.
        adapt_every: the iterations between two adaptations.
    """

    replicas: Any
    log_likelihood: Float[Array, " rungs"]
    tuning: Tuning
    powers: Float[Array, " rungs"]
    rungs: Int[Array, ""]
    iteration: Int[Array, ""]
    warmup: Int[Array, ""]
    adapt_every: Int[Array, ""]

    @property
    def state(self) -> Any:
        """The state of rung 0, which is the draw from the posterior. Chains may be stacked."""
        first_rung = (*[slice(None)] * (self.powers.ndim - 1), 0)
        return jax.tree.map(lambda values: values[first_rung], self.replicas)

    @property
    def by_rung(self) -> Rung:
        """The state, log-likelihood and tuning of all rungs, stacked."""
        return Rung(state=self.replicas, log_likelihood=self.log_likelihood, tuning=self.tuning)

    def with_rungs(self, rungs: Rung) -> "Chain":
        """Put other rungs in place of `by_rung`.

        Args:
            rungs: one for each power, stacked.

        Returns:
            The chain with those rungs.
        """
        return self._replace(replicas=rungs.state, log_likelihood=rungs.log_likelihood, tuning=rungs.tuning)


class Info(NamedTuple):
    """What happened in an iteration. The counts are of rung 0, in the order of `kernel.moves`.

    Attributes:
        proposed: how often each move was tried.
        accepted: how often it was accepted.
        invalid: how often it gave a NaN ratio or a malformed state.
        swap_rejection: the probability that each rung would reject an exchange of states with the next.
    """

    proposed: Int[Array, " moves"]
    accepted: Int[Array, " moves"]
    invalid: Int[Array, " moves"]
    swap_rejection: Float[Array, " rungs"]
