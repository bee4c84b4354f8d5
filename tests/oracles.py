"""Slow, plain ways to the same numbers, most of them in 30 or 50 digits."""

from functools import cache, partial
from itertools import product

import jax
import mpmath as mp
import numpy as np

from tmjax.model.likelihood import reference


def set_partitions(items):
    if not items:
        yield []
        return
    for rest in set_partitions(items[1:]):
        yield [[items[0]], *rest]
        for i, part in enumerate(rest):
            yield [*rest[:i], [items[0], *part], *rest[i + 1 :]]


def _cluster_exponents(z, labels, alpha0, alpha):
    return {
        k: sum(
            mp.mpf(x) ** (-1 / (alpha0 * mp.mpf(alpha[k])))
            for x, label in zip(z, labels, strict=True)
            if label == k
        )
        ** mp.mpf(alpha[k])
        for k in set(labels)
    }


def exponent(z, labels, alpha0, alpha):
    return sum(_cluster_exponents(z, labels, mp.mpf(alpha0), alpha).values()) ** mp.mpf(alpha0)


@mp.workdps(50)
def log_density_by_partitions(z, labels, alpha0, alpha):
    """Return the log of the paper's (4), exp(-V) Σ_partitions Π_parts -∂V, with numerical derivatives."""

    @cache
    def slope(part):
        return -mp.diff(
            lambda *x: exponent(x, labels, alpha0, alpha), list(z), [int(i in part) for i in range(len(z))]
        )

    total = sum(
        mp.fprod(slope(tuple(part)) for part in parts) for parts in set_partitions(list(range(len(z))))
    )
    return float(mp.log(total) - exponent(z, labels, alpha0, alpha))


@partial(jax.jit, static_argnames="clusters")
def _reference_rows(z, times, clusters, alpha0, alpha):
    tree = {"clusters": clusters, "alpha0": alpha0, "alpha": alpha}
    if times is None:
        return jax.vmap(partial(reference.full_log_likelihood, **tree))(z)
    return jax.vmap(partial(reference.stephenson_tawn_log_likelihood, **tree))(z, times)


def by_reference(z, labels, alpha0, alpha, times=None):
    """Return each row's log-likelihood by the paper's recursion, from the arguments of `log_likelihood`.

    The columns are sorted by cluster, so that all trees with the same cluster sizes share a compilation.
    """
    used = sorted(set(labels), key=list(labels).count)
    members = [np.flatnonzero(np.equal(labels, k)) for k in used]
    order = np.concatenate(members)
    clusters = tuple(tuple(np.flatnonzero(np.isin(order, columns)).tolist()) for columns in members)
    z, alpha = np.array(z, float)[:, order], np.array(alpha, float)[used]
    times = None if times is None else np.array(times, float)[:, order]
    with jax.enable_x64(True):
        return np.asarray(_reference_rows(z, times, clusters, np.float64(alpha0), alpha))


def stored_case_by_reference(case):
    return by_reference(*map(case.get, ("z", "labels", "alpha0", "alpha", "times")))


def deep_exponent(z, node):
    """Return V of a tree that is written as pairs of an α and children. It leaves out +inf and NaN."""
    if isinstance(node, int):
        return mp.mpf(0) if mp.isnan(z[node]) else 1 / mp.mpf(z[node])
    alpha, children = mp.mpf(node[0]), node[1]
    return sum(deep_exponent(z, child) ** (1 / alpha) for child in children) ** alpha


@mp.workdps(30)
def deep_log_derivative(z, node, groups, block_size=1):
    """Return the log density of maxima whose groups each share a row of the block, by differentiating G."""

    def one_row(*x):
        return mp.exp(-deep_exponent(x, node) / block_size)

    slopes = [mp.diff(one_row, list(z), [int(i in group) for i in range(len(z))]) for group in groups]
    others = one_row(*z) ** (block_size - len(groups))
    return float(mp.log(mp.ff(block_size, len(groups)) * mp.fprod(slopes) * others))


def all_shapes(leaves):
    """Return every tree on these leaves, as nested lists."""
    if len(leaves) == 1:
        return list(leaves)
    splits = [parts for parts in set_partitions(leaves) if len(parts) > 1]
    return [list(children) for parts in splits for children in product(*map(all_shapes, parts))]
