"""Slow, plain ways to the same numbers, in 50-digit arithmetic."""

from collections import defaultdict
from functools import cache
from itertools import product

import mpmath as mp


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
    """exp(-V) Σ_partitions Π_parts -∂V, with numerical derivatives."""

    @cache
    def slope(part):
        return -mp.diff(
            lambda *x: exponent(x, labels, alpha0, alpha), list(z), [int(i in part) for i in range(len(z))]
        )

    total = sum(
        mp.fprod(slope(tuple(part)) for part in parts) for parts in set_partitions(list(range(len(z))))
    )
    return float(mp.log(total) - exponent(z, labels, alpha0, alpha))


@mp.workdps(50)
def log_density_by_beta(z, labels, alpha0, alpha):
    """The recursion of the paper's appendix. β is keyed by (i_1, ..., i_κ) and j."""
    alpha0, clusters = mp.mpf(alpha0), sorted(set(labels))
    beta = {((), 0): mp.mpf(1)}
    for k in clusters:
        for d in range(labels.count(k)):
            following = defaultdict(mp.mpf)
            for (i, j), value in beta.items():
                raised = (*i[:-1], i[-1] + 1) if d else (*i, 1)
                following[raised, j + 1] += value
                following[raised, j] -= (j - sum(i) / alpha0) * value
                if d:
                    following[i, j] -= (i[-1] - d / mp.mpf(alpha[k])) / alpha0 * value
            beta = following
    parts, v = _cluster_exponents(z, labels, alpha0, alpha), exponent(z, labels, alpha0, alpha)
    total = sum(
        value
        * mp.fprod(
            parts[k] ** (i_k - labels.count(k) / mp.mpf(alpha[k])) for k, i_k in zip(clusters, i, strict=True)
        )
        * v ** (j - sum(i) / alpha0)
        for (i, j), value in beta.items()
    )
    lead = sum((-1 / (alpha0 * alpha[k]) - 1) * mp.log(x) for x, k in zip(z, labels, strict=True))
    return float(mp.log(total) + lead - v)


def deep_exponent(z, node):
    """V under pairs of an α and children. A variable at +inf or NaN is left out."""
    if isinstance(node, int):
        return mp.mpf(0) if mp.isnan(z[node]) else 1 / mp.mpf(z[node])
    alpha, children = mp.mpf(node[0]), node[1]
    return sum(deep_exponent(z, child) ** (1 / alpha) for child in children) ** alpha


@mp.workdps(30)
def deep_log_derivative(z, node, groups, block_size=1):
    """log of the density that each group's maxima share one of the block's rows, by differentiating G."""

    def one_row(*x):
        return mp.exp(-deep_exponent(x, node) / block_size)

    slopes = [mp.diff(one_row, list(z), [int(i in group) for i in range(len(z))]) for group in groups]
    others = one_row(*z) ** (block_size - len(groups))
    return float(mp.log(mp.ff(block_size, len(groups)) * mp.fprod(slopes) * others))


def all_shapes(leaves):
    """Every tree on these leaves, as nested lists."""
    if len(leaves) == 1:
        return list(leaves)
    splits = [parts for parts in set_partitions(leaves) if len(parts) > 1]
    return [list(children) for parts in splits for children in product(*map(all_shapes, parts))]
