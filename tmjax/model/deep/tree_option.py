"""Read `--tree` and `tree=`, for `fit`, `tally` and `maximum_likelihood` alike.

A user gives either a partition, as clusters or as a label for each column, or a shape of any depth, as nested
lists, Newick or a `Tree`. Each can also come as text.
"""

import ast
import codecs
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Integer

from tmjax.base.files import with_home
from tmjax.base.labels import by_name
from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.model.deep.newick import is_nexus, parse_newick
from tmjax.model.deep.tree import Tree, as_nodes, check_tree, for_columns, tree_from_nodes, unnamed
from tmjax.model.deep.written import check_alphas, parse_nested, tidied, with_columns
from tmjax.model.depths import Depth
from tmjax.model.partitions import clusters_from_labels, labels_from_clusters
from tmjax.model.trees import Node, nest

_Clusters = list[list[Any]]
_LITERAL = re.compile(r"""\s*(\[\s*[\["'0-9]|\(\s*[0-9.]+\s*,\s*\[)""")
_NEWICK_SUFFIXES = ".nwk", ".newick", ".tre", ".tree", ".nex", ".nexus"


class FixedTree(NamedTuple):
    """A tree whose shape the sampler keeps.

    Attributes:
        written: as nested lists of names, for the fit's settings.
        start: the labels of its partition, or a `Tree` if it is sampled as one of any depth.
    """

    written: list[Any]
    start: Integer[np.ndarray, " D"] | Tree


def read_shape(tree: Any, names: Sequence[Hashable], *, labelled: bool = True) -> Node:
    """Return the shape of a user's tree, with columns for leaves. Omitted variables hang from the root.

    Args:
        tree: in any of the forms that `tree=` takes.
        names: of the data's columns.
        labelled: False if the data have no names of their own. A `Tree` or a Series then goes by position.
    """
    return _as_shape(_read(tree, names, labelled), names)


def read_fixed_tree(tree: Any, names: Sequence[str], depth: Depth) -> FixedTree:
    """Read a user's tree for the sampler. One of more than two levels overrides a `depth` of 2."""
    given = _read(tree, names, labelled=True)
    shape = _as_shape(given, names)
    written = as_lists(shape, names)
    if depth == "any" or shape.level_count > 2:
        return FixedTree(written, with_even_alphas(shape))
    # Clusters are kept as they were given, since one cluster of everything has an α_k that its shape lacks.
    clusters = given if isinstance(given, list) else [child.members for child in shape.named(names).children]
    return FixedTree(clusters, labels_from_clusters(clusters, names))


def read_fixed_trees(tree: Any, sites: Sequence[Sequence[str]], depth: Depth) -> list[FixedTree]:
    """Read one tree for all sites, given their variables. Each gets the part of it that it has."""
    names = list(dict.fromkeys(name for variables in sites for name in variables))
    whole = read_fixed_tree(tree, names, depth)
    if all(list(variables) == names for variables in sites):
        return [whole] * len(sites)
    # A tree that goes by position changes under a rotation or a swap, since those two make every order.
    orders = names, [*names[1:], names[0]], [names[1], names[0], *names[2:]]
    if len({_clades(read_shape(tree, order), order) for order in orders}) > 1:
        raise InputError(
            f"The sites differ in their variables, so {flag('tree')} cannot go by columns. Use their names."
        )
    if not isinstance(whole.start, Tree):
        return [read_fixed_tree(_restricted(whole.written, variables), variables, 2) for variables in sites]
    shapes = (parse_nested(_restricted(whole.written, variables), shape_alone=True) for variables in sites)
    own = (tidied(with_columns(shape, variables)) for shape, variables in zip(shapes, sites, strict=True))
    return [
        FixedTree(as_lists(shape, variables), with_even_alphas(shape))
        for shape, variables in zip(own, sites, strict=True)
    ]


def _clades(shape: Node, names: Sequence[str]) -> frozenset[frozenset[str]]:
    return frozenset(frozenset(node.members) for node in shape.named(names).inner_nodes())


def _restricted(written: list[Any], variables: Sequence[str]) -> list[Any]:
    """Take the other variables out of nested lists, and the lists that this leaves empty."""
    parts = (_restricted(part, variables) if isinstance(part, list) else part for part in written)
    return [part for part in parts if (part if isinstance(part, list) else part in variables)]


def with_even_alphas(shape: Node) -> Tree:
    """Return a tree of this shape, whose α's are spread evenly from 0.9 at the root down."""
    steps = np.linspace(0, 0.9, shape.level_count + 2)[1:]
    return tree_from_nodes(shape.with_alphas(steps[node.level_count] for node in shape.inner_nodes()))


def as_lists(shape: Node, names: Sequence[Any]) -> list[Any]:
    """Write a shape as nested lists of names, which `read_shape` reads back."""
    return [as_lists(child, names) if child.children else names[child.members[0]] for child in shape.children]


def _as_shape(given: _Clusters | Node, names: Sequence[Hashable]) -> Node:
    return nest(labels_from_clusters(given, names)[None]) if isinstance(given, list) else tidied(given)


def _read(tree: Any, names: Sequence[Hashable], labelled: bool) -> _Clusters | Node:
    """Return a partition as clusters of names, and any other tree as nodes with columns for leaves."""
    if isinstance(tree, str | os.PathLike):
        tree = _from_text(tree, [str(name) for name in names])
    if isinstance(tree, str):
        return with_columns(parse_newick(tree, shape_alone=True), names, complete=False)
    if isinstance(tree, Tree):
        check_tree(tree)
        if tree.size != len(names):
            raise InputError(f"The tree has {tree.size} variables, and the data {len(names)}.")
        return as_nodes(for_columns(tree, names) if labelled else unnamed(tree))
    if not np.iterable(tree):
        raise InputError(
            'The tree is a list of clusters such as [["CO", "NO"], ["O3"]], a label for each column, nested '
            f"lists, a Tree or Newick text, not {tree!r}."
        )
    if isinstance(tree, pd.Series | Mapping) and _are_labels(list(dict(tree).values())):
        tree = by_name(tree, names if labelled or isinstance(tree, Mapping) else None, "tree")
    parts = np.asarray(tree) if isinstance(tree, jax.Array) else tree
    # A tuple stays one, since it may be a pair of an α and children.
    items = [list(part) if _is_group(part) and not isinstance(part, tuple) else part for part in parts]
    if _are_labels(items):
        if len(items) != len(names):
            raise InputError(
                f"The tree has {len(items)} labels for {len(names)} variables. Give one for each."
            )
        return clusters_from_labels(np.array(items), names)
    if _is_nested(items, names) or (isinstance(tree, list | tuple) and _is_every_name(items, names)):
        root = parse_nested(tuple(items) if isinstance(tree, tuple) else items, shape_alone=True)
        check_alphas(root)
        return with_columns(root, names, complete=False)
    return _with_names(items, names)


def _is_group(item: Any) -> bool:
    return np.iterable(item) and not isinstance(item, str)


def _are_labels(items: list[Any]) -> bool:
    return bool(items) and all(isinstance(item, Integral) for item in items)


def _is_nested(items: list[Any], names: Sequence[Hashable]) -> bool:
    """Return whether the items are more than a list of clusters. A name may itself be a tuple."""
    groups = [item for item in items if _is_group(item)]
    members = [member for group in groups for member in group]
    inner = [m for m in members if _is_group(m) and not (isinstance(m, tuple) and m in list(names))]
    return bool(inner) or 0 < len(groups) < len(items)


def _is_every_name(items: list[Any], names: Sequence[Hashable]) -> bool:
    """Return whether a flat list names every variable. A shorter one may be meant as a cluster."""
    return all(isinstance(item, str) for item in items) and sorted(items) == sorted(map(str, names))


def _with_names(clusters: list[Any], names: Sequence[Hashable]) -> _Clusters:
    """Spell the clusters' members as `names` does. What is unknown is left for `labels_from_clusters`."""
    by_text = {str(name): name for name in names}
    # Where variables are named by numbers, a number that is no name is a slip, and not a column.
    columns = range(0 if any(text.isdigit() for text in by_text) else len(names))

    def name(member: Any) -> Any:
        if isinstance(member, Integral) and not isinstance(member, bool) and member in columns:
            return names[int(member)]
        return by_text.get(str(member), member)

    return [list(map(name, cluster)) if _is_group(cluster) else cluster for cluster in clusters]


def _from_text(given: str | os.PathLike[str], names: Sequence[str]) -> Any:
    """Return the lists that a text spells, or else Newick text, which may come from a file."""
    text = str(given)
    clusters = [[name.strip() for name in part.split(",")] for part in text.split("|")]
    if {name for cluster in clusters for name in cluster} <= set(names):
        return clusters
    if isinstance(given, os.PathLike) or _is_file(text) or text.lower().endswith(_NEWICK_SUFFIXES):
        return _from_file(with_home(text))
    if is_nexus(text) or ("(" in text and text.rstrip().endswith(";")):
        return text
    if _LITERAL.match(text):
        try:
            return ast.literal_eval(text.strip())
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError) as error:
            raise InputError(
                f"{flag('tree')} looks like nested lists, but cannot be read as those ({error}). Put names "
                "in quotes, or write the tree in Newick, like ((A,B),C);"
            ) from None
    if "(" not in text:
        return clusters
    # What is left is either a tree as a fit prints it, "(A, B), C | D", or Newick without its semicolon.
    return "(" + ",".join(f"({part})" for part in text.split("|")) + ");" if _is_printed(text) else text


def _is_printed(text: str) -> bool:
    outside_quotes = re.sub(r"'[^']*'", "", text)
    return "|" in outside_quotes or not text.lstrip().startswith("(")


def _is_file(text: str) -> bool:
    try:
        return with_home(text).is_file()
    except OSError:  # a long tree is no valid name of a file
        return False


def _from_file(path: Path) -> str:
    try:
        content = path.read_bytes()
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell writes
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(
            f"Could not read a tree from {path} ({error}). Give a Newick or NEXUS file in UTF-8."
        ) from None
