"""Scores can be compared only if they are densities of the very same numbers. Refuse all else."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tmjax.base.wording import flag, listing
from tmjax.errors import InputError
from tmjax.model.likelihood.observations import observe
from tmjax.model.likelihood_kinds import PAIRWISE
from tmjax.results.fit import Fit
from tmjax.results.fits import Fits
from tmjax.results.tally import Tally

_OF_DATA = "block", "columns", "minima", "start", "end", "months", "coverage"
_OF_MARGINS = "margins", "threshold", "decluster", "location", "scale", "detrend", "covariates"
# Margins that two machines fit to the same data differ by their rounding.
_ROUNDING = 1e-6


def matched_fits(fits: Any) -> dict[str | None, dict[str, Fit]]:
    """Arrange the fits by site and then by name. Without sites, the one site is None."""
    if not isinstance(fits, Mapping) or len({str(name) for name in fits}) < max(2, len(fits)):
        raise InputError("Give two fits or more, each with a name of its own: {'two': fit_a, 'any': fit_b}.")
    by_name = {str(name): _by_site(str(name), fit) for name, fit in fits.items()}
    (first, sites), *others = by_name.items()
    for name, own_sites in others:
        pair = f"{first!r} and {name!r} cannot be compared"
        if (None in sites) != (None in own_sites):
            raise InputError(
                f"{pair}, because only one was fitted with {flag('by')}. Fit both with it, or neither."
            )
        if lone := sorted(map(str, sites.keys() ^ own_sites.keys())):
            raise InputError(
                f"{pair}, because their sites differ: only one has {listing(lone)}. "
                f"Fit both with the same {flag('sites')}."
            )
        for site, fit in sites.items():
            if difference := _difference(fit, own_sites[site]):
                raise InputError(f"{pair}{'' if site is None else f' at {site}'}, because {difference}")
    return {site: {name: by_name[name][site] for name in by_name} for site in sites}


def _by_site(name: str, result: Any) -> dict[str | None, Fit]:
    sites: dict[Any, Any] = dict(result) if isinstance(result, Fits) and result else {None: result}
    for fit in sites.values():
        if isinstance(fit, Tally):
            raise InputError(
                f"{name!r} is a tally, which keeps no draws to score. Use tmjax.fit in place of tmjax.tally."
            )
        if not isinstance(fit, Fit):
            raise InputError(
                f"{name!r} is a {type(fit).__name__}, not a fit. Give what tmjax.fit or tmjax.load returns."
            )
        if fit.settings["likelihood"] == PAIRWISE:
            raise InputError(
                f"{name!r} has the pairwise likelihood, which counts each value many times and is no density "
                "of a row. So its score cannot be set beside another fit's. To compare families, give them "
                f"all to one fit, as {flag('family', 'auto')} does."
            )
        if own := fit.settings.get("log_likelihood"):
            raise InputError(
                f"{name!r} was sampled with a likelihood of your own, {own}, which its score would need "
                "and a fit does not hold. Score its draws yourself, from fit.sample.states."
            )
    return sites


def _difference(one: Fit, other: Fit) -> str | None:
    """Say how two fits' data differ, with the remedy. The order of their columns does not matter."""
    if one.settings["likelihood"] != other.settings["likelihood"]:
        return (
            f"their likelihoods differ: {one.settings['likelihood']} and {other.settings['likelihood']}. "
            f"Fit both with the same {flag('likelihood')}."
        )
    if how := _data_difference(one, other):
        return f"their data differ: {how}. Fit both to the same data{_with_same(one, other, _OF_DATA)}."
    if how := _margins_difference(one, other):
        remedy = _with_same(one, other, _OF_MARGINS) or " and one release of tmjax"
        return f"their margins differ: {how}. Fit both with the same margins{remedy}."
    if not _same_timing(one, other):
        return (
            "their data differ: the maxima are the same, but not their times or the lengths of their blocks. "
            "Fit both to the same series."
        )
    return None


def _data_difference(one: Fit, other: Fit) -> str | None:
    if lone := sorted(set(one.variables) ^ set(other.variables)):
        return f"only one has {listing(lone)}"
    if lone := sorted(set(one.record.minima) ^ set(other.record.minima)):
        return f"only one has the minima of {listing(lone)}"
    values, others = one.record.values, other.record.values
    if len(values) != len(others):
        return f"one has {len(values):,} rows and the other {len(others):,}"
    if changed := [name for name in one.variables if not _close(values[name], others[name], 1e-12)]:
        return f"the values of {listing(changed)} are not the same"
    return None


def _margins_difference(one: Fit, other: Fit) -> str | None:
    z, others = one.margins.z, other.margins.z
    if changed := [name for name in one.variables if not _close(z[name], others[name], _ROUNDING)]:
        return f"the unit Fréchet values of {listing(changed)} are not the same"
    levels, other_levels = one.margins.thresholds, other.margins.thresholds
    if levels is None or other_levels is None:
        return None
    same = _close(levels, other_levels[_columns(one, other)], _ROUNDING)
    return None if same else "the thresholds are not the same"


def _same_timing(one: Fit, other: Fit) -> bool:
    """Check that the same maxima occurred together in blocks of the same lengths, if that matters."""
    mine, theirs = one.inputs.dataset, other.inputs.dataset
    if mine.times is None or theirs.times is None:
        return True
    groups: Any = [
        observe(mine.z, times, None).groups  # type: ignore[arg-type]
        for times in (mine.times, theirs.times[:, _columns(one, other)])
    ]
    together = (groups[0] == groups[1]) | np.isnan(mine.z).T
    return bool(together.all()) and np.array_equal(mine.block_size, theirs.block_size)  # type: ignore[arg-type]


def _columns(one: Fit, other: Fit) -> list[int]:
    return [other.variables.index(name) for name in one.variables]


def _close(values: Any, others: Any, tolerance: float) -> bool:
    values, others = np.asarray(values), np.asarray(others)
    return values.shape == others.shape and np.allclose(values, others, tolerance, 0, equal_nan=True)


def _with_same(one: Fit, other: Fit, options: tuple[str, ...]) -> str:
    """Name the options among these that the fits set differently."""
    both = [name for name in options if name in one.settings and name in other.settings]
    differing = [
        f"{flag(name)} is {one.settings[name]!r} in one and {other.settings[name]!r} in the other"
        for name in both
        if one.settings[name] != other.settings[name]
    ]
    return "; " + ", and ".join(differing) if differing else ""
