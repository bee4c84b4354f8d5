"""Hold a user's move to a fixed tree.

A reversible move stays valid on a part of the states if every step out of that part is rejected.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from tmjax.mcmc.move import Move, Propose, run_move, run_transition
from tmjax.mcmc.space import TreeSpace
from tmjax.mcmc.state import Context, Proposal, Transition
from tmjax.model.likelihood.execution import select
from tmjax.model.user_functions import hashable


def keeping_the_shape(move: Move, space: TreeSpace) -> Move:
    """Make the move decline whatever would change the partition or the shape."""
    return dataclasses.replace(move, propose=_WithinShape(hashable(move.propose), move.accepts_itself, space))


@dataclasses.dataclass(frozen=True)
class _WithinShape:
    """This is a class and no closure, so that two fits with one move share their compiled program."""

    propose: Propose
    accepts_itself: bool
    space: TreeSpace

    def __call__(self, key: PRNGKeyArray, state: Any, context: Context) -> Proposal | Transition:
        answer: Any = (run_transition if self.accepts_itself else run_move)(self.propose, key, state, context)
        new, _, well_formed = self.space.assess(answer.state, context.prior)
        # A malformed state is passed on, so that the kernel counts it.
        leaves = well_formed & ~self.space.same_shape(new, state)
        if self.accepts_itself:
            return answer._replace(state=select(leaves, state, answer.state))
        return answer._replace(log_correction=jnp.where(leaves, -jnp.inf, answer.log_correction))
