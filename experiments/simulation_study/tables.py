"""From a row a replicate to small tables, with a few rows a cell."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from experiments.simulation_study.design import SIZES, WITHIN, Cell
from tmjax.study.scores import written_clusters

# A replicate is scored by its most visited partition, as in the paper, and by its most visited tree.
SCORINGS = ("partition", "tree")


def _cells(results: pd.DataFrame) -> Iterator[tuple[Cell, pd.DataFrame, dict[str, object]]]:
    for key, rows in results.groupby(list(Cell._fields)):
        cell = Cell(*key)
        yield cell, rows, cell._asdict() | {"replicates": len(rows)}


def _share(name: str, hits: pd.Series) -> dict[str, float]:
    """Compute a rate with its 95% Wilson interval."""
    low, high = binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
    return {name: float(hits.mean()), f"{name}_low": low, f"{name}_high": high}


def cells(results: pd.DataFrame) -> pd.DataFrame:
    """The cost of each cell, how its chains mixed, and how often all of its clusters were found at once.

    A replicate is stuck if its most visited partition is the single cluster, where the paper's sampler
    starts. Every design has a cluster so strong that the posterior itself never favours that partition.
    """
    return pd.DataFrame(
        head
        | {"cpu_seconds": rows.cpu_seconds.sum(), "cpu_seconds_each": rows.cpu_seconds.mean()}
        | {"median_gap": rows.gap.median(), "invalid": rows.invalid.sum()}
        | _share("partition_right", rows.partition == written_clusters(cell.labels))
        | _share("tree_right", rows.tree == written_clusters(cell.labels))
        | {"stuck": (rows.partition == written_clusters(np.zeros(cell.variables, int))).sum()}
        for cell, rows, head in _cells(results)
    )


def rates(results: pd.DataFrame) -> pd.DataFrame:
    """Each true cluster's true positive rate, and its mean posterior probability."""
    table = []
    for cell, rows, head in _cells(results):
        for cluster, (size, within) in enumerate(
            zip(SIZES[cell.variables], WITHIN[cell.variables], strict=True), 1
        ):
            row = head | {"cluster": cluster, "size": size, "within": within}
            for kind in SCORINGS:
                row |= _share(f"{kind}_rate", rows[f"{kind}_found_{cluster}"])
                row[f"{kind}_probability"] = rows[f"{kind}_probability_{cluster}"].mean()
            table.append(row)
    return pd.DataFrame(table)


def estimates(results: pd.DataFrame) -> pd.DataFrame:
    """The bias of each α's posterior median, and the coverage of its 95% interval."""
    table = []
    for cell, rows, head in _cells(results):
        within = {f"within_{cluster}": value for cluster, value in enumerate(WITHIN[cell.variables], 1)}
        for name, truth in ({"alpha0": cell.alpha0} | within).items():
            error, low, high = (rows[f"{name}_{part}"] - truth for part in ("median", "low", "high"))
            table.append(
                head
                | {"parameter": name, "truth": truth, "bias": error.mean(), "bias_se": error.sem()}
                | {"rmse": np.sqrt(np.mean(error**2)), "width": np.mean(high - low)}
                | _share("coverage", (low <= 0) & (high >= 0))
            )
    return pd.DataFrame(table)


def histograms(results: pd.DataFrame) -> pd.DataFrame:
    """At D = 4, how often each partition and each tree was the most visited."""
    return pd.DataFrame(
        head | {"scoring": kind, "clusters": clusters, "count": count, "share": count / len(rows)}
        for _, rows, head in _cells(results[results.variables == 4])
        for kind in SCORINGS
        for clusters, count in rows[kind].value_counts().items()
    )
