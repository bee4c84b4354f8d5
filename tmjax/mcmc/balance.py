"""The statistical test of detailed balance behind `check_move`, and the likely causes of a failure."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from tmjax.mcmc.state import State
from tmjax.model.deep.tree import Tree

# By Hoeffding's bound, a valid move exceeds this in any of the few thousand sums less than once in 1,000.
_LIMIT = 5.6
# Accepted changes, below which a move cannot be judged.
ENOUGH_CHANGES = 100

_ATOM_FAULT = (
    "The atom at 1 is mishandled: 1 has a mass and not a density, and every way off it needs a way back."
)
_DENSITY_FAULT = (
    "A Jacobian or the density of a proposed α is missing from log_correction, or is upside down."
)
_CLUSTER_SELECTION = (
    "A selection probability is missing from log_correction or is upside down: count the probability of "
    "picking the direction, the cluster and the subset, both ways."
)
_NODE_SELECTION = (
    "A selection probability is missing from log_correction or is upside down: count the probability of "
    "picking the direction, the node and the place, both ways. The number of nodes to pick from may have "
    "changed."
)


class Tries(NamedTuple):
    """States from the prior, what a move proposed from each, and the probability of accepting that."""

    before: Any
    after: Any
    acceptance: Float[Array | np.ndarray, " tries"]
    unsound: Bool[Array | np.ndarray, " tries"]
    malformed: Bool[Array | np.ndarray, " tries"]


def imbalances(made: Tries) -> list[str]:
    """Say what is out of balance, and why. Judging each kind of transition apart points to the cause."""
    accepted = jax.tree.map(lambda values: values[made.acceptance > 0], made)
    if not len(accepted.acceptance):
        return []
    return {State: _partition_imbalances, Tree: _tree_imbalances}[type(made.before)](accepted)


def _worst_imbalance(before: dict, after: dict, acceptance: Any, rows: np.ndarray) -> str:
    """Test sums of f(x) g(x') - g(x) f(x'), which are symmetric about 0 under detailed balance."""
    before, after = ({name: values[rows] for name, values in side.items()} for side in (before, after))
    acceptance = acceptance[rows]
    x, y = (np.column_stack([np.ones(len(acceptance)), *features.values()]) for features in (before, after))
    centre = (x.sum(0) + y.sum(0)) / max(2 * len(x), 1) * (np.arange(x.shape[1]) > 0)
    x, y, weight = x - centre, y - centre, acceptance[:, None]
    flow, squares = (weight * x).T @ y, (weight**2 * x**2).T @ y**2
    variance = squares + squares.T - 2 * (weight**2 * x * y).T @ (x * y)
    score = np.abs(flow - flow.T) / np.sqrt(np.maximum(variance, 0) + 1e-6)
    if score.max() < _LIMIT:
        return ""
    names = list(before)
    if score[0].max() < _LIMIT:
        first, second = np.unravel_index(score.argmax(), score.shape)
        return f"it goes round in a cycle between {names[first - 1]} and {names[second - 1]}"
    name = names[int(np.argmax(score[0] >= _LIMIT)) - 1]
    rises, falls = acceptance[after[name] > before[name]].sum(), acceptance[after[name] < before[name]].sum()
    return f"{name} drifts: it rose {rises:,.0f} times and fell {falls:,.0f} times"


def _partition_features(state: State) -> dict[str, np.ndarray]:
    labels, alpha0, alpha = (np.asarray(values) for values in state)
    count = labels.shape[1]
    leads, sizes = labels == np.arange(count), (labels[:, None] == labels[..., None]).sum(2)
    clusters = leads.sum(1)
    features = {
        "the number of clusters": clusters,
        "the number of α's at 1": (leads & (alpha == 1)).sum(1) + (alpha0 == 1),
        "α0": alpha0,
        "the distance of α0 from ½": np.abs(alpha0 - 0.5),
        "the mean α_k": (alpha * leads).sum(1) / clusters,
        "the distance of the α_k from ½": (np.abs(alpha - 0.5) * leads).sum(1) / clusters,
        "the spread of the α_k": alpha.std(1),
        "the number of singletons": (sizes == 1).sum(1),
        "the number of clustered pairs": sizes.sum(1),
    }
    features |= {f"the α of variable {i}": alpha[:, i] for i in range(count)}
    return features | {
        f"the bond of variables {i} and {j}": labels[:, i] == labels[:, j]
        for j in range(count)
        for i in range(j)
    }


def _partition_imbalances(made: Tries) -> list[str]:
    states = made.before, made.after
    bonds = [state.labels[:, None] == state.labels[..., None] for state in states]
    moved = (bonds[0] != bonds[1]).any(2)
    at_one = [state.alpha == 1 for state in states]
    regroups = moved.any(1)
    crosses = (at_one[0] != at_one[1]).any(1) | ((states[0].alpha0 == 1) != (states[1].alpha0 == 1))
    only_atoms = regroups & ~crosses & (at_one[0] | ~moved).all(1)
    no_atoms = regroups & ~crosses & ~(at_one[0] & moved).any(1)
    kinds = {
        "Within a partition": ~regroups & ~crosses,
        "When an α moves to or from 1": ~regroups & crosses,
        "Among clusters with α = 1": only_atoms,
        "Among clusters with α < 1": no_atoms,
        "Among clusters with α = 1 and α < 1": regroups & ~only_atoms & ~no_atoms,
    }
    before, after = (_partition_features(state) for state in states)
    found = [_worst_imbalance(before, after, made.acceptance, rows) for rows in kinds.values()]
    within, crossing, atoms, continuous, mixed = found
    causes = [_DENSITY_FAULT] if within else []
    if continuous:
        # Where every α is 1 there is no Jacobian, which tells the two causes apart.
        tested = made.acceptance[only_atoms].sum() > 10 * ENOUGH_CHANGES
        causes.append(
            _CLUSTER_SELECTION
            if atoms
            else _DENSITY_FAULT
            if tested
            else f"{_CLUSTER_SELECTION} Or: {_DENSITY_FAULT}"
        )
    elif atoms or mixed or (crossing and not within):
        causes.append(_ATOM_FAULT)
    seen = [f"{kind}, {text}." for kind, text in zip(kinds, found, strict=True) if text]
    return [*dict.fromkeys(causes), *seen]


def _tree_features(trees: Tree) -> dict[str, np.ndarray]:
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


def _tree_imbalances(made: Tries) -> list[str]:
    before, after = (_tree_features(trees) for trees in (made.before, made.after))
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
    found = [_worst_imbalance(before, after, made.acceptance, rows) for rows in kinds.values()]
    within, *between_shapes, crossing = found
    causes = [_DENSITY_FAULT] if within else []
    if any(between_shapes):
        causes.append(_NODE_SELECTION if within else f"{_NODE_SELECTION} Or: {_DENSITY_FAULT}")
    elif crossing and not within:
        causes.append(_ATOM_FAULT)
    return [*causes, *(f"{kind}, {text}." for kind, text in zip(kinds, found, strict=True) if text)]


def _meeting_depths(trees: Tree) -> np.ndarray:
    """Count the levels that each pair of neighbours in the order shares."""
    labels = np.take_along_axis(trees.forest().labels, trees.order[:, None].astype(int), axis=2)
    return (labels[..., 1:] == labels[..., :-1]).sum(1)
