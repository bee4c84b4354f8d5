"""Check a move on trees of any depth."""

import jax
import numpy as np

from tmjax.mcmc.checks.balance import ATOM_FAULT, DENSITY_FAULT, Tries, worst_imbalance
from tmjax.model.deep.tree import Tree

_SELECTION = (
    "A selection probability is missing from log_correction or is upside down: count the chance of picking "
    "the direction, the node and the place, both ways. The number of nodes to pick from may have changed."
)


def _features(trees: Tree) -> dict[str, np.ndarray]:
    forest = trees.forest()
    pairs, size = trees.pair_alpha(), trees.size
    is_node = (forest.ratios < 1) & (forest.labels == np.arange(size))
    depth = (forest.ratios < 1).sum(1)
    features = {
        "the number of nodes": 1 + is_node.sum((1, 2)),
        "the number of the root's children": forest.cluster_count,
        "the root's being at 1": forest.root_alpha == 1,
        "the α of the root": forest.root_alpha,
        "the mean α of the pairs": pairs.mean((1, 2)),
        "the lowest α": forest.parent_alpha.min(1),
        "the spread of the α's": forest.parent_alpha.std(1),
        "the closeness of nodes to their parents": np.where(is_node, forest.ratios, 0).sum((1, 2)),
        "the mean depth of the variables": depth.mean(1),
        "the depth of the tree": depth.max(1),
    }
    features |= {f"the depth of variable {i}": depth[:, i] for i in range(size)}
    return features | {
        f"the α of variables {i} and {j}": pairs[:, i, j] for j in range(size) for i in range(j)
    }


def tree_imbalances(made: Tries) -> list[str]:
    """Kinds of transition are judged apart, since which of them fail points to the cause."""
    if not (made.chance > 0).any():
        return []
    made = jax.tree.map(lambda values: values[made.chance > 0], made)
    before, after = (_features(trees) for trees in (made.before, made.after))
    # In canonical form, two trees have one shape if their orders agree and their variables meet as deep.
    meetings = [_meeting_depths(trees) for trees in (made.before, made.after)]
    reshapes = (made.before.order != made.after.order).any(1) | (meetings[0] != meetings[1]).any(1)
    crosses = before["the root's being at 1"] != after["the root's being at 1"]
    resizes = before["the number of nodes"] != after["the number of nodes"]
    kinds = {
        "Within one shape": ~reshapes & ~crosses,
        "Between shapes with equally many nodes": reshapes & ~resizes & ~crosses,
        "When a node is added or removed": resizes & ~crosses,
        "When the root moves to or from 1": crosses,
    }
    found = [worst_imbalance(before, after, made.chance, rows) for rows in kinds.values()]
    within, *between_shapes, crossing = found
    causes = [DENSITY_FAULT] if within else []
    if any(between_shapes):
        causes.append(_SELECTION if within else f"{_SELECTION} Or: {DENSITY_FAULT}")
    elif crossing and not within:
        causes.append(ATOM_FAULT)
    return [*causes, *(f"{kind}, {text}." for kind, text in zip(kinds, found, strict=True) if text)]


def _meeting_depths(trees: Tree) -> np.ndarray:
    """For each pair of neighbours in the order, how many levels they share."""
    labels = np.take_along_axis(trees.forest().labels, trees.order[:, None].astype(int), axis=2)
    return (labels[..., 1:] == labels[..., :-1]).sum(1)
