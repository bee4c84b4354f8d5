"""Draws of the maxima, averaged over trees and parameters."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tmjax.base.memory import available_bytes
from tmjax.errors import InputError
from tmjax.posterior.draws import Sample
from tmjax.predict.baseline import Baseline, Law, check_count
from tmjax.predict.coupling import joint_draws
from tmjax.predict.representatives import States

_MARGIN_DRAWS = 200, 2000


def stable_term(alpha: Any, angle: np.ndarray, log_exponential: np.ndarray) -> np.ndarray:
    """α log S for a positive α-stable S, by Kanter's formula. `angle` is in (0, π), and large S is near 0."""
    rest, turn = 1 - alpha, np.pi - angle

    def log_sine(x: np.ndarray, supplement: np.ndarray) -> np.ndarray:
        # Of two angles with one sine, the smaller keeps its digits in float32, which is much faster here.
        return np.log(np.sin(np.maximum(np.minimum(x, supplement), 1e-30).astype(np.float32)))

    main = alpha * log_sine(alpha * turn, rest * np.pi + alpha * angle) - log_sine(angle, turn)
    return main + rest * (log_sine(rest * turn, alpha * np.pi + rest * angle) - log_exponential)


def in_own_units(z: Float[np.ndarray, "N D"], laws: list[Law]) -> Float[np.ndarray, "N D"]:
    return np.array([law.from_frechet(column) for law, column in zip(laws, z.T, strict=True)]).T


def predict(sample: Sample, baseline: Baseline, size: int, seed: int) -> pd.DataFrame:
    check_count(size, "size")
    check_count(seed, "seed", 0)
    if 100 * size * sample.size > available_bytes():
        raise InputError(f"{size:,} draws do not fit in memory. Lower --size (size=), and vary the seed.")
    columns, generator = list(range(sample.size)), np.random.default_rng(seed)
    baseline.warn_of_chains(columns)
    baseline.warn_of_ranks(columns, 1 / size)
    if baseline.uncertain:
        count = int(np.clip(size, *_MARGIN_DRAWS))
        states, weights, margins = joint_draws(sample, baseline, columns, count, seed)
        # Evenly spaced picks repeat a draw no more often than its weight asks.
        picks = (generator.permutation(size) + generator.random()) / size
        groups = rows = np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), picks)
    else:
        states, margins, groups = States.of(sample, columns), [baseline.fitted], np.zeros(size, int)
        rows = generator.integers(len(states.alpha0), size=size)
    tree, alpha0, within = states.take(rows)
    alpha0 = alpha0[:, None]

    def noise(width: int) -> tuple[np.ndarray, np.ndarray]:
        return np.pi * (1 - generator.random((size, width))), -generator.gumbel(size=(size, width))

    shared = (np.take_along_axis(x, tree.astype(np.intp), axis=1) for x in noise(sample.size))
    log_z = stable_term(alpha0, *noise(1)) + alpha0 * stable_term(within / alpha0, *shared)
    z = np.exp(log_z + within * generator.gumbel(size=within.shape))
    for group, members in pd.Series(groups).groupby(groups).indices.items():
        z[members] = in_own_units(z[members], margins[group])
    table = pd.DataFrame(z, columns=baseline.fit.variables)
    table.attrs = baseline.attrs
    return table
