"""The paper's parameter step: a uniform window, and a jump to 1 when the window reaches it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from tmjax.mcmc.helpers import replace
from tmjax.mcmc.randomness import uniforms
from tmjax.mcmc.state import Context, Proposal, State

# The chance of the jump, and so also of the window, where both are open.
_HALF = 0.5


class Step(NamedTuple):
    """A new value of one α.

    Attributes:
        tunes: whether both values are below 1. Only such steps may tune the window: jumps to and from 1 get
            rarer as it shrinks, so they would close it.
    """

    alpha: Float[Array, ""]
    log_correction: Float[Array, ""]
    tunes: Bool[Array, ""]


class _Window(NamedTuple):
    """The part of (0, 1) within a step of some α, and whether that α may jump to 1 instead."""

    low: Float[Array, ""]
    width: Float[Array, ""]
    may_jump: Bool[Array, ""]

    @classmethod
    def around(cls, alpha: Float[Array, ""], step_size: Float[Array, ""]) -> "_Window":
        low, high = jnp.maximum(alpha - step_size, 0), jnp.minimum(alpha + step_size, 1)
        return cls(low=low, width=high - low, may_jump=(alpha < 1) & (alpha + step_size >= 1))

    def density(self, alpha: Float[Array, ""]) -> Float[Array, ""]:
        """Of proposing `alpha`: a mass at 1, and a density below it."""
        return jnp.where(self.may_jump, _HALF, 1) / jnp.where(alpha == 1, 1, self.width)


def window_step(
    old: Float[Array, ""], step_size: Float[Array, ""], *, jump: Float[Array, ""], position: Float[Array, ""]
) -> Step:
    """The uniform number `jump` decides whether to go to 1, and `position` where else to go."""
    window = _Window.around(old, step_size)
    new = jnp.where(window.may_jump & (jump < _HALF), 1, window.low + window.width * position)
    log_correction = jnp.log(_Window.around(new, step_size).density(old) / window.density(new))
    return Step(alpha=new, log_correction=log_correction, tunes=(old < 1) & (new < 1))


def alpha0_step(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Step α0.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: its `step_size` is half the window's width.

    Returns:
        The state with the new α0, and the log ratio of the two windows' densities.
    """
    uniform = uniforms(key, state.alpha.dtype, jump=(), position=())
    step = window_step(state.alpha0, context.step_size, jump=uniform.jump, position=uniform.position)
    return Proposal(state._replace(alpha0=step.alpha), step.log_correction, tunes=step.tunes)


def cluster_step(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Step one cluster's α. A singleton's has no effect on the likelihood, and is drawn from the prior.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: names the `cluster`, and its `step_size` is half the window's width.

    Returns:
        The state with the new α_k, and the log ratio of the two proposal densities.
    """
    uniform = uniforms(key, state.alpha.dtype, jump_or_redraw=(), position=())
    old, prior = state.alpha[context.cluster], context.prior
    step = window_step(old, context.step_size, jump=uniform.jump_or_redraw, position=uniform.position)

    redrawn = prior.alpha_quantile(uniform.jump_or_redraw)
    redraw_correction = prior.alpha_log_density(old) - prior.alpha_log_density(redrawn)

    alone = (state.labels == context.cluster).sum() == 1
    alpha = replace(state.alpha, context.cluster, jnp.where(alone, redrawn, step.alpha))
    log_correction = jnp.where(alone, redraw_correction, step.log_correction)
    return Proposal(state._replace(alpha=alpha), log_correction, tunes=step.tunes & ~alone)
