"""What `--tree` and `tree=` may hold, read as the paper's clusters or as a shape of any depth."""

import ast
import codecs
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Integer

from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.model.deep.shape import as_lists, read_shape, with_even_alphas
from tmjax.model.deep.tree import Tree
from tmjax.model.depths import Depth
from tmjax.model.partitions import labels_from_clusters

_LITERAL = re.compile(r"""\s*(\[\s*[\["'0-9]|\(\s*[0-9.]+\s*,\s*\[)""")
_NEWICK_SUFFIXES = ".nwk", ".newick", ".tre", ".tree"


class FixedTree(NamedTuple):
    """A tree whose shape the sampler keeps.

    Attributes:
        written: as nested lists of names, for the fit's settings.
        start: the labels of its partition, or a `Tree` if it is sampled as one of any depth.
    """

    written: list[Any]
    start: Integer[np.ndarray, " D"] | Tree


def read_fixed_tree(tree: Any, names: Sequence[str], depth: Depth) -> FixedTree:
    """A tree of more than two levels is sampled as one of any depth, whatever `depth` says."""
    if isinstance(tree, str | os.PathLike):
        tree = _from_text(tree, names)
    elif not isinstance(tree, Iterable | Tree):
        raise InputError(f"tree must list clusters of names, such as [['CO', 'NO']], not {tree!r}.")
    if isinstance(tree, Iterable) and not isinstance(tree, str | tuple):
        tree = list(tree)
    if (clusters := _as_clusters(tree)) is not None:
        labels = labels_from_clusters(clusters, names)
        if depth == 2:
            return FixedTree(clusters, labels)
    shape = read_shape(tree, names)
    written = as_lists(shape, names)
    if depth == "any" or shape.depth > 2:
        return FixedTree(written, with_even_alphas(shape))
    clusters = [part if isinstance(part, list) else [part] for part in written]
    return FixedTree(clusters, labels_from_clusters(clusters, names))


def _is_list(part: Any) -> bool:
    return isinstance(part, list | tuple | set | np.ndarray)


def _as_clusters(tree: Any) -> list[Any] | None:
    """The paper's form, with names as text. A bare list of names counts too, and is refused as ambiguous."""
    if not _is_list(tree):
        return None
    if not any(map(_is_list, tree)):
        return list(tree)
    if all(_is_list(part) and not any(map(_is_list, part)) for part in tree):
        return [[str(name) for name in part] for part in tree]
    return None


def _from_text(given: str | os.PathLike[str], names: Sequence[str]) -> Any:
    text = str(given)
    clusters = [[name.strip() for name in part.split(",")] for part in text.split("|")]
    if {name for cluster in clusters for name in cluster} <= set(names):
        return clusters
    if isinstance(given, os.PathLike) or _is_file(text) or text.lower().endswith(_NEWICK_SUFFIXES):
        return _from_file(Path(text).expanduser())
    if _LITERAL.match(text):
        try:
            return ast.literal_eval(text.strip())
        except (ValueError, SyntaxError) as error:
            raise InputError(
                f"{flag('tree')} looks like nested lists, but cannot be read as those ({error}). Put names "
                "in quotes, or write the tree in Newick, like ((A,B),C);"
            ) from None
    if "(" not in text:
        return clusters
    if text.rstrip().endswith(";"):
        return text
    # The form in which a fit prints its trees: "(A, B), C | D". Newick without its semicolon is one too.
    return "(" + ",".join(f"({part})" for part in text.split("|")) + ");" if _is_printed(text) else text


def _is_printed(text: str) -> bool:
    outside_quotes = re.sub(r"'[^']*'", "", text)
    return "|" in outside_quotes or not text.lstrip().startswith("(")


def _is_file(text: str) -> bool:
    try:
        return Path(text).expanduser().is_file()
    except (OSError, RuntimeError):  # a long tree is no valid name of a file
        return False


def _from_file(path: Path) -> str:
    try:
        content = path.read_bytes()
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell writes
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(
            f"Could not read a tree from {path} ({error}). Give a Newick file in UTF-8."
        ) from None
