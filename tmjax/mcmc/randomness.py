"""Random numbers by name. Each function here calls the generator once, since a call is the costly part."""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray, UInt32

# A key as its two words of data, which loops and branches carry more cheaply than a typed key.
Seed = UInt32[Array, "2"]


def as_key(seed: Seed) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def uniforms(key: PRNGKeyArray, dtype: Any, **shapes: tuple[int, ...]) -> SimpleNamespace:
    """Independent uniform numbers on [0, 1) by name, as in `uniforms(key, float, coin=(), order=(5,))`."""
    numbers = jax.random.uniform(key, (sum(map(math.prod, shapes.values())),), dtype)
    named, start = SimpleNamespace(), 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        setattr(named, name, numbers[start:stop].reshape(shape))
        start = stop
    return named


class IterationChance(NamedTuple):
    """The random numbers of one iteration."""

    sweep_seeds: UInt32[Array, "rungs 2"]
    swap: Float[Array, " rungs"]  # decides whether a rung swaps with the next


def draw_iteration_chance(key: PRNGKeyArray, rungs: int, dtype: Any) -> IterationChance:
    words = jax.random.bits(key, (rungs, 3), jnp.uint32)
    return IterationChance(sweep_seeds=words[:, :2], swap=_as_uniform(words[:, 2], dtype))


class TurnChance(NamedTuple):
    """The random numbers of one turn."""

    next_seed: Seed
    move_seed: Seed
    choice: Float[Array, ""]  # of the move, or of its cluster
    acceptance: Float[Array, ""]


def draw_turn_chance(seed: Seed, dtype: Any) -> TurnChance:
    words = jax.random.bits(as_key(seed), (6,), jnp.uint32)
    choice, acceptance = _as_uniform(words[4:], dtype)
    return TurnChance(next_seed=words[:2], move_seed=words[2:4], choice=choice, acceptance=acceptance)


def _as_uniform(words: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """Midpoints of a grid that `dtype` holds exactly, so never 0 or 1."""
    bits = min(31, jnp.finfo(dtype).nmant)
    return ((words >> (32 - bits)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-bits
