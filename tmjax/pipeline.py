"""Run the stages in order: read, fit the margins, sample, and wrap the result."""

import dataclasses
import json
from typing import Any

import numpy as np

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.data.prepare import prepare
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import NONE, parse_terms
from tmjax.mcmc.datasets import sample_datasets
from tmjax.mcmc.move import as_move
from tmjax.mcmc.output.superchains import superchain_count
from tmjax.mcmc.run.choice import Choice
from tmjax.mcmc.run.devices import on_cpu, place
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.run.outcome import Run
from tmjax.mcmc.target import space_of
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

# The settings of the prior that weigh one shape of tree against another.
_SHAPE_OPTIONS = "concentration", "node_weight"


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
    """Make a `Fit`, or a `Tally` unless `keep_draws`; with `by`, `Fits` of those. This issues no warnings."""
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
    space = space_of(settings.depth)
    space.check_sampler(prior=prior, moves=moves, guided=plan.preset.guided_moves)
    unused = _unused_options(settings, prior, fixed_tree=tree is not None, keep_draws=keep_draws)
    records = [_with_cautions(record, *unused) for record in records]
    described = settings.to_dict() | {
        "prior": dataclasses.asdict(prior),
        "tree": written,
        "moves": [m.name for m in moves],
    }
    described = json.loads(json.dumps(described, default=_plain))

    choices: list[Choice] = []

    def note_choice(choice: Choice) -> None:
        choices.append(choice)
        announce(choice.why, progress)

    with progress_bars(progress) as report:
        report("fitting the margins", 0, 1)
        margins = fit_margins(records, settings.margins, plan.seed)
        report("fitting the margins", 1, 1)
        datasets = [Inputs(*site, described).dataset for site in zip(records, margins, strict=True)]
        request = repr((plan, prior, settings.depth, written, described["moves"], keep_draws))
        runs = sample_datasets(
            hosts.common(datasets, request),
            plan,
            prior,
            space,
            moves=moves,
            fixed_tree=start,
            keep_draws=keep_draws,
            progress=report,
            announce=note_choice,
        )
    results: dict[int, Any] = {}
    for site, run in enumerate(runs):
        if run.collected is not None:
            context = records[site], margins[site], described, _describe(run, choices[0])
            results[site] = Fit(run.sample, *context) if keep_draws else Tally(run.collected, *context)  # type: ignore[arg-type]
    if not settings.data.by:
        return results[0]
    if missing := [str(record.site) for site, record in enumerate(records) if site not in results]:
        caution = Caution(
            "interrupted", f"Sampling was interrupted before these sites began: {', '.join(missing)}."
        )
        for result in results.values():
            result.record = _with_cautions(result.record, caution)
    return Fits({str(records[site].site): results[site] for site in sorted(results)})


def _unused_options(settings: Settings, prior: Prior, *, fixed_tree: bool, keep_draws: bool) -> list[Caution]:
    """Warn of each option that has no effect because of another one."""
    margins, plan, reasons = settings.margins, settings.plan, {}
    if margins.detrend and parse_terms(margins.location, "location") == {None: NONE}:
        reasons["detrend"] = f"{flag('location', 'none')} allows no terms"
    if margins.shape_prior is not None and not keep_draws:
        reasons["shape_prior"] = "a tally does not sample the margins"
    if plan.max_draws is not None and plan.fixed_draws is not None:
        reasons["max_draws"] = f"the run has a fixed length of {plan.fixed_draws:,} draws"
    if fixed_tree:
        changed = [name for name in _SHAPE_OPTIONS if getattr(prior, name) != getattr(Prior(), name)]
        reasons |= dict.fromkeys(changed, "the tree is fixed")
    else:
        reasons |= space_of(settings.depth).ignored_options(prior)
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


def _describe(run: Run, choice: Choice) -> dict[str, Any]:
    """Record how the sampling went, as `fit.run` shows it."""
    placement = choice.placement
    return {
        "stopped": run.stopped,
        "warmup": run.warmup,
        "draws": run.length,
        "powers": run.powers,
        "precision": run.precision,
        "engine": placement.engine,
        "device": placement.devices[0].device_kind,
        "why": choice.why,
        "superchains": superchain_count(run.state.plan.chains) or None,
        "untested_jax": untested_jax_notice() if on_cpu(placement.devices) else None,
        "moves": run.moves,
    }
