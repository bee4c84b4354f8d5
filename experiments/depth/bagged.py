"""How sure the posterior and the bootstrap are of clades: where no tree is true, and where one is."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import tmjax
from experiments.depth.recovery import TRUTHS, cell_of
from experiments.steps import kept

RING, RING_DATA_SETS = "ring", 10
_LEVELS = 0.5, 0.9, 0.95
# The posterior's chains on the ring are stuck in one rotation or another, however long they run.
_RING_POSTERIOR = {"draws": 500, "rungs": 1}


def ring(replicate: int, blocks: int = 300, size: int = 8) -> np.ndarray:
    """Simulate a ring on which any three neighbours share storms. No clade is truer than its rotations."""
    z, storms = np.zeros((blocks, size)), tmjax.NestedLogistic(np.arange(3), 0.25, np.ones(3))
    for first, key in enumerate(jax.random.split(jax.random.key(replicate), size)):
        members = (first + np.arange(3)) % size
        z[:, members] = np.maximum(z[:, members], storms.sample(key, (blocks,)) / 3)
    return z


def bagged_clades(
    name: str, replicates: int, resamples: int, folder: Path, sampling: Mapping[str, Any]
) -> pd.DataFrame:
    """Return a row for each fit. A true tree has the data sets of `recovery.py`, which has its posteriors."""
    methods: dict[str, Mapping[str, Any]] = {"bootstrap": {"bootstrap": resamples}}
    if name == RING:
        methods, replicates = {"posterior": _RING_POSTERIOR, **methods}, RING_DATA_SETS
    tables = []
    for replicate in range(replicates):
        for method, options in methods.items():
            recipe = {"replicates": replicates, "options": {**options, **sampling}}
            step = partial(_counts, name, replicate, replicates, {**options, **sampling})
            counts = kept(folder, f"{name}-{method}-{replicate}", recipe, step)
            tables.append(
                pd.DataFrame({"truth": [name], "method": method, "replicate": replicate}).join(counts)
            )
    return pd.concat(tables)


def _counts(name: str, replicate: int, replicates: int, options: dict[str, Any]) -> pd.DataFrame:
    if name == RING:
        z, margins, true = ring(replicate), "rank", []
    else:
        (z,), _ = cell_of(name, replicates).simulate([replicate], options.get("seed", 0))
        margins, true = "frechet", tmjax.Tree.from_nested(TRUTHS[name]).clades()
    with warnings.catch_warnings(action="ignore", category=tmjax.TmjaxWarning):
        fit = tmjax.fit(z, margins=margins, depth="any", progress=False, **options)
    if fit.run["stopped"] == "interrupted":
        raise KeyboardInterrupt
    clades = fit.clades()
    is_true = np.array([list(map(fit.variables.index, members)) in true for members in clades.members], bool)
    row = {"converged": fit.converged, "true_clades": len(true)}
    for level in _LEVELS:
        above = clades.probability.to_numpy() > level
        row |= {f"true_above_{level}": sum(above & is_true), f"false_above_{level}": sum(above & ~is_true)}
    return pd.DataFrame([row])


def bagged_summary(fits: pd.DataFrame) -> pd.DataFrame:
    """Sum over the data sets of each truth and method."""
    groups = fits.drop(columns="replicate").groupby(["truth", "method"], sort=False)
    return groups.size().rename("data_sets").to_frame().join(groups.sum()).reset_index()
