"""Parallel tempering: swaps between neighbouring rungs, even and odd pairs in turn (Syed et al. 2022)."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from tmjax.mcmc.state import Chain
from tmjax.model.loops import take


def exchange(uniform: Float[Array, " rungs"], chain: Chain) -> tuple[Chain, Float[Array, " rungs"]]:
    """States change places; step sizes stay with their power. Also returns each pair's chance of refusal."""
    capacity = len(chain.powers)
    if capacity == 1:
        return chain, jnp.zeros_like(chain.powers)
    rung = jnp.arange(capacity, dtype=jnp.int32)
    hotter, colder = jnp.minimum(rung + 1, capacity - 1), jnp.maximum(rung - 1, 0)

    # Each rung decides for itself and the next. The prior is not tempered, so it cancels.
    power_gap = chain.powers - take(chain.powers, hotter)
    log_ratio = power_gap * (take(chain.log_likelihood, hotter) - chain.log_likelihood)
    has_partner = rung + 1 < chain.rungs
    chance = jnp.where(has_partner & ~jnp.isnan(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    is_due = (rung + chain.iteration) & 1 == 0
    swaps = is_due & (uniform < chance)

    source = jnp.where(swaps, hotter, jnp.where(take(swaps, colder), colder, rung))
    swapped = chain._replace(
        replicas=jax.tree.map(lambda values: take(values, source), chain.replicas),
        log_likelihood=take(chain.log_likelihood, source),
    )
    return swapped, jnp.where(has_partner, 1 - chance, 0)
