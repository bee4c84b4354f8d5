"""Sample a batch of replicates, and reduce each to one row of results."""

import time
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import pandas as pd

from experiments.simulation_study.design import Cell, datasets
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.draws import Sample
from tmjax.mcmc.run.batches import batches
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.sampling import kernel_for, sample
from tmjax.model.priors import Prior


def sample_batch(cell: Cell, replicates: Sequence[int], plan: Plan) -> Iterator[tuple[int, Sample, int]]:
    """Each replicate's number, its draws, and how many of its proposals were invalid."""
    engine, devices = place(plan.engine, jax.local_devices())
    kernel = kernel_for(plan, cell.variables, engine)
    for targets in batches(datasets(cell, replicates, plan.seed), Prior(), plan.precision, devices, engine):
        chosen = [replicates[position] for position in targets]
        collectors = [KeepDraws() for _ in chosen]
        numbers = [cell.number(replicate) for replicate in chosen]
        outcomes = sample(kernel, list(targets.values()), plan, collectors, numbers=numbers, devices=devices)
        if any(outcome.stopped == "interrupted" for outcome in outcomes):
            raise KeyboardInterrupt
        for replicate, outcome in zip(chosen, outcomes, strict=True):
            # Each replicate's draws are let go once the caller has used them.
            yield replicate, collectors.pop(0).sample(), int(outcome.totals.invalid.sum())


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
    """The most visited partition and tree, each true cluster's probability, and the averaged α's."""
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
    """Clusters of variables counted from 1, as "1 2|3|4"."""
    return "|".join(" ".join(str(i + 1) for i in np.flatnonzero(labels == k)) for k in np.unique(labels))
