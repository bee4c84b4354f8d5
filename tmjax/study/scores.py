"""Scores, each of which reduces one fitted data set to a few columns of the results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Integer

from tmjax.mcmc.output.draws import Sample
from tmjax.mcmc.run.outcome import Run
from tmjax.model.deep.tree import unnamed
from tmjax.study.cells import Cell

CLADE_LEVELS = {"half": 0.5, "0.9": 0.9}


@dataclass(frozen=True, eq=False)
class Replicate:
    """One data set with one sampler's draws, as a score is given it.

    Attributes:
        cell: the one that it belongs to, with the `truth`.
        number: its place in the cell, from 0.
        z: the data.
        run: what `tmjax.mcmc.sample` returned. `run.sample` has the trees, and `run.diagnostics` the mixing.
    """

    cell: Cell
    number: int
    z: Float[np.ndarray, "N D"]
    run: Run


Score = Callable[[Replicate], Mapping[str, Any]]


def recovery(replicate: Replicate) -> dict[str, Any]:
    """Score how well the true tree was found, at either depth.

    Args:
        replicate: the fitted data set.

    Returns:
        The number of `true_clades`. Those with a probability above ½ and above 0.9 are `true_above_half` and
        `true_above_0.9`, and the false ones `false_above_half` and `false_above_0.9`. There is also the
        probability of the `most_probable_false` clade, and the root mean square `alpha_error` of the pairs'
        posterior means.
    """
    draws, truth = replicate.run.sample, unnamed(replicate.cell.truth)
    true_clades = {tuple(sorted(clade)) for clade in truth.clades()}
    is_true = np.array([tuple(np.flatnonzero(row)) in true_clades for row in draws.clades.members], bool)
    probability = draws.clade_probability
    row: dict[str, Any] = {"true_clades": len(true_clades)}
    for label, level in CLADE_LEVELS.items():
        row[f"true_above_{label}"] = np.count_nonzero(probability[is_true] > level)
        row[f"false_above_{label}"] = np.count_nonzero(probability[~is_true] > level)
    errors = (draws.pair_alpha - truth.pair_alpha())[np.triu_indices(truth.size, 1)]
    return row | {
        "most_probable_false": probability[~is_true].max(initial=0),
        "alpha_error": np.sqrt(np.mean(errors**2)),
    }


def efficiency(replicate: Replicate) -> dict[str, Any]:
    """Score how well the chains mixed.

    Args:
        replicate: the fitted data set.

    Returns:
        Whether they `converged`, and as `ess` the smallest effective sample size of any quantity in their
        diagnostics. Divided by the row's `seconds`, that gives the effective draws a second.
    """
    diagnostics = replicate.run.diagnostics
    sizes = diagnostics.table.ess.dropna()
    # With too few draws to estimate it, each chain counts as one draw.
    return {
        "converged": diagnostics.converged,
        "ess": sizes.min() if len(sizes) else replicate.run.sample.chains,
    }


def clusters(replicate: Replicate) -> dict[str, Any]:
    """Score a truth of two levels as the paper does, by the most visited partition, and also by its α's.

    Args:
        replicate: the fitted data set.

    Returns:
        The most visited `partition` and `tree`, written like "1 2|3|4", and the `gap` between the chains. For
        each true cluster k, `partition_found_k` says whether that partition has it, and
        `partition_probability_k` is its probability; likewise for the tree. For `alpha0` and each
        `within_k` there are the posterior's `_median` and the `_low` and `_high` end of its 95% interval.
    """
    truth = replicate.cell.truth.forest().clusters
    row = cluster_scores(replicate.run.sample, truth)
    return {name: float(f"{value:.4g}") if isinstance(value, float) else value for name, value in row.items()}


def cluster_scores(draws: Sample, truth: Integer[np.ndarray, " D"]) -> dict[str, Any]:
    """Compute what `clusters` returns, from the label of each variable's true cluster."""
    groups = [truth == label for label in np.unique(truth) if np.count_nonzero(truth == label) > 1]
    row: dict[str, Any] = {"gap": draws.gap}
    for kind, ranking in (("partition", draws.partitions), ("tree", draws.trees)):
        row[kind] = written_clusters(ranking.labels[0])
        for number, members in enumerate(groups, 1):
            holds = ((ranking.labels == members.argmax()) == members).all(1)
            row[f"{kind}_found_{number}"] = int(holds[0])
            row[f"{kind}_probability_{number}"] = ranking.probability[holds].sum()
    estimates = {"alpha0": draws.alpha0}
    for number, members in enumerate(groups, 1):
        estimates[f"within_{number}"] = draws.forest.meeting_alpha(np.flatnonzero(members)[:2].tolist())
    for name, values in estimates.items():
        quantiles = np.quantile(values, [0.025, 0.5, 0.975])
        row |= dict(zip((f"{name}_low", f"{name}_median", f"{name}_high"), quantiles, strict=True))
    return row


def written_clusters(labels: Integer[np.ndarray, " D"]) -> str:
    """Write the clusters, with variables counted from 1, as "1 2|3|4"."""
    return "|".join(" ".join(str(i + 1) for i in np.flatnonzero(labels == k)) for k in np.unique(labels))
