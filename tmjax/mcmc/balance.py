"""The statistical test of detailed balance behind `check_move`, and the likely causes of a failure."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Real
from scipy.stats import rankdata

from tmjax.mcmc.state import State
from tmjax.mcmc.trial import FLAT, Tries
from tmjax.model.deep.tree import Tree

# By Hoeffding's bound, a valid move exceeds this in any of the few thousand sums less than once in 1,000.
_LIMIT = 5.6
# Accepted changes, below which a move cannot be judged.
ENOUGH_CHANGES = 100
# So many variables are followed one by one and pair by pair. The others count in sums over all.
_FOLLOWED = 10
# The pairs of variables that are in memory together, over all tries.
_PAIRS_AT_ONCE = 5_000_000

_ATOM_FAULT = (
    "The atom at 1 is mishandled: 1 has a mass and not a density, and every way off it needs a way back."
)
_DENSITY_FAULT = (
    "A Jacobian or the density of a proposed α is missing from log_correction, or is upside down. If the "
    "move picks what to change by the α's, the probability of that choice may be wrong instead."
)
_CLUSTER_SELECTION = (
    "A selection probability is wrong in log_correction, or missing or upside down: count the probability of "
    "picking the direction, the cluster and the subset, both ways and each with its normalising sum."
)
_NODE_SELECTION = (
    "A selection probability is wrong in log_correction, or missing or upside down: count the probability of "
    "picking the direction, the node and the place, both ways. The number of nodes to pick from may have "
    "changed."
)
_OWN_ACCEPTANCE = (
    "The step is not reversible under context.log_prior + context.power · context.log_likelihood. Check that "
    "its rule of acceptance has all three, and any Jacobian. If it is several steps in a fixed order, make "
    "each a move of its own."
)
_POWER_FAULT = "The step seems not to read context.power, so it would be wrong on a tempering ladder."
_ONLY_ATOMS = "Among clusters with α = 1"

_Columns = dict[str, Real[np.ndarray, " tries"]]


class _Flows(NamedTuple):
    """Tries as the test reads them: features of the states, and a mask for each kind of transition."""

    before: _Columns
    after: _Columns
    kinds: dict[str, Bool[np.ndarray, " tries"]]


def imbalances(made: Tries, log_pairwise: Float[np.ndarray, "D D"]) -> list[str]:
    """Say what is out of balance, and why. Judging each kind of transition apart points to the cause."""
    reads_power, made = made.reads_power, made._replace(reads_power=None)
    made = jax.tree.map(itemgetter(made.weight > 0), made)
    if not len(made.weight):
        return []
    before, after, kinds = _flows(made, log_pairwise)
    # A fault may show only where the likelihood counts, or only where it does not.
    regimes = [rows for rows in (made.power >= FLAT, made.power < FLAT) if rows.any()]

    def imbalance(rows: Bool[np.ndarray, " tries"]) -> str:
        return next(
            filter(None, (_worst_imbalance(before, after, made.weight, rows & x) for x in regimes)), ""
        )

    found = {kind: imbalance(rows) for kind, rows in kinds.items()}
    seen = [f"{kind}, {text}." for kind, text in found.items() if text]
    if not seen:
        return []
    if reads_power is not None:
        return [_OWN_ACCEPTANCE, *[_POWER_FAULT] * (not reads_power), *seen]
    failed = [bool(text) for text in found.values()]
    if isinstance(made.before, Tree):
        return [*_tree_causes(*failed), *seen]
    atoms_tested = bool(made.weight[kinds[_ONLY_ATOMS]].sum() > 10 * ENOUGH_CHANGES)
    return [*_partition_causes(*failed, atoms_tested=atoms_tested), *seen]


def _flows(made: Tries, log_pairwise: Float[np.ndarray, "D D"]) -> _Flows:
    of_trees = isinstance(made.before, Tree)
    describe: Any = _tree_flows if of_trees else _partition_flows
    step = max(1, _PAIRS_AT_ONCE // log_pairwise.size)
    parts = [
        describe(
            *jax.tree.map(itemgetter(slice(start, start + step)), (made.before, made.after)), log_pairwise
        )
        for start in range(0, len(made.weight), step)
    ]
    # The names keep their order, since the first feature that drifts is the one to be reported.
    flows = _Flows(
        *(
            {name: np.concatenate([one[name] for one in same]) for name in same[0]}
            for same in zip(*parts, strict=True)
        )
    )
    for name, values in made.scores.items():
        # Ranks keep a few huge values from hiding all the others.
        flows.before[name], flows.after[name] = rankdata(values).reshape(-1, 2).T / values.size
    return flows


def _followed(variables: int) -> tuple[list[int], list[tuple[int, int]]]:
    columns = np.unique(np.linspace(0, variables - 1, _FOLLOWED).round().astype(int)).tolist()
    return columns, [(i, j) for j in columns for i in columns if i < j]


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
        # The mere direction of each change can still show a drift, if the changes differ much in size.
        signs = weight * np.sign((y - x).round(9))
        score[0] = np.abs(signs.sum(0)) / np.sqrt((signs**2).sum(0) + 1e-6)
    if score.max() < _LIMIT:
        return ""
    names = list(before)
    if score[0].max() < _LIMIT:
        first, second = np.unravel_index(score.argmax(), score.shape)
        return f"it goes round in a cycle between {names[first - 1]} and {names[second - 1]}"
    name = names[int(np.argmax(score[0] >= _LIMIT)) - 1]
    rises, falls = acceptance[after[name] > before[name]].sum(), acceptance[after[name] < before[name]].sum()
    return f"{name} drifts: it rose {rises:,.0f} times and fell {falls:,.0f} times"


def _partition_features(state: State, log_pairwise: Float[np.ndarray, "D D"]) -> _Columns:
    labels, alpha0, alpha = (np.asarray(values) for values in state)
    bonds, (columns, pairs) = labels[:, None] == labels[..., None], _followed(labels.shape[1])
    leads, sizes = labels == np.arange(labels.shape[1]), bonds.sum(2)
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
        "the dependence in the data of clustered pairs": -(bonds * log_pairwise).sum((1, 2)),
    }
    features |= {f"the α of variable {i}": alpha[:, i] for i in columns}
    return features | {f"the bond of variables {i} and {j}": labels[:, i] == labels[:, j] for i, j in pairs}


def _partition_flows(before: State, after: State, log_pairwise: Float[np.ndarray, "D D"]) -> _Flows:
    states = before, after
    bonds = [state.labels[:, None] == state.labels[..., None] for state in states]
    moved = (bonds[0] != bonds[1]).any(2)
    at_one = [state.alpha == 1 for state in states]
    crosses = (at_one[0] != at_one[1]).any(1) | ((before.alpha0 == 1) != (after.alpha0 == 1))
    of_clusters = [np.sort(np.where(x.labels == np.arange(len(log_pairwise)), x.alpha, 0)) for x in states]
    same_alphas = (of_clusters[0] == of_clusters[1]).all(1) & (before.alpha0 == after.alpha0)
    stays, with_new_alphas = ~moved.any(1), moved.any(1) & ~same_alphas
    only_atoms = with_new_alphas & ~crosses & (at_one[0] | ~moved).all(1)
    no_atoms = with_new_alphas & ~crosses & ~(at_one[0] & moved).any(1)
    kinds: dict[str, Any] = {
        "Within a partition": stays & ~crosses,
        "When an α moves to or from 1": stays & crosses,
        "Between partitions with the same α's": ~stays & same_alphas,
        _ONLY_ATOMS: only_atoms,
        "Among clusters with α < 1": no_atoms,
        "Among clusters with α = 1 and α < 1": with_new_alphas & ~only_atoms & ~no_atoms,
    }
    return _Flows(_partition_features(before, log_pairwise), _partition_features(after, log_pairwise), kinds)


def _partition_causes(*failed: bool, atoms_tested: bool) -> list[str]:
    within, crossing, same_alphas, atoms, continuous, mixed = failed
    causes = [_DENSITY_FAULT] * within
    # There is no Jacobian where no α is proposed, or where every α is 1. That tells the two causes apart.
    if same_alphas or (continuous and atoms):
        causes.append(_CLUSTER_SELECTION)
    elif continuous:
        causes.append(_DENSITY_FAULT if atoms_tested else f"{_CLUSTER_SELECTION} Or: {_DENSITY_FAULT}")
    elif atoms or mixed or (crossing and not within):
        causes.append(_ATOM_FAULT)
    return list(dict.fromkeys(causes))


def _tree_features(trees: Tree, log_pairwise: Float[np.ndarray, "D D"]) -> _Columns:
    forest, (columns, followed) = trees.forest(), _followed(trees.size)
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
        "the agreement of the pairs' α's with the data": (pairs * log_pairwise).sum((1, 2)),
    }
    features |= {f"the depth of variable {i}": depth[:, i] for i in columns}
    return features | {f"the α of variables {i} and {j}": pairs[:, i, j].copy() for i, j in followed}


def _tree_flows(first: Tree, second: Tree, log_pairwise: Float[np.ndarray, "D D"]) -> _Flows:
    before, after = _tree_features(first, log_pairwise), _tree_features(second, log_pairwise)
    # In canonical form, two trees have one shape if their orders agree and their variables meet as deep.
    reshapes = (first.order != second.order).any(1) | (_meeting_depths(first) != _meeting_depths(second)).any(
        1
    )
    crosses = before["the root's being at 1"] != after["the root's being at 1"]
    resizes = before["the number of nodes"] != after["the number of nodes"]
    equal = first.heights[:, None] == second.heights[..., None]
    same_alphas = equal.any(1).all(1) & equal.any(2).all(1)
    kinds = {
        "Within one shape": ~reshapes & ~crosses,
        "Between shapes with the same α's": reshapes & same_alphas,
        "Between shapes with equally many nodes": reshapes & ~same_alphas & ~resizes & ~crosses,
        "When a node is added or removed": resizes & ~crosses,
        "When the root moves to or from 1": crosses,
    }
    return _Flows(before, after, kinds)


def _tree_causes(*failed: bool) -> list[str]:
    within, same_alphas, *between_shapes, crossing = failed
    causes = [_DENSITY_FAULT] * within
    if same_alphas or any(between_shapes):
        causes.append(_NODE_SELECTION if within or same_alphas else f"{_NODE_SELECTION} Or: {_DENSITY_FAULT}")
    elif crossing and not within:
        causes.append(_ATOM_FAULT)
    return causes


def _meeting_depths(trees: Tree) -> np.ndarray:
    """Count the levels that each pair of neighbours in the order shares."""
    labels = np.take_along_axis(trees.forest().labels, trees.order[:, None].astype(int), axis=2)
    return (labels[..., 1:] == labels[..., :-1]).sum(1)
