"""Run the stages in order: read, fit the margins, sample, and wrap the result."""

import dataclasses
import json
from typing import Any

import numpy as np

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.checkpoint import Checkpoint
from tmjax.data.prepare import prepare
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import NONE, parse_terms
from tmjax.mcmc.move import as_moves
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.target import space_of
from tmjax.model.deep.tree import Tree
from tmjax.model.deep.tree_option import read_fixed_tree
from tmjax.model.likelihood_kinds import uses_times
from tmjax.model.priors import Prior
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
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be a tmjax.Prior, not {prior!r}.")
    if tree is not None and (moves or settings.data.by):
        raise InputError(f"A fixed {flag('tree')} goes with neither {flag('by')} nor moves of your own.")
    if not keep_draws and plan.chains < 2:
        raise InputError(f"Tallies are checked by comparing chains. Use {flag('chains', 2)} or more.")
    place(plan.engine)  # an engine that cannot run here is refused before the data are read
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
    if type(prior) is not Prior:
        described["prior_class"] = type(prior).__name__
    described = json.loads(json.dumps(described, default=_plain))

    with progress_bars(progress) as report:
        report("fitting the margins", 0, 1)
        margins = fit_margins(records, settings.margins, plan.seed)
        report("fitting the margins", 1, 1)
        sites = [
            Site(
                record,
                fitted,
                described,
                {},
                None,
                keep_draws,
                str(record.site) if settings.data.by else None,
            )
            for record, fitted in zip(records, margins, strict=True)
        ]
        return SiteSampler(sites, plan, prior, moves, start, progress, checkpoint).result(report)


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
