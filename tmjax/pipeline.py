"""Run the stages in order: read, fit the margins, sample, and wrap the result."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.data.prepare import prepare
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import NONE, parse_terms
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.move import Move, as_move, check_for_any_depth
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.counts import Counts
from tmjax.mcmc.output.superchains import superchain_count
from tmjax.mcmc.run.batches import batches, common_datasets
from tmjax.mcmc.run.budget import within_memory
from tmjax.mcmc.run.choice import Choice, choose_placement, loads_of
from tmjax.mcmc.run.devices import on_cpu, place
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.sampling import Outcome, kernel_for, sample
from tmjax.mcmc.target import Target
from tmjax.model.deep.tree import Tree
from tmjax.model.deep.tree_option import read_fixed_tree
from tmjax.model.likelihood_kinds import uses_times
from tmjax.model.native import untested_jax_notice
from tmjax.model.priors import Prior
from tmjax.posterior.inputs import Inputs
from tmjax.report.progress import announce, progress_bars
from tmjax.results.fit import Fit
from tmjax.results.fits import Fits
from tmjax.results.tally import Tally
from tmjax.settings import Settings


def run(
    data: Any,
    settings: Settings,
    prior: Prior | None,
    moves: Any,
    tree: Any,
    progress: bool | None,
    *,
    keep_draws: bool,
) -> Any:
    """A `Fit`, or a `Tally` unless `keep_draws`; with `by`, `Fits` of those. Nothing is warned of here."""
    prior, plan = prior or Prior(), settings.plan
    moves = [as_move(move) for move in (moves if isinstance(moves, list | tuple) else [moves])]
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a tmjax.Prior, not {prior!r}.")
    if tree is not None and (moves or settings.data.by):
        raise InputError(f"A fixed {flag('tree')} goes with neither {flag('by')} nor moves of your own.")
    if not keep_draws and plan.chains < 2:
        raise InputError(f"Tallies are checked by comparing chains. Use {flag('chains', 2)} or more.")
    hosts = Hosts(place(plan.engine).devices)
    frechet, series = settings.margins.margins == "frechet", settings.likelihood == "censored"
    records = prepare(data, settings.data, frechet=frechet, series=series)
    if uses_times(settings.likelihood):
        records = [_with_tie_caution(record) for record in records]
    written, start = (
        (None, None) if tree is None else read_fixed_tree(tree, records[0].variables, settings.depth)
    )
    if isinstance(start, Tree):
        settings = settings._replace(depth="any")
    elif start is not None and len(set(start)) > (prior.max_clusters or len(start)):
        raise InputError(
            f"The fixed {flag('tree')} has more clusters than {flag('max_clusters')} allows. Drop one of "
            "the two."
        )
    if settings.depth != 2:
        _check_for_any_depth(settings, moves)
    unused = _unused_options(settings, prior, fixed_tree=tree is not None, keep_draws=keep_draws)
    records = [_with_cautions(record, *unused) for record in records]
    described = settings.to_dict() | {
        "prior": dataclasses.asdict(prior),
        "tree": written,
        "moves": [m.name for m in moves],
    }
    described = json.loads(json.dumps(described, default=_plain))

    results: dict[int, Any] = {}
    with progress_bars(progress) as report:
        report("fitting the margins", 0, 1)
        margins = fit_margins(records, settings.margins, plan.seed)
        report("fitting the margins", 1, 1)
        datasets = [Inputs(*site, described).dataset for site in zip(records, margins, strict=True)]
        request = repr((plan, prior, settings.depth, written, described["moves"], keep_draws))
        groups = []
        datasets = common_datasets(datasets, request, hosts)
        choice = choose_placement(plan, loads_of(datasets), depth=settings.depth, fixed_tree=tree is not None)
        plan = dataclasses.replace(plan, engine=choice.placement.engine)
        announce(choice.why, progress)
        for group in batches(datasets, prior, plan.precision, engine=plan.engine, depth=settings.depth):
            size = next(iter(group.values())).z.shape[1]
            kernel = kernel_for(
                plan, size, choice.placement.engine, fixed_tree=tree is not None, depth=settings.depth
            )
            groups.append((group, kernel.with_moves(*moves)))
        plan = within_memory(plan, groups, keep_draws, hosts.available_bytes())
        for group, kernel in groups:
            collectors: list[Any] = [KeepDraws() if keep_draws else Counts() for _ in group]
            targets = list(group.values())
            try:
                outcomes = sample(
                    kernel, targets, plan, collectors, numbers=list(group), fixed=start, progress=report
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
                    _describe(outcome, kernel, target, collector.draws, plan, choice),
                )
                results[site] = (
                    Fit(collector.sample(), *context) if keep_draws else Tally(collector, *context)
                )
            if any(outcome.stopped == "interrupted" for outcome in outcomes):
                break
    if not settings.data.by:
        return results[0]
    if missing := [str(record.site) for site, record in enumerate(records) if site not in results]:
        caution = Caution(
            "interrupted", f"Sampling was interrupted before these sites began: {', '.join(missing)}."
        )
        for result in results.values():
            result.record = _with_cautions(result.record, caution)
    return Fits({str(records[site].site): results[site] for site in sorted(results)})


def _check_for_any_depth(settings: Settings, moves: Sequence[Move]) -> None:
    if not settings.plan.preset.guided_moves:
        raise InputError(
            f"The paper's sampler is for trees of two levels. Leave out {flag('sampler')} for deeper ones."
        )
    for move in moves:
        check_for_any_depth(move)


def _unused_options(settings: Settings, prior: Prior, *, fixed_tree: bool, keep_draws: bool) -> list[Caution]:
    """Those that another option leaves nothing to do."""
    margins, plan, reasons = settings.margins, settings.plan, {}
    if margins.detrend and parse_terms(margins.location, "location") == {None: NONE}:
        reasons["detrend"] = f"{flag('location', 'none')} allows no terms"
    if margins.shape_prior is not None and not keep_draws:
        reasons["shape_prior"] = "a tally does not sample the margins"
    if plan.max_draws is not None and plan.fixed_draws is not None:
        reasons["max_draws"] = f"the run has a fixed length of {plan.fixed_draws:,} draws"
    if prior.concentration is not None and fixed_tree:
        reasons["concentration"] = "the tree is fixed"
    elif prior.concentration is not None and settings.depth != 2:
        reasons["concentration"] = f"trees of any depth have a prior of their own, with {flag('node_weight')}"
    if prior.node_weight != 1 and (fixed_tree or settings.depth == 2):
        reasons["node_weight"] = "the tree is fixed" if fixed_tree else f"it needs {flag('depth', 'any')}"
    return [
        Caution("unused_option", f"{flag(name)} has no effect, since {why}. Leave it out.")
        for name, why in reasons.items()
    ]


def _with_tie_caution(record: Record) -> Record:
    shares = {
        name: count / record.values[name].count()
        for name, count in record.repeated_maxima.items()
        if name in record.values
    }
    tied = [name for name, share in shares.items() if share > 0.1]
    listed = ", ".join(f"{name} ({shares[name]:.0%})" for name in tied)
    text = (
        f"Many maxima are reached twice in their block, and are timed at the first: {listed}. "
        f"The Stephenson–Tawn likelihood relies on those times; compare with {flag('likelihood', 'full')}."
    )
    return _with_cautions(record, Caution("tied_times", text, tied)) if tied else record


def _with_cautions(record: Record, *cautions: Caution) -> Record:
    return dataclasses.replace(record, cautions=(*record.cautions, *cautions))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


def _describe(
    outcome: Outcome, kernel: Kernel, target: Target, draws: int, plan: Plan, choice: Choice
) -> dict[str, Any]:
    placement = choice.placement
    counts = zip(
        kernel.moves, outcome.totals.proposed, outcome.totals.accepted, outcome.totals.invalid, strict=True
    )
    return {
        "stopped": outcome.stopped,
        "warmup": outcome.warmup,
        "draws": draws,
        "powers": outcome.powers,
        "precision": target.z.dtype.name,
        "engine": placement.engine,
        "device": placement.devices[0].device_kind,
        "why": choice.why,
        "superchains": superchain_count(plan.chains) or None,
        "untested_jax": untested_jax_notice() if on_cpu(placement.devices) else None,
        "moves": [
            {"move": move.name, "proposed": int(proposed), "accepted": int(accepted), "invalid": int(invalid)}
            for move, proposed, accepted, invalid in counts
        ],
    }
