"""Step-size adaptation, as in the paper: towards 20–50% acceptance during warm-up, then frozen."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from tmjax.mcmc.state import Tuning

LOWEST_RATE, HIGHEST_RATE = 0.2, 0.5
_ENOUGH_TRIES = 12


def adapt(tuning: Tuning, limit: Float[Array, " moves"]) -> Tuning:
    """Rescale the steps whose acceptance is out of range. One that was seldom tried keeps counting."""
    step_size, tried, accepted = tuning
    ready = tried >= _ENOUGH_TRIES
    rate = (accepted / jnp.maximum(tried, 1)).astype(step_size.dtype)
    factor = jnp.clip(rate / ((LOWEST_RATE + HIGHEST_RATE) / 2), 0.3, 2.5)
    off = ready & ((rate < LOWEST_RATE) | (rate > HIGHEST_RATE))
    step_size = jnp.where(off, jnp.clip(step_size * factor, 1e-5, limit[:, None]), step_size)
    return Tuning(
        step_size=step_size, tried=jnp.where(ready, 0, tried), accepted=jnp.where(ready, 0, accepted)
    )
