"""Carry a fit on from the state of its run."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from tmjax.base.wording import IN_COMMAND, flag, listing
from tmjax.cautions import Caution
from tmjax.checkpoint import Checkpoint
from tmjax.errors import InputError
from tmjax.mcmc.move import Move, as_moves
from tmjax.mcmc.run.devices import on_cpu
from tmjax.mcmc.run.outcome import Run
from tmjax.model.priors import Prior
from tmjax.own_prior import prior_of
from tmjax.report.progress import progress_bars
from tmjax.results.cautions import OWN_SAMPLER, own_prior_name
from tmjax.results.extendable import Extendable
from tmjax.results.site import Site
from tmjax.site_sampler import SiteSampler

# The settings that make one posterior and one sampler, besides the plan that each run's state holds.
_SHARED = "depth", "prior", "moves", "likelihood", "bootstrap", "family"


def extend(
    result: Extendable,
    draws: int | None,
    max_draws: int | None,
    moves: Any,
    prior: Prior | None,
    engine: str | None,
    progress: bool | None,
    checkpoint: Checkpoint | None,
) -> Any:
    """Do what `Extendable.extend` describes, but issue no warnings and leave the final save to the caller."""
    sites = result._sites()
    runs = _runs_of(sites)
    first, settings = runs[0].state, sites[0].settings
    again = "tmjax.load(...).extend(prior=...) in Python" if IN_COMMAND.get() else "extend(prior=...)"
    prior = prior or sites[0].prior
    # Sites may come from different fits. A check compiles the prior, so those that are alike share one.
    for site in {_prior_record(site): site for site in sites}.values():
        checked = prior_of(site.settings, len(site.margins.variables), prior, f"Give it again with {again}.")
    moves = _as_before(as_moves(moves), settings["moves"], runs)
    given = {name: value for name, value in {"max_draws": max_draws, "engine": engine}.items() if value}
    plan = dataclasses.replace(
        first.plan,
        draws=draws,
        max_draws=max_draws,
        precision=settings["precision"],
        chunk_size=settings["chunk_size"],
        engine=engine or settings["engine"] or _engine_as_before(sites[0]),
    )
    starts = None if first.start is None else [run.state.start for run in runs]
    sampler = SiteSampler(sites, plan, checked, moves, starts, progress, checkpoint, given)
    with progress_bars(progress) as report:
        return sampler.result(report)


def added_nothing(earlier: Extendable, result: Extendable) -> Caution | None:
    """Say so if a run was at its end already."""
    before, after = ([site.run["draws"] for site in one._sites()] for one in (earlier, result))
    if before != after or any(site.run["stopped"] == "interrupted" for site in result._sites()):
        return None
    return Caution(
        "unused_option", f"No draws were added, since the run was at its end. Give {flag('draws')} for more."
    )


def _prior_record(site: Site) -> tuple[Any, ...]:
    return len(site.margins.variables), own_prior_name(site.settings), *site.settings.get("prior_check", ())


def _runs_of(sites: Sequence[Site]) -> list[Run]:
    runs = [site.outcome for site in sites if site.outcome]
    if not sites:
        raise InputError("These Fits have no sites, so there is nothing to extend.")
    if any(site.settings["sampler"] == OWN_SAMPLER for site in sites):
        raise InputError(
            "This fit cannot be extended, since its draws come from a sampler of your own. Go on with that, "
            "and give all the draws to Fit.from_states."
        )
    if len(runs) < len(sites):
        raise InputError(
            "This fit cannot be extended, since it does not hold the state of its run. Fits that were saved "
            "in formats 1 to 3 never do. Fit the data again, with more draws."
        )

    def sampler_of(site: Site, run: Run) -> list[Any]:
        return [
            run.state.plan,
            site.keep_draws,
            site.settings["tree"] is None,
            *(site.settings.get(name) for name in _SHARED),
        ]

    if any(sampler_of(*pair) != sampler_of(sites[0], runs[0]) for pair in zip(sites, runs, strict=True)):
        raise InputError("These sites were fitted with different options. Extend each by itself.")
    return runs


def _as_before(given: Sequence[Move], names: Sequence[str], runs: Sequence[Run]) -> list[Move]:
    """Put the user's moves in the order that the run had them in, and refuse any that differ."""
    left, ordered, missing = list(given), [], []
    for name in names:
        move = next((move for move in left if move.name == name), None)
        if move is None:
            missing.append(name)
        else:
            ordered.append(left.pop(left.index(move)))
    if missing:
        how = "tmjax.load(...).extend(moves=...) in Python" if IN_COMMAND.get() else "extend(moves=...)"
        raise InputError(
            f"This fit was made with moves of your own, and these are missing: {listing(missing)}. A fit "
            f"holds no code, so give them again with {how}."
        )
    if left:
        raise InputError(
            f"This fit was made without these moves: {listing(move.name for move in left)}. A run keeps its "
            "moves, so leave them out, or fit the data again with them."
        )
    had = dict.fromkeys(move for run in runs for move in run.state.moves)
    for move in ordered:
        weights = [weight for name, weight in had if name == move.name]
        if weights and float(np.float32(move.weight)) not in weights:
            raise InputError(
                f"Move {move.name} had the weight {weights[-1]:g}, and now has {move.weight:g}. "
                "Give it as before."
            )
    return ordered


def _engine_as_before(site: Site) -> str | None:
    """Keep the engine, and with it the draws, unless a GPU has come or gone. Then it is chosen anew."""
    had_only_a_cpu = site.run["why"] is None
    return site.run["engine"] if had_only_a_cpu == on_cpu() else None
