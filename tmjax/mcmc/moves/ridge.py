"""A step of α0 that holds each α0·α_k fixed. The data pin those products, so the posterior is a ridge."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from tmjax.mcmc.helpers import cluster_sizes, uniforms
from tmjax.mcmc.moves.paper import window_step
from tmjax.mcmc.state import Context, Proposal, State


def ridge_step(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Step α0, and scale the α_k of the tree's clusters the other way.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: its `step_size` is half the width of α0's window.

    Returns:
        The scaled state, with the Jacobian in its correction. It declines if an α_k would reach 1.
    """
    uniform = uniforms(key, state.alpha.dtype, jump=(), position=())
    step = window_step(state.alpha0, context.step_size, jump=uniform.jump, position=uniform.position)

    ratio = state.alpha0 / step.alpha
    scaled = (cluster_sizes(state.labels) > 1) & (state.alpha < 1)
    alpha = jnp.where(scaled, state.alpha * ratio, state.alpha)
    log_jacobian = scaled.sum(dtype=alpha.dtype) * jnp.log(ratio)

    # An α_k that reached 1 would not be scaled back.
    reversible = ~(scaled & (alpha >= 1)).any()
    log_correction = jnp.where(reversible, step.log_correction + log_jacobian, -jnp.inf)
    return Proposal(state._replace(alpha0=step.alpha, alpha=alpha), log_correction, tunes=step.tunes)
