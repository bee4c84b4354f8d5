"""Sample a batch of replicates, and reduce each to one row of results."""

import dataclasses
import time
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import pandas as pd

from experiments.simulation_study.design import Cell, datasets
from tmjax.mcmc.datasets import sample_datasets
from tmjax.mcmc.output.draws import Sample
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.run.plan import Plan


def sample_batch(cell: Cell, replicates: Sequence[int], plan: Plan) -> Iterator[tuple[int, Sample, int]]:
    """Yield each replicate's number, its draws, and how many of its proposals were invalid."""
    runs = sample_datasets(
        datasets(cell, replicates, plan.seed),
        dataclasses.replace(plan, engine=place(plan.engine, jax.local_devices()).engine),
        summarised=False,
        devices=jax.local_devices(),
        streams=[cell.number(replicate) for replicate in replicates],
    )
    if any(run.stopped == "interrupted" for run in runs):
        raise KeyboardInterrupt
    for replicate in replicates:
        # Each replicate's draws are let go once the caller has used them.
        run = runs.pop(0)
        yield replicate, run.sample, sum(move["invalid"] for move in run.moves)


def run_batch(cell: Cell, replicates: Sequence[int], plan: Plan) -> pd.DataFrame:
    began = time.process_time()
    rows = {
        replicate: score(draws, cell.labels) | {"invalid": invalid}
        for replicate, draws, invalid in sample_batch(cell, replicates, plan)
    }
    table = pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis("replicate").reset_index()
    cpu_seconds = (time.process_time() - began) / len(replicates)
    engine = place(plan.engine, jax.local_devices()).engine
    return table.assign(**cell._asdict(), cpu_seconds=cpu_seconds, engine=engine)


def score(draws: Sample, truth: np.ndarray) -> dict[str, object]:
    """Record the most visited partition and tree, each true cluster's probability, and the averaged α's.

    Partitions with the same distribution are one tree. Figure 5 averages `found` over the replicates, and
    `gap` is the largest disagreement between the chains.
    """
    row: dict[str, object] = {"gap": draws.gap}
    estimates = {"alpha0": draws.alpha0}
    for kind, ranking in (("partition", draws.partitions), ("tree", draws.trees)):
        row[kind] = describe(ranking.labels[0])
        for cluster in range(truth.max() + 1):
            members = truth == cluster
            holds = ((ranking.labels == members.argmax()) == members).all(1)
            row[f"{kind}_found_{cluster + 1}"] = int(holds[0])
            row[f"{kind}_probability_{cluster + 1}"] = ranking.probability[holds].sum()
    for cluster in range(truth.max() + 1):
        first, second = np.flatnonzero(truth == cluster)[:2]
        shared = draws.tree[..., first] == draws.tree[..., second]
        estimates[f"within_{cluster + 1}"] = np.where(shared, draws.within[..., first], draws.alpha0)
    for name, values in estimates.items():
        quantiles = np.quantile(values, [0.025, 0.5, 0.975])
        row |= dict(zip((f"{name}_low", f"{name}_median", f"{name}_high"), quantiles, strict=True))
    return row


def describe(labels: np.ndarray) -> str:
    """Write the clusters, with variables counted from 1, as "1 2|3|4"."""
    return "|".join(" ".join(str(i + 1) for i in np.flatnonzero(labels == k)) for k in np.unique(labels))
