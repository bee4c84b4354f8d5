"""Check a move on the paper's states."""

import jax
import numpy as np

from tmjax.mcmc.checks.balance import ATOM_FAULT, DENSITY_FAULT, ENOUGH_CHANGES, Tries, worst_imbalance
from tmjax.mcmc.state import State
from tmjax.model.partitions import all_partitions
from tmjax.model.priors import Prior

_SELECTION = (
    "A selection probability is missing from log_correction or is upside down: count the chance of picking "
    "the direction, the cluster and the subset, both ways."
)


class PartitionDraws:
    """Exact draws from the prior, which weighs every partition once."""

    def __init__(self, size: int, prior: Prior) -> None:
        table, self.atom = prior.table(size), prior.atom
        self.partitions = all_partitions(size).astype(np.int32)
        sizes = (self.partitions[:, None] == np.arange(size)[:, None]).sum(2)
        allowed = (sizes > 0).sum(1) <= table.max_clusters
        self.weights = np.exp(np.asarray(table.log_cluster)[sizes].sum(1)) * allowed

    def __call__(self, random: np.random.Generator, count: int) -> State:
        labels = random.choice(self.partitions, count, p=self.weights / self.weights.sum())
        values = np.minimum((1 - random.random((count, labels.shape[1] + 1))) / (1 - self.atom), 1)
        return State(labels, values[:, -1], np.take_along_axis(values, labels, 1))  # type: ignore[arg-type]


def _features(state: State) -> dict[str, np.ndarray]:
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


def partition_imbalances(made: Tries) -> list[str]:
    """Kinds of transition are judged apart, since which of them fail points to the cause."""
    made = jax.tree.map(lambda values: values[made.chance > 0], made)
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
    before, after = (_features(state) for state in states)
    found = [worst_imbalance(before, after, made.chance, rows) for rows in kinds.values()]
    within, crossing, atoms, continuous, mixed = found
    causes = [DENSITY_FAULT] if within else []
    if continuous:
        # Where every α is 1 there is no Jacobian, which tells the two causes apart.
        tested = made.chance[only_atoms].sum() > 10 * ENOUGH_CHANGES
        causes.append(
            _SELECTION if atoms else DENSITY_FAULT if tested else f"{_SELECTION} Or: {DENSITY_FAULT}"
        )
    elif atoms or mixed or (crossing and not within):
        causes.append(ATOM_FAULT)
    seen = [f"{kind}, {text}." for kind, text in zip(kinds, found, strict=True) if text]
    return [*dict.fromkeys(causes), *seen]
