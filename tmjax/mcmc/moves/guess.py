"""What the pairwise estimates suggest to the guided moves. A poor guess costs speed, never correctness."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.mcmc.state import Context
from tmjax.model.priors import PriorTable


def student_cdf(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Of Student's t with 2 degrees of freedom: heavy tails, and only a square root to compute."""
    return 0.5 + 0.5 * x / jnp.sqrt(2 + x * x)


def trust(uniform: Float[Array, ""], context: Context) -> Float[Array, ""]:
    """Turns a fall in squared error into log odds. It varies down to none, as real data can mislead."""
    return 0.5 * context.rows * context.power * jnp.maximum(uniform - 0.15, 0)


def favour(log_odds: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Like min(1, odds), but with a tail that forgives a wrong guess."""
    return 1 / (1 + jnp.where(log_odds < 0, log_odds * log_odds, 0))


class Guess(NamedTuple):
    """Student's t, cut at 0, with its mass above 1 put on 1. For a singleton it is the prior."""

    centre: Float[Array, "*clusters"]
    scale: Float[Array, "*clusters"]
    alone: Bool[Array, "*clusters"]
    prior: PriorTable

    def quantile(self, uniform: Float[Array, "*clusters"]) -> Float[Array, "*clusters"]:
        cut = student_cdf(-self.centre / self.scale)
        p = cut + (1 - cut) * uniform
        value = jnp.minimum(self.centre + self.scale * (2 * p - 1) / jnp.sqrt(2 * p * (1 - p)), 1)
        return jnp.where(self.alone, self.prior.alpha_quantile(uniform), value)

    def log_density(self, alpha: Float[Array, "*clusters"]) -> Float[Array, "*clusters"]:
        x = (alpha - self.centre) / self.scale
        spread = 2 + x * x
        density = jnp.where(alpha == 1, student_cdf(-x), 1 / (self.scale * spread * jnp.sqrt(spread)))
        value = jnp.log(density / student_cdf(self.centre / self.scale))
        return jnp.where(self.alone, self.prior.alpha_log_density(alpha), value)


def mean_over_pairs(pair_sum: Float[Array, "*clusters"], size: Int[Array, "*clusters"]) -> Array:
    """`pair_sum` counts each pair twice."""
    return pair_sum / jnp.maximum(size * (size - 1), 1).astype(pair_sum.dtype)


def guess(
    pair_sum: Float[Array, "*clusters"], size: Int[Array, "*clusters"], alpha0: Array, context: Context
) -> Guess:
    """A law to propose each cluster's α_k from. `pair_sum` adds up `log_pairwise` within the cluster."""
    centre = jnp.minimum(jnp.exp(mean_over_pairs(pair_sum, size)) / alpha0, 1)
    information = context.rows * context.power * jnp.maximum(size - 1, 1).astype(centre.dtype)
    # The floor allows for data that no tree fits exactly.
    scale = centre * jnp.sqrt(0.5 / information + 0.03**2)
    return Guess(centre=centre, scale=scale, alone=size <= 1, prior=context.prior)
