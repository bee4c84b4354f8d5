"""Partitions of the variables, and the trees that they reduce to."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Integer
from scipy.special import gammaln, logsumexp

from tmjax.errors import InputError

Name = TypeVar("Name")


def labels_from_clusters(
    clusters: Sequence[Sequence[Hashable]], names: Sequence[Hashable]
) -> Integer[np.ndarray, " D"]:
    """Label each variable by the first column of its cluster. Variables not listed stand alone."""
    column = {name: index for index, name in enumerate(names)}
    labels = np.arange(len(names))
    seen: set[Hashable] = set()
    for cluster in clusters:
        if isinstance(cluster, str) or not np.iterable(cluster):
            raise InputError(
                f"A tree is a list of clusters, each a list of names, and {cluster!r} is not a list. "
                'Write it like [["CO", "NO"], ["O3"]].'
            )
        for name in cluster:
            if name not in column:
                known = ", ".join(map(str, names))
                raise InputError(f"The tree names {name!r}, which is not a variable. Choose from: {known}.")
            if name in seen:
                raise InputError(f"The tree names {name!r} twice. Put each variable in one cluster.")
            seen.add(name)
        members = [column[name] for name in cluster]
        labels[members] = min(members, default=0)
    return labels


def clusters_from_labels(labels: Integer[np.ndarray, " D"], names: Sequence[Name]) -> list[list[Name]]:
    """Return the clusters as lists of names, in the order of their first columns."""
    clusters: dict[int, list[Name]] = {}
    for label, name in zip(labels.tolist(), names, strict=True):
        clusters.setdefault(label, []).append(name)
    return list(clusters.values())


def reduce_to_trees(
    labels: Integer[np.ndarray, "*draws D"],
    alpha0: Float[np.ndarray, "*draws"],
    alpha: Float[np.ndarray, "*draws D"],
) -> tuple[Integer[np.ndarray, "*draws D"], Float[np.ndarray, "*draws"], Float[np.ndarray, "*draws D"]]:
    """Reduce the paper's states to trees, so that states with the same distribution look the same.

    A cluster whose α_k is 1 falls apart into its members, and one cluster of everything becomes the root.

    Labels are first columns and `alpha` is indexed by label. Returns the tree's labels, its α0, and for
    each variable the α0·α_k of its cluster, which is α0 for a variable that stands alone.
    """
    columns = np.arange(labels.shape[-1], dtype=labels.dtype)
    own_alpha = np.take_along_axis(alpha, labels.astype(np.intp), axis=-1)
    has_followers = np.zeros(labels.shape, bool)
    # Each variable marks the first column of its cluster. A first column would mark itself, so it marks
    # column 0 instead, which is then worked out separately.
    np.put_along_axis(has_followers, np.where(labels == columns, 0, labels).astype(np.intp), True, axis=-1)
    has_followers[..., 0] = (labels[..., 1:] == 0).any(axis=-1)
    bound = ((labels != columns) | has_followers) & (own_alpha < 1)
    within = alpha0[..., None] * np.where(bound, own_alpha, 1)
    one_cluster = (labels == 0).all(axis=-1)
    tree = np.where(bound & ~one_cluster[..., None], labels, columns)
    return tree, np.where(one_cluster, within[..., 0], alpha0), within


def count_distinct(
    labels: Integer[np.ndarray, "draws D"],
) -> tuple[Integer[np.ndarray, "trees D"], np.ndarray, np.ndarray]:
    """Return the distinct rows, most frequent first, their counts, and each draw's index among them."""
    rows = np.ascontiguousarray(labels, np.uint8)
    # Chains stay put for long stretches, so only the changes need sorting.
    changes = np.concatenate([[True], (rows[1:] != rows[:-1]).any(1)])
    keys, inverse = np.unique(rows[changes].view(f"V{rows.shape[1]}").ravel(), return_inverse=True)
    inverse = inverse[np.cumsum(changes) - 1]
    counts = np.bincount(inverse)
    order = np.argsort(-counts, kind="stable")
    return keys.view(np.uint8).reshape(-1, rows.shape[1])[order], counts[order], np.argsort(order)[inverse]


def together(labels: Integer[np.ndarray, "draws D"]) -> Integer[np.ndarray, "D D"]:
    """Count the draws in which each pair shares a cluster."""
    by_variable = np.ascontiguousarray(labels.T)
    return np.stack([np.count_nonzero(by_variable == row, axis=1) for row in by_variable])


def draw_partitions(
    random: np.random.Generator, count: int, log_cluster: Float[np.ndarray, " sizes"], most_clusters: int
) -> Integer[np.ndarray, "{count} D"]:
    """Draw partitions, each in proportion to the product of its clusters' factors. Labels are first columns.

    `log_cluster` has the log factor of each size from 0 to D. The first cluster's size is drawn from its
    exact law, then the next one's from what is left, and the variables are dealt out at random.
    """
    variables = len(log_cluster) - 1
    left, sizes = np.arange(variables + 1)[:, None], np.arange(1, variables + 1)
    rest = np.maximum(left - sizes, 0)
    # The first of the variables that are left chooses its companions from the others.
    ways = gammaln(np.maximum(left, 1)) - gammaln(sizes) - gammaln(rest + 1)
    log_first = np.where(sizes <= left, ways + log_cluster[1:], -np.inf)
    # totals[k][n] is the log of the weight of all partitions of n variables into at most k clusters.
    totals = [np.where(left[:, 0] == 0, 0.0, -np.inf)]
    for _ in range(most_clusters - 1):
        totals.append(np.r_[0.0, logsumexp(log_first + totals[-1][rest], axis=1)[1:]])

    cluster, dealt = np.zeros((count, variables), int), np.zeros(count, int)
    for total in reversed(totals):
        if (dealt == variables).all():
            break
        scores = (log_first + total[rest])[variables - dealt] + random.gumbel(size=(count, variables))
        dealt = np.minimum(dealt + 1 + scores.argmax(1), variables)
        cluster += sizes > dealt[:, None]
    cluster = random.permuted(cluster, axis=1)
    return (cluster[:, None] == cluster[..., None]).argmax(2).astype(np.int32)
