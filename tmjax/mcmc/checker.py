"""Test a move for detailed balance.

States are drawn exactly from the prior and given one try each, so the move need not be able to reach every
tree. If it is valid, each kind of transition is as frequent as its reverse. The kernel supplies the
likelihood ratio itself, so balance under the prior implies balance under every posterior.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tmjax.base.validation import whole_number
from tmjax.mcmc.balance import ENOUGH_CHANGES, Tries, imbalances
from tmjax.mcmc.helpers import choose
from tmjax.mcmc.iteration import weigh_proposal
from tmjax.mcmc.move import Move, Propose, as_move, run_move
from tmjax.mcmc.target import Target, make_target, move_context, space_of
from tmjax.model.depths import Depth, read_depth
from tmjax.model.priors import Prior
from tmjax.model.simulate import nested_logistic

_BATCH = 10_000
_MALFORMED = {
    2: "an invalid partition. Labels must lie in 0..D-1",
    "any": "no tree. Its order must hold each column once",
}


@dataclass(frozen=True)
class MoveCheck:
    """The verdict of `check_move`. It is true if the move passed, and prints as sentences.

    Attributes:
        name: the move's.
        problems: what was found, with its likely cause.
        tries: how many states the move was tried on.
        acceptance: the share of them that it would have changed, under the prior.
    """

    name: str
    problems: tuple[str, ...]
    tries: int
    acceptance: float

    @property
    def passed(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if self.passed:
            return (
                f"{self.name} passed: no imbalance in {self.tries:,} tries, {self.acceptance:.1%} accepted."
            )
        return "\n".join([f"{self.name} failed.", *(f"- {problem}" for problem in self.problems)])


def check_move(
    move: Move | Propose,
    *,
    depth: Depth = 2,
    prior: Prior | None = None,
    variables: int = 6,
    tries: int = 300_000,
    seed: int = 0,
) -> MoveCheck:
    """Test whether a move leaves the posterior unchanged, and say what is off if it does not.

    The move sees simulated data, and step sizes and powers that vary from try to try. A fault in a branch
    that is seldom accepted, or that needs more `variables`, can pass; more `tries` find smaller ones.

    Args:
        move: a `Move`, or its proposal function.
        depth: 2 for a move on the paper's `State`, or "any" for one on a `Tree`.
        prior: what the states are drawn from; by default the paper's.
        variables: how many, from 2 to 10.
        tries: about how many states the move is tried on.
        seed: the same seed gives the same verdict.

    Returns:
        A verdict that is true if the move passed, and prints as sentences.

    Examples:
        This move only ever lowers α0, so it has no way back.

        >>> import tmjax
        >>> from tmjax.mcmc import Proposal
        >>> def shrink(key, state, context):
        ...     return Proposal(state._replace(alpha0=0.9 * state.alpha0), 0.0)
        >>> verdict = tmjax.check_move(shrink, tries=10_000)
        >>> verdict.passed
        False
        >>> print(verdict)
        shrink failed.
        ...α0 drifts...
    """
    move, prior, depth = as_move(move), prior or Prior(), read_depth(depth)
    space_of(depth).check_sampler(prior=prior, moves=[move])
    variables = whole_number(variables, "variables=", least=2, most=10)
    tries = whole_number(tries, "tries=")
    with jax.enable_x64(True):
        made = _try_move(move, prior, depth, variables, -(-tries // _BATCH), seed)
    problems = []
    if made.malformed.any():
        problems.append(
            f"{made.malformed.mean():.1%} of the proposals are {_MALFORMED[depth]}; return a log_correction "
            "of -inf where the move is impossible."
        )
    if (unsound := made.unsound & ~made.malformed).any():
        problems.append(
            f"{unsound.mean():.1%} of the proposals have a NaN parameter, or a NaN or +inf correction."
        )
    if (
        move.schedule == "each_cluster"
        and (made.before.labels != made.after.labels)[made.acceptance > 0].any()
    ):
        problems.append("A move scheduled for each cluster must not change the partition.")
    problems += imbalances(made)
    differences = jax.tree.leaves(jax.tree.map(np.not_equal, made.before, made.after))
    changes = np.column_stack(differences).any(1)
    if not problems and made.acceptance[changes].sum() < ENOUGH_CHANGES:
        problems.append("The move almost never changes the state, so it could not be tested.")
    return MoveCheck(
        move.name, tuple(problems), len(made.acceptance), float(np.mean(made.acceptance * changes))
    )


def _try_move(move: Move, prior: Prior, depth: Depth, size: int, batches: int, seed: int) -> Tries:
    data_key, move_key = jax.random.split(jax.random.key(seed))
    z = nested_logistic(data_key, 30, np.arange(size) % 3, np.float64(0.85), np.array([0.4, 0.7, 1]))
    target = make_target(z, prior=prior, depth=depth, likelihood=False)

    def once(key: Array, drawn: Any, uniform: Array, target: Target) -> Tries:
        for_step_size, for_cluster, for_power = uniform
        state, log_prior, _ = target.space.assess(drawn, target.prior)
        context = move_context(
            target,
            power=1 - 0.95 * for_power,
            step_size=jnp.minimum(move.step_size * 5 ** (2 * for_step_size - 1), move.max_step_size),
            cluster=choose(for_cluster, target.space.occupied(state)) * (move.schedule == "each_cluster"),
        )
        proposal = run_move(move.propose, key, state, context)
        candidate = weigh_proposal(target, log_prior, proposal)
        # With its NaNs taken out, a state can be at fault only in its shape.
        shape_alone = jax.tree.map(jnp.nan_to_num, proposal.state)
        return Tries(
            before=state,
            after=candidate.state,
            acceptance=jnp.exp(jnp.minimum(candidate.log_ratio, 0)),
            unsound=~candidate.sound,
            malformed=~candidate.sound & ~target.space.assess(shape_alone, target.prior).well_formed,
        )

    draws = space_of(depth).prior_sampler(prior, size)
    batch, random, results = jax.jit(jax.vmap(once, (0, 0, 0, None))), np.random.default_rng(seed), []
    for key in jax.random.split(move_key, (batches, _BATCH)):
        results.append(batch(key, draws(random, _BATCH), random.random((_BATCH, 3)), target))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
