"""The tree that a user gives to `maximum_likelihood`: clusters, labels, or a shape of any depth."""

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from tmjax.base.labels import by_name
from tmjax.errors import InputError
from tmjax.model.deep.shape import read_shape
from tmjax.model.deep.tree import Tree
from tmjax.model.deep.written import Branch, tidied
from tmjax.model.partitions import labels_from_clusters


def read_given_tree(tree: Any, names: list[Hashable], labelled: bool) -> Branch:
    """The shape, with columns for leaves. `labelled` says whether the names are a DataFrame's own."""
    if isinstance(tree, Tree):
        return read_shape(tree if labelled else Tree(tree.order, tree.heights), names)
    if isinstance(tree, str) and "(" in tree:
        return read_shape(tree, names)
    if isinstance(tree, str) or not np.iterable(tree):
        raise InputError(
            'The tree is a list of clusters such as [["CO", "NO"], ["O3"]], nested lists, a Tree or Newick '
            f"text, not {tree!r}."
        )
    if isinstance(tree, pd.Series | Mapping) and all(isinstance(x, Integral) for x in dict(tree).values()):
        tree = by_name(tree, names if labelled else None, "tree")
    items = [list(x) if _is_group(x) and not isinstance(x, tuple) else x for x in _on_host(tree)]
    if items and all(isinstance(label, Integral) for label in items):
        if len(items) != len(names):
            raise InputError(
                f"The tree has {len(items)} labels for {len(names)} variables. Give one for each."
            )
        labels = np.array(items)
    elif _is_nested(items, names) or (isinstance(tree, list | tuple) and _is_every_name(items, names)):
        return read_shape(tuple(items) if isinstance(tree, tuple) else items, names)
    else:
        labels = labels_from_clusters(items, names)
    clusters = [Branch(None, np.flatnonzero(labels == label).tolist()) for label in np.unique(labels)]
    return tidied(Branch(None, clusters))


def cluster_labels(shape: Branch) -> Int[np.ndarray, " D"]:
    """The root's children as labels, which count those of two or more first."""
    clusters = [list(child.leaves()) for child in shape.children if isinstance(child, Branch)]
    clusters += [[child] for child in shape.children if not isinstance(child, Branch)]
    label_of = {column: label for label, cluster in enumerate(clusters) for column in cluster}
    return np.array([label_of[column] for column in sorted(label_of)])


def _on_host(tree: Any) -> Any:
    return np.asarray(tree) if isinstance(tree, jax.Array) else tree


def _is_group(item: Any) -> bool:
    return np.iterable(item) and not isinstance(item, str)


def _is_nested(items: list[Any], names: list[Hashable]) -> bool:
    """Whether it is more than a list of clusters. A name may itself be a tuple."""
    groups = [item for item in items if _is_group(item)]
    members = [member for group in groups for member in group]
    inner = [m for m in members if _is_group(m) and not (isinstance(m, tuple) and m in names)]
    return bool(inner) or 0 < len(groups) < len(items)


def _is_every_name(items: list[Any], names: list[Hashable]) -> bool:
    """A flat list of only some names is refused, since it may be meant as a cluster."""
    return all(isinstance(item, str) for item in items) and sorted(items) == sorted(map(str, names))
