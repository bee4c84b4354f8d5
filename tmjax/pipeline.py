"""Run the stages in order: read, fit the margins, sample, and wrap the result."""

import dataclasses
import json
from collections.abc import Sequence
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from tmjax.base.memory import available_bytes
from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.checkpoint import Checkpoint
from tmjax.data.prepare import prepare
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.fit import fit_margins
from tmjax.margins.margins import Margins
from tmjax.margins.options import NONE, parse_terms
from tmjax.margins.refit import with_resamples
from tmjax.mcmc.move import Move, as_moves
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.run.runner import Progress
from tmjax.mcmc.target import space_of
from tmjax.model.deep.tree import Tree
from tmjax.model.deep.tree_option import read_fixed_trees
from tmjax.model.families.choice import describe_families, read_families
from tmjax.model.likelihood.pair_scores import KNOTS
from tmjax.model.likelihood_kinds import uses_series, uses_times
from tmjax.model.priors import Prior, check_prior
from tmjax.own_prior import describe_prior
from tmjax.report.progress import progress_bars
from tmjax.results.site import Site
from tmjax.settings import Settings
from tmjax.site_sampler import SiteSampler

# The settings of the prior that weigh one shape of tree against another.
_SHAPE_OPTIONS = "concentration", "node_weight"
# About how many times the sampler holds each resample's data.
_COPIES_OF_ROWS, _COPIES_OF_TABLES = 8, 3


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
    if not keep_draws and settings.bootstrap:
        raise InputError(
            "The bootstrap keeps each draw with the margins of its resample, and a tally keeps no draws. Fit "
            f"without {flag('tally', in_python='tmjax.tally')}: the chains are short, and need little memory."
        )
    if not keep_draws and plan.chains < 2:
        raise InputError(f"Tallies are checked by comparing chains. Use {flag('chains', 2)} or more.")
    place(plan.engine)  # an engine that cannot run here is refused before the data are read
    families = () if settings.family is None else read_families(settings.family)
    frechet, series = settings.margins.margins == "frechet", uses_series(settings.likelihood)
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
    of_families = describe_families(families) if families else {}
    described = [
        _described(settings, of_prior[len(record.variables)] | of_families, moves, written)
        for record, written in zip(records, [one.written for one in fixed] or repeat(None), strict=False)
    ]

    with progress_bars(progress) as report:
        report("fitting the margins", 0, 1)
        margins = fit_margins(records, settings.margins, plan.seed)
        report("fitting the margins", 1, 1)
        if settings.bootstrap:
            margins = _with_resamples(margins, records, settings, settings.bootstrap, report)
        sites = [
            Site(
                record,
                fitted,
                own,
                {},
                None,
                keep_draws,
                str(record.site) if settings.data.by else None,
                families=families,
            )
            for record, fitted, own in zip(records, margins, described, strict=True)
        ]
        return SiteSampler(sites, plan, prior, moves, starts or None, progress, checkpoint).result(report)


def _with_resamples(
    margins: Sequence[Margins], records: Sequence[Record], settings: Settings, count: int, report: Progress
) -> list[Margins]:
    """Draw each site's resamples and refit its margins, unless they would not fit in memory."""
    shapes = np.array([own.z.shape for own in margins])
    if settings.family is None:
        values = _COPIES_OF_ROWS * shapes.prod(1).sum()
    else:
        values = _COPIES_OF_TABLES * KNOTS * (shapes[:, 1] ** 2).sum()
    if (needed := 8 * count * int(values)) > (free := available_bytes()):
        raise InputError(
            f"{count:,} resamples need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. Lower {flag('bootstrap')}, or fit fewer {flag('columns')} or {flag('sites')}."
        )
    report("resampling the margins", 0, total := count * len(records))
    finished = partial(report, "resampling the margins", 1, total)
    return [
        with_resamples(own, record, settings.margins, count, settings.plan.seed, finished)
        for own, record in zip(margins, records, strict=True)
    ]


def _described(settings: Settings, of_model: dict[str, Any], moves: Sequence[Move], tree: Any) -> Any:
    """Write one site's settings in the plain values that a saved fit holds."""
    described = settings.to_dict() | of_model | {"tree": tree, "moves": [move.name for move in moves]}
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
