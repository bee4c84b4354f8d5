"""How often the true clades of simulated data are found, and how often false ones."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import tmjax
from experiments.depth.steps import fit_together, kept

BLOCKS = 100
TRUTHS = {
    "independence": (1.0, list(range(10))),
    "logistic": (0.6, list(range(10))),
    "four-levels": (
        0.9,
        [(0.7, [(0.5, [(0.3, [0, 1]), 2]), 3]), (0.65, [(0.4, [4, 5]), (0.45, [6, 7]), 8]), 9],
    ),
}
_LEVELS = {"half": 0.5, "0.9": 0.9}


def recovery_table(name: str, replicates: int, folder: Path, sampling: Mapping[str, Any]) -> pd.DataFrame:
    """Simulate and fit the data sets, and return a row for each."""
    recipe = {"truth": TRUTHS[name], "blocks": BLOCKS, "replicates": replicates, "sampling": sampling}
    return kept(folder, name, recipe, partial(_simulate_and_fit, name, replicates, sampling))


def _simulate_and_fit(name: str, replicates: int, sampling: Mapping[str, Any]) -> pd.DataFrame:
    names = [f"V{column + 1}" for column in range(tmjax.Tree.from_nested(TRUTHS[name]).size)]
    truth = tmjax.Tree.from_nested(TRUTHS[name], names)
    with jax.enable_x64(True):
        key = jax.random.fold_in(jax.random.key(sampling.get("seed", 0)), list(TRUTHS).index(name))
        z = np.asarray(tmjax.NestedLogistic.from_tree(truth).sample(key, (replicates, BLOCKS)))
    fits = fit_together([pd.DataFrame(one, columns=names) for one in z], depth="any", **sampling)
    rows = [
        {"truth": name, "replicate": number, "converged": fit.converged}
        | count_clades(fit.clades(0, margin_uncertainty=False), truth)
        for number, fit in enumerate(fits)
    ]
    return pd.DataFrame(rows)


def count_clades(clades: pd.DataFrame, truth: tmjax.Tree) -> dict[str, Any]:
    """Count a fit's true clades and its false ones above each probability."""
    true_clades = set(map(frozenset, truth.clades()))
    is_true = np.array([frozenset(members) in true_clades for members in clades.members], bool)
    probability = clades.probability.to_numpy()
    counts: dict[str, Any] = {"true_clades": len(true_clades)}
    for label, level in _LEVELS.items():
        counts[f"true_above_{label}"] = np.count_nonzero(probability[is_true] > level)
        counts[f"false_above_{label}"] = np.count_nonzero(probability[~is_true] > level)
    return counts | {"most_probable_false": probability[~is_true].max(initial=0)}


def recovery_summary(replicates: pd.DataFrame) -> pd.DataFrame:
    """Sum over each true tree's data sets, and count those that have a false clade."""
    counts = replicates.drop(columns=["replicate", "most_probable_false"])
    counts.insert(1, "data_sets", 1)
    for label in _LEVELS:
        counts[f"data_sets_with_false_above_{label}"] = counts[f"false_above_{label}"] > 0
    return counts.groupby("truth", sort=False).sum().reset_index()
