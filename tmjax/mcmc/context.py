"""What a move is shown of its target, with the target's own likelihood and prior as functions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int

from tmjax.mcmc.space import Assessment, TreeSpace
from tmjax.mcmc.state import Context, State
from tmjax.mcmc.target import Target
from tmjax.model.likelihood import observe
from tmjax.model.likelihood.deep.engines import BatchedDeepEngine, SerialDeepEngine
from tmjax.model.likelihood.deep.rows import deep_log_likelihood
from tmjax.model.likelihood.engines import BatchedEngine, GeneralEngine, SerialEngine
from tmjax.model.likelihood.execution import select
from tmjax.model.likelihood.general import row_log_likelihood
from tmjax.model.loops import varying

_BUILT_IN_ENGINES = SerialEngine, BatchedEngine, GeneralEngine, SerialDeepEngine, BatchedDeepEngine


def move_context(
    target: Target,
    *,
    power: Float[Array, ""],
    step_size: Float[Array, ""],
    cluster: Int[Array, ""],
    current_log_likelihood: Float[Array, ""],
) -> Context:
    """Gather what a move may read in one of its turns. What it leaves unread is never computed."""
    return Context(
        z=target.z,
        log_pairwise=target.log_pairwise,
        rows=target.rows,
        prior=target.prior,
        power=power,
        step_size=step_size,
        cluster=cluster,
        log_likelihood=Partial(log_likelihood_of, target),
        log_prior=Partial(log_prior_of, target),
        current_log_likelihood=current_log_likelihood,
    )


def has_built_in_likelihood(target: Target) -> bool:
    return type(target.engine) in _BUILT_IN_ENGINES


def log_prior_of(target: Target, state: Any) -> Float[Array, ""]:
    assessed = _assessed(target, state)
    return jnp.where(assessed.well_formed, assessed.log_prior, -jnp.inf)


def log_likelihood_of(target: Target, state: Any) -> Float[Array, ""]:
    """Evaluate any state as the kernel would, but with gradients. One that has no likelihood gets -inf."""
    state, log_prior, is_defined = _assessed(target, state)
    if isinstance(target.space, TreeSpace):
        # A tree that the prior rules out still has a likelihood, as long as its α's are in range.
        is_defined &= _has_alphas_in_range(state)
        # Any other is not evaluated, since its NaNs would get into the gradient.
        stand_in = target.space.start(jax.random.key(0), target.z.shape[1], log_prior.dtype)
        state = select(is_defined, state, stand_in)
    else:
        is_defined &= log_prior > -jnp.inf
    evaluate = _with_gradients if has_built_in_likelihood(target) else _by_engine
    return jnp.where(is_defined, evaluate(target, state), -jnp.inf)


def _assessed(target: Target, state: Any) -> Assessment:
    dtype = jax.dtypes.canonicalize_dtype(target.z.dtype)
    return target.space.assess(target.space.as_arrays(state, dtype), target.prior)


def _has_alphas_in_range(state: Any) -> Bool[Array, ""]:
    alphas = jnp.hstack([leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.floating)])
    return ((alphas > 0) & (alphas <= 1)).all()


def _by_engine(target: Target, state: Any) -> Float[Array, ""]:
    cache = target.engine.empty_cache(jax.dtypes.canonicalize_dtype(target.z.dtype))
    return target.engine.evaluate(cache, state, jnp.asarray(True)).evaluation.log_likelihood


@jax.custom_jvp
def _with_gradients(target: Target, state: Any) -> Float[Array, ""]:
    """The tuned engines are fast but cannot be differentiated, so the general forms give the gradient."""
    return _by_engine(target, state)


@_with_gradients.defjvp
def _value_and_slope(arguments: tuple[Target, Any], changes: tuple[Target, Any]) -> tuple[Array, Array]:
    target, state = jax.tree.map(jnp.asarray, arguments)
    rows = observe(*varying((target.z, target.times, target.thresholds, target.block_size)))

    def total(state: Any) -> Float[Array, ""]:
        if isinstance(state, State):
            return row_log_likelihood(rows, *state).sum()
        return deep_log_likelihood(rows, state.order, state.heights).sum()

    return jax.jvp(total, (state,), (changes[1],))
