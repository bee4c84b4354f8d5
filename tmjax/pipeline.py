"""Run the stages in order: read, fit the margins, sample, and wrap the result."""

import dataclasses
import json
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.checkpoint import Checkpoint
from tmjax.data.prepare import prepare
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import NONE, parse_terms
from tmjax.mcmc.move import Move, as_moves
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.target import space_of
from tmjax.model.deep.tree import Tree
from tmjax.model.deep.tree_option import read_fixed_trees
from tmjax.model.likelihood_kinds import uses_times
from tmjax.model.priors import Prior, check_prior
from tmjax.own_prior import describe_prior
from tmjax.report.progress import progress_bars
from tmjax.results.site import Site
from tmjax.settings import Settings
from tmjax.site_sampler import SiteSampler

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
    checkpoint: Checkpoint | None = None,
) -> Any:
    """Make a `Fit`, or a `Tally` unless `keep_draws`; with `by`, `Fits` of those.

    This issues no warnings of the result, and leaves the `checkpoint`'s final save to the caller.
    """
    prior, plan = prior or Prior(), settings.plan
    moves = as_moves(moves)
    check_prior(prior)
    if not keep_draws and plan.chains < 2:
        raise InputError(f"Tallies are checked by comparing chains. Use {flag('chains', 2)} or more.")
    place(plan.engine)  # an engine that cannot run here is refused before the data are read
    frechet, series = settings.margins.margins == "frechet", settings.likelihood == "censored"
    records = prepare(data, settings.data, frechet=frechet, series=series)
    if uses_times(settings.likelihood):
        records = [_with_tie_caution(record) for record in records]
    fixed = [] if tree is None else read_fixed_trees(tree, [one.variables for one in records], settings.depth)
    starts: list[Any] = [one.start for one in fixed]
    if fixed and isinstance(starts[0], Tree):
        settings = settings._replace(depth="any")
    elif prior.max_clusters and any(len(set(labels)) > prior.max_clusters for labels in starts):
        raise InputError(
            f"The fixed {flag('tree')} has more clusters than {flag('max_clusters')} allows. Drop one of "
            "the two."
        )
    if prior.log_factor is not None:
        _require_same_variables(records)
    space = space_of(settings.depth)
    space.check_sampler(prior=prior, moves=moves, guided=plan.preset.guided_moves)
    unused = _unused_options(settings, prior, fixed_tree=tree is not None, keep_draws=keep_draws)
    records = [_with_cautions(record, *unused) for record in records]
    # To describe a user's prior compiles it, so sites of one size share that.
    sizes = {len(record.variables) for record in records}
    of_prior = {size: describe_prior(prior, settings.depth, size) for size in sizes}
    described = [
        _described(settings, of_prior[len(record.variables)], moves, written)
        for record, written in zip(records, [one.written for one in fixed] or repeat(None), strict=False)
    ]

    with progress_bars(progress) as report:
        report("fitting the margins", 0, 1)
        margins = fit_margins(records, settings.margins, plan.seed)
        report("fitting the margins", 1, 1)
        sites = [
            Site(record, fitted, own, {}, None, keep_draws, str(record.site) if settings.data.by else None)
            for record, fitted, own in zip(records, margins, described, strict=True)
        ]
        return SiteSampler(sites, plan, prior, moves, starts or None, progress, checkpoint).result(report)


def _described(settings: Settings, of_prior: dict[str, Any], moves: Sequence[Move], tree: Any) -> Any:
    """Write one site's settings in the plain values that a saved fit holds."""
    described = settings.to_dict() | of_prior | {"tree": tree, "moves": [move.name for move in moves]}
    return json.loads(json.dumps(described, default=_plain))


def _require_same_variables(records: Sequence[Record]) -> None:
    first = records[0]
    for other in records:
        if other.variables != first.variables:
            raise InputError(
                f"The prior's log_factor knows variables only by their columns, but site {first.site} has "
                f"{listing(first.variables)} and site {other.site} has {listing(other.variables)}. Choose "
                f"{flag('columns')} or {flag('sites')} so that all have the same."
            )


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
