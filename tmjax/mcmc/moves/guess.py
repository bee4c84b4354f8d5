"""What the pairwise estimates suggest to the guided moves. A poor guess costs speed, never correctness."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.mcmc.state import Context
from tmjax.model.priors import PriorTable


def student_cdf(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Evaluate the distribution function of Student's t₂, which has heavy tails and is cheap."""
    return 0.5 + 0.5 * x / jnp.sqrt(2 + x * x)


def trust(uniform: Float[Array, ""], context: Context) -> Float[Array, ""]:
    """Draw the factor that turns a fall in squared error into log odds. It can be 0, as pairs can mislead."""
    return 0.5 * context.rows * context.power * jnp.maximum(uniform - 0.15, 0)


def favour(log_odds: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Turn log odds into a weight like min(1, odds), but with a heavy tail that forgives a wrong guess."""
    return 1 / (1 + jnp.where(log_odds < 0, log_odds * log_odds, 0))


class Guess(NamedTuple):
    """A law for an α_k: Student's t cut at 0, with its mass above 1 put on 1; for a singleton, the prior."""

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
    """Average over a cluster's pairs, each of which `pair_sum` counts twice."""
    return pair_sum / jnp.maximum(size * (size - 1), 1).astype(pair_sum.dtype)


def guess(
    pair_sum: Float[Array, "*clusters"], size: Int[Array, "*clusters"], alpha0: Array, context: Context
) -> Guess:
    """Make the law to propose each cluster's α_k from. `pair_sum` adds up `log_pairwise` within it."""
    centre = jnp.minimum(jnp.exp(mean_over_pairs(pair_sum, size)) / alpha0, 1)
    information = context.rows * context.power * jnp.maximum(size - 1, 1).astype(centre.dtype)
    # The floor allows for data that no tree fits exactly.
    scale = centre * jnp.sqrt(0.5 / information + 0.03**2)
    return Guess(centre=centre, scale=scale, alone=size <= 1, prior=context.prior)
