"""Exact posteriors of the paper's model for a few variables, by enumeration and quadrature."""

from itertools import product

import jax
import numpy as np
from scipy.special import logsumexp

from tmjax.mcmc import State


def all_partitions(variables):
    """List every partition, with each cluster labelled by its first column."""
    partitions = [[]]
    for column in range(variables):
        partitions = [[*labels, label] for labels in partitions for label in (*sorted(set(labels)), column)]
    return np.array(partitions)


def log_evidences(log_density, variables, nodes=24):
    """Integrate exp(log_density(state)) over each partition's α's under ½δ₁ + ½U(0, 1).

    The function must not read the α of a variable on its own.
    """
    points, weights = np.polynomial.legendre.leggauss(nodes)
    points, weights = np.append((points + 1) / 2, 1), np.append(weights / 4, 0.5)
    at_each = jax.jit(lambda states: jax.lax.map(log_density, states))
    found = {}
    for labels in all_partitions(variables).astype(np.int32):
        shared = np.flatnonzero(np.bincount(labels) > 1)
        # All grids are as large as the largest, so that one program serves them.
        grid = np.array(list(product(range(nodes + 1), repeat=1 + variables // 2)))
        alpha = np.ones((len(grid), variables))
        alpha[:, shared] = points[grid[:, 1 : 1 + len(shared)]]
        values = at_each(State(np.tile(labels, (len(grid), 1)), points[grid[:, 0]], alpha[:, labels]))
        found[tuple(labels.tolist())] = logsumexp(values, b=weights[grid].prod(1))
    return found


def normalised(log_weights):
    total = logsumexp(list(log_weights.values()))
    return {key: np.exp(value - total) for key, value in log_weights.items()}
