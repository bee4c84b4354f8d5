"""Run the stages in order: read, fit the margins, sample, and wrap the result."""

import dataclasses
import json
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from tmjax.data.prepare import prepare
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.fit import fit_margins
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.move import as_move
from tmjax.mcmc.run.batches import Dataset, batches, common_datasets
from tmjax.mcmc.run.chunk import CAPACITY
from tmjax.mcmc.run.devices import Placement, on_cpu, place
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.run.ladder import MAX_RUNGS
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.sampling import FIRST_CHECK, Outcome, most_draws, sample
from tmjax.mcmc.samplers import kernel_for
from tmjax.mcmc.target import Target
from tmjax.model.native import untested_jax_notice
from tmjax.model.priors import Prior
from tmjax.model.trees import labels_from_clusters
from tmjax.posterior.collect import KeepDraws
from tmjax.report.progress import progress_bars
from tmjax.results.fit import Fit
from tmjax.results.fits import Fits
from tmjax.results.tally import Counts, Tally
from tmjax.settings import Settings


def run(
    data: Any,
    settings: Settings,
    prior: Prior | None,
    moves: Any,
    tree: Sequence[Sequence[Hashable]] | None,
    progress: bool | None,
    *,
    keep_draws: bool,
) -> Any:
    prior, plan = prior or Prior(), settings.plan
    moves = [as_move(move) for move in (moves if isinstance(moves, list | tuple) else [moves])]
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a tmjax.Prior, not {prior!r}.")
    if tree is not None and (moves or settings.data.by):
        raise InputError("A fixed --tree (tree=) goes with neither --by (by=) nor moves of your own.")
    if not keep_draws and plan.chains < 2:
        raise InputError("Tallies are checked by comparing chains. Use --chains 2 (chains=2) or more.")
    placement = place(plan.engine)
    hosts = Hosts(placement.devices)
    frechet, series = settings.margins.margins == "frechet", settings.likelihood == "censored"
    records = prepare(data, settings.data, frechet=frechet, series=series)
    if settings.likelihood == "stephenson-tawn":
        records = [_with_tie_warning(record) for record in records]
    names = records[0].variables
    clusters = None if tree is None else _named(tree)
    labels = None if clusters is None else labels_from_clusters(clusters, names)
    if labels is not None and len(set(labels)) > (prior.max_clusters or len(names)):
        raise InputError(
            "The fixed --tree (tree=) has more clusters than --max-clusters allows. Drop one of the two."
        )
    described = settings.to_dict() | {
        "prior": dataclasses.asdict(prior),
        "tree": clusters,
        "moves": [m.name for m in moves],
    }
    described = json.loads(json.dumps(described, default=_plain))

    results: dict[int, Any] = {}
    with progress_bars(progress) as report:
        report("fitting the margins", 0, 1)
        margins = fit_margins(records, settings.margins)
        report("fitting the margins", 1, 1)
        timed = settings.likelihood == "stephenson-tawn"
        datasets = [
            Dataset(fitted.z.to_numpy(), record.times if timed else None, fitted.thresholds)
            for record, fitted in zip(records, margins, strict=True)
        ]
        request = repr((plan, prior, clusters, described["moves"], keep_draws))
        groups = []
        for group in batches(
            common_datasets(datasets, request, hosts), prior, plan.precision, engine=plan.engine
        ):
            size = next(iter(group.values())).z.shape[1]
            kernel = kernel_for(plan, size, placement.engine, fixed_tree=labels is not None)
            groups.append((group, kernel.with_moves(*moves)))
        plan = _within_memory(plan, groups, keep_draws, hosts.available_bytes())
        for group, kernel in groups:
            collectors: list[Any] = [KeepDraws() if keep_draws else Counts() for _ in group]
            targets = list(group.values())
            try:
                outcomes = sample(
                    kernel, targets, plan, collectors, numbers=list(group), labels=labels, progress=report
                )
            except KeyboardInterrupt:
                if not results:
                    raise
                break
            for (site, target), collector, outcome in zip(group.items(), collectors, outcomes, strict=True):
                context = (
                    records[site],
                    margins[site],
                    described,
                    _describe(outcome, kernel, target, collector.draws, placement),
                )
                results[site] = (
                    Fit(collector.sample(), *context) if keep_draws else Tally(collector, *context)
                )
            if any(outcome.stopped == "interrupted" for outcome in outcomes):
                break
    if not settings.data.by:
        return results[0]
    if missing := [str(record.site) for site, record in enumerate(records) if site not in results]:
        for result in results.values():
            warning = f"Sampling was interrupted before these sites began: {', '.join(missing)}."
            result.record = dataclasses.replace(result.record, warnings=(*result.record.warnings, warning))
    return Fits({str(records[site].site): results[site] for site in sorted(results)})


def _with_tie_warning(record: Record) -> Record:
    shares = {
        name: count / record.values[name].count()
        for name, count in record.repeated_maxima.items()
        if name in record.values
    }
    tied = ", ".join(f"{name} ({share:.0%})" for name, share in shares.items() if share > 0.1)
    warning = (
        f"Many maxima are reached twice in their block, and are timed at the first: {tied}. "
        "The Stephenson–Tawn likelihood relies on those times; compare with --likelihood full."
    )
    return dataclasses.replace(record, warnings=(*record.warnings, warning)) if tied else record


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


def _named(tree: Any) -> list[Any]:
    """Variables are named by text, also the numbered columns of an array."""
    if isinstance(tree, str):
        return [[name.strip() for name in part.split(",")] for part in tree.split("|")]
    if not isinstance(tree, Iterable):
        raise InputError(f"tree must list clusters of names, such as [['CO', 'NO']], not {tree!r}.")
    return [
        [str(name) for name in part] if isinstance(part, list | tuple | set | np.ndarray) else part
        for part in tree
    ]


def _within_memory(
    plan: Plan, groups: Sequence[tuple[dict[int, Target], Kernel]], keep_draws: bool, available: int
) -> Plan:
    """Refuse a run that cannot fit, or lower the cap of one that runs until converged."""
    jobs = [
        (target.z.shape[1], most_draws(plan, kernel, target))
        for group, kernel in groups
        for target in group.values()
    ]
    # Bytes for a draw with the copies that summaries make, and for a chain's state and tallies.
    per_draw = plan.chains * sum(48 * size + 120 for size, _ in jobs)
    rungs = MAX_RUNGS if plan.sampler == "auto" else 1
    working = per_draw * CAPACITY + plan.chains * sum(24 * size**2 + 200 * rungs * size for size, _ in jobs)
    kept = plan.chains * sum((48 * size + 120) * draws for size, draws in jobs) * keep_draws
    if working + kept <= available:
        return plan
    affordable = (available - working) // per_draw
    if not (plan.fixed_draws or plan.max_draws) and affordable >= FIRST_CHECK:
        return dataclasses.replace(plan, max_draws=int(affordable))
    remedy = "Use fewer --chains (chains=)"
    if working < available:
        remedy += " or --draws with more --thin (draws=, thin=), or keep no draws with --tally (tmjax.tally)"
    raise InputError(
        f"This run needs about {(working + kept) / 1e9:,.1f} GB of memory, "
        f"and {available / 1e9:,.1f} GB is free. {remedy}."
    )


def _describe(
    outcome: Outcome, kernel: Kernel, target: Target, draws: int, placement: Placement
) -> dict[str, Any]:
    counts = zip(kernel.moves, *outcome.totals[:3], strict=True)
    return {
        "stopped": outcome.stopped,
        "warmup": outcome.warmup,
        "draws": draws,
        "powers": outcome.powers,
        "precision": target.z.dtype.name,
        "engine": placement.engine,
        "device": placement.devices[0].device_kind,
        "untested_jax": untested_jax_notice() if on_cpu(placement.devices) else None,
        "moves": [
            {"move": move.name, "proposed": int(proposed), "accepted": int(accepted), "invalid": int(invalid)}
            for move, proposed, accepted, invalid in counts
        ],
    }
