"""How often the true clades of simulated data are found, and how often false ones."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import tmjax
from experiments.steps import step_path
from tmjax import study

BLOCKS = 100
TRUTHS = {
    "independence": (1.0, list(range(10))),
    "logistic": (0.6, list(range(10))),
    "four-levels": (
        0.9,
        [(0.7, [(0.5, [(0.3, [0, 1]), 2]), 3]), (0.65, [(0.4, [4, 5]), (0.45, [6, 7]), 8]), 9],
    ),
}
_LEVELS = "half", "0.9"
_COUNTS = [f"{kind}_above_{level}" for level in _LEVELS for kind in ("true", "false")]
_COLUMNS = ["truth", "replicate", "converged", "true_clades", *_COUNTS, "most_probable_false"]


@dataclass(frozen=True, eq=False, kw_only=True)
class _DrawnTogether(study.Cell):
    """A cell whose data sets all come from one key, and whose chains are those of `fit_together`."""

    replicates: int

    def stream(self, replicate: int) -> int:
        # A fit of many sites numbers them in the order of their names.
        return sorted(range(self.replicates), key=str).index(replicate)

    def simulate(self, replicates: Sequence[int], seed: int) -> tuple[np.ndarray, None]:
        with jax.enable_x64(True):
            key = jax.random.fold_in(jax.random.key(seed), list(TRUTHS).index(self.name))
            z = tmjax.NestedLogistic.from_tree(self.truth).sample(key, (self.replicates, self.blocks))
        return np.asarray(z)[list(replicates)], None


def cell_of(name: str, replicates: int) -> _DrawnTogether:
    truth = tmjax.Tree.from_nested(TRUTHS[name])
    return _DrawnTogether(name, truth, blocks=BLOCKS, labels={"truth": name}, replicates=replicates)


def recovery_table(
    name: str, replicates: int, folder: Path, sampling: Mapping[str, Any], moves: Sequence[tmjax.Move] = ()
) -> pd.DataFrame:
    """Simulate and fit the data sets, and return a row for each."""
    recipe = {"truth": TRUTHS[name], "blocks": BLOCKS, "replicates": replicates, "sampling": sampling}
    path = step_path(folder, name, recipe | ({"moves": [move.name for move in moves]} if moves else {}))
    if path.exists():
        return pd.read_csv(path)  # the whole step in one file, as older releases kept it
    options = dict(sampling)
    seed = options.pop("seed", 0)
    design = study.Design(
        cell_of(name, replicates),
        study.Sampler(depth="any", moves=moves, **options),
        replicates=replicates,
        seed=seed,
    )
    # The tables count the fits that did not converge.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains of", tmjax.TmjaxWarning)
        return study.run(design, path.with_suffix(""), hosts=1).replicates[_COLUMNS]


def recovery_summary(replicates: pd.DataFrame) -> pd.DataFrame:
    """Sum over each true tree's data sets, and count those that have a false clade."""
    counts = replicates.drop(columns=["replicate", "most_probable_false"])
    counts.insert(1, "data_sets", 1)
    for label in _LEVELS:
        counts[f"data_sets_with_false_above_{label}"] = counts[f"false_above_{label}"] > 0
    return counts.groupby("truth", sort=False).sum().reset_index()
