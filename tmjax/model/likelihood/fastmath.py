"""The functions exp and log in plain arithmetic."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial import Chebyshev, Polynomial

# WORKAROUND(jax<=0.12): this whole module exists because XLA's own float64 exp and log take two to four times
# as long on a CPU.
_LOG2_HIGH = 726817 / 2**20  # few bits, so that its integer multiples are exact
_LOG2_LOW = 4.7493250390316726e-07
_MANTISSA = np.uint64(52)


def _bits(value: float) -> np.uint64:
    return np.float64(value).view(np.uint64)


def _economised(series: list[float], low: float, high: float, degree: int) -> list[float]:
    """Return a near-minimax polynomial of lower degree for a power series, with its highest power first."""
    chebyshev = Polynomial(series).convert(domain=[low, high], kind=Chebyshev)
    return chebyshev.cutdeg(degree).convert(kind=Polynomial).coef[::-1].tolist()


_EXP = _economised([1 / math.factorial(n) for n in range(20)], -0.35, 0.35, 10)
_ATANH = _economised([2 / (2 * n + 1) for n in range(14)], 0, 0.03, 6)


def horner(coefficients: list, x: Array) -> Array:
    """Evaluate a polynomial whose coefficients are given from the highest power down."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def _two_chains(coefficients: list, x: Array) -> Array:
    """Evaluate the even and odd powers apart, which halves the wait for each step's result."""
    rising = coefficients[::-1]
    return horner(rising[0::2][::-1], x * x) + x * horner(rising[1::2][::-1], x * x)


def exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return exp(x) for x below 709. Where the result would underflow it is about 1e-308."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.where(x < -708, -708, x)
    twos = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - twos * _LOG2_HIGH - twos * _LOG2_LOW
    power = lax.bitcast_convert_type(twos + (2.0**52 + 1023), jnp.uint64) << _MANTISSA
    return _two_chains(_EXP, rest) * lax.bitcast_convert_type(power, jnp.float64)


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return log(x) for x that is positive, finite and not subnormal."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # The offset makes the mantissa fall in [√½, √2).
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_bits(1.0) - _bits(math.sqrt(0.5)))
    twos = lax.bitcast_convert_type((bits >> _MANTISSA) | _bits(2.0**52), jnp.float64) - (2.0**52 + 1023)
    mantissa = lax.bitcast_convert_type((bits & np.uint64(2**52 - 1)) + _bits(math.sqrt(0.5)), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return twos * math.log(2) + ratio * horner(_ATANH, ratio * ratio)
