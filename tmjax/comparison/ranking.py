"""`compare`: a table of fits by predictive score, and what needs attention in it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tmjax.base.validation import whole_number
from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.comparison.folds import HeldOut, held_out, prior_to_refit
from tmjax.comparison.leave_one_out import LeaveOneOut, leave_one_out
from tmjax.comparison.matching import matched_fits
from tmjax.errors import InputError
from tmjax.model.likelihood_kinds import FINITE_BLOCKS
from tmjax.posterior.pointwise import point_of_rows
from tmjax.report.progress import progress_bars
from tmjax.results.fit import Fit
from tmjax.results.fits import Fits

_Scores = LeaveOneOut | HeldOut


def compare(
    fits: Mapping[str, Fit | Fits], *, folds: int | None = None, progress: bool | None = None
) -> pd.DataFrame:
    """Rank fits of the same data by how well they predict a block that they have not seen.

    The score is the sum over the blocks of the log predictive density, with the margins held fixed. By
    default each block is left out in turn by Pareto-smoothed importance sampling, which needs no refit.
    Where that is unreliable, or a fit has not converged, there is a warning.

    Args:
        fits: two or more, by name. They may differ in depth, prior, fixed tree, sampler and bootstrap, but
            not in data, margins or likelihood. Fits of many sites are compared site by site.
        folds: refit each fit this many times, with its own settings, and score the blocks left out of each.
            A fit with the bootstrap needs this.
        progress: show progress bars; by default in a terminal or notebook.

    Returns:
        A row a fit, best first, and with `by` for each site. `elpd` is the score, and `se` its standard
        error. `elpd_diff` is the score less the best, and `se_diff` the standard error of that. `converged`
        is of the fit and its refits. Without `folds` there are also the effective number of parameters
        `p_loo`, the largest `pareto_k` of a block, and the number of blocks whose weights are `unreliable`.
        `.attrs` has the `cautions`, and under `pointwise` the blocks' scores for each row's label.

    Raises:
        InputError: for tallies, and for fits that cannot be compared, with what differs.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> free = tmjax.fit(z, margins="frechet", draws=1000)
        >>> logistic = tmjax.fit(z, margins="frechet", draws=1000, max_clusters=1)
        >>> list(tmjax.compare({"logistic": logistic, "free": free}).index)
        ['free', 'logistic']
    """
    table = comparison_table(fits, folds, progress)
    for caution in table.attrs["cautions"]:
        caution.warn(stacklevel=2)
    return table


def comparison_table(fits: Any, folds: int | None, progress: bool | None) -> pd.DataFrame:
    """Rank the fits as `compare` does, but return the cautions and issue no warnings."""
    sites = matched_fits(fits)
    datasets = (next(iter(named.values())).inputs.dataset for named in sites.values())
    fewest = min(int(point_of_rows(dataset).max()) + 1 for dataset in datasets)
    folds = None if folds is None else whole_number(folds, flag("folds"), 2, fewest)
    for fit in (fit for named in sites.values() for fit in named.values() if folds):
        prior_to_refit(fit)  # so that no refits are made before one is refused
    for name, fit in next(iter(sites.values())).items():
        if "bootstrap" in fit.settings and not folds:
            raise InputError(
                f"{name!r} averages the posteriors of many resamples, so importance weights cannot take a "
                f"block out of it. Score the fits by refits, with {flag('folds', min(5, fewest))}."
            )
    tables, pointwise, cautions = {}, {}, []
    with progress_bars(progress) as report:
        report("scoring the fits", 0, len(sites) * len(fits))
        for site, named in sites.items():
            estimates: dict[str, _Scores] = {}
            for name, fit in named.items():
                estimates[name] = found = held_out(fit, folds, report) if folds else leave_one_out(fit)
                prefix = "" if site is None else f"{site}: "
                _check_finite(f"{prefix}{name!r}", found.scores)
                cautions += [replace(c, text=prefix + c.text) for c in _cautions(name, fit, found, folds)]
                pointwise[name if site is None else (site, name)] = tuple(found.scores.tolist())
                report("scoring the fits", 1, 1)
            tables[site] = _ranked(named, estimates)
    table = tables[None] if None in tables else pd.concat(tables, names=["site"])
    table.attrs = {"folds": folds, "cautions": cautions, "pointwise": pointwise}
    return table


def standard_error_of_sum(values: Float[np.ndarray, " points"], series: bool = False) -> float:
    """Blocks count as independent. The rows of a series are not, but long stretches of them nearly are."""
    if series:
        stretches = np.array_split(values - values.mean(), math.ceil(math.sqrt(len(values))))
        values = np.array([stretch.sum() for stretch in stretches])
    return float(np.sqrt(len(values)) * values.std(ddof=1))


def _ranked(fits: Mapping[str, Fit], estimates: Mapping[str, _Scores]) -> pd.DataFrame:
    names = sorted(estimates, key=lambda name: -estimates[name].scores.sum())
    rows, series = [], fits[names[0]].margins.thresholds is not None
    for name in names:
        found = estimates[name]
        difference = found.scores - estimates[names[0]].scores
        row: dict[str, Any] = {
            "elpd": found.scores.sum(),
            "se": standard_error_of_sum(found.scores, series),
            "elpd_diff": difference.sum(),
            "se_diff": standard_error_of_sum(difference, series),
            "converged": fits[name].converged,
        }
        if isinstance(found, HeldOut):
            row["converged"] &= not found.problems
        else:
            row["p_loo"] = (found.fitted - found.scores).sum()
            row["pareto_k"], row["unreliable"] = np.fmax.reduce(found.pareto_k), found.unreliable
        rows.append(row)
    return pd.DataFrame(rows, pd.Index(names, name="fit"))


def _check_finite(subject: str, scores: Float[np.ndarray, " points"]) -> None:
    if impossible := np.count_nonzero(~np.isfinite(scores)):
        raise InputError(
            f"{subject} has no score, because none of its draws allows {impossible} of the blocks that were "
            "left out. Under the Stephenson–Tawn likelihood, independent variables never have their maxima "
            f"together. Fit with {flag('likelihood', FINITE_BLOCKS)}, which allows that."
        )


def _cautions(name: str, fit: Fit, found: _Scores, folds: int | None) -> Iterator[Caution]:
    if not fit.converged:
        reason = next(caution.text for caution in fit.cautions if caution.kind == "not_converged")
        yield Caution("not_converged", f"The score of {name!r} cannot be trusted. {reason}")
    if isinstance(found, HeldOut) and found.problems:
        yield Caution(
            "not_converged",
            f"{len(found.problems)} of the {folds} refits of {name!r} did not converge, so its score cannot "
            f"be trusted. In the first of them, {found.problems[0]}. Refits have the settings of the fit, so "
            f"fit it again with more {flag('draws')}.",
        )
    if isinstance(found, LeaveOneOut) and found.unreliable:
        unit, count = "blocks" if fit.margins.thresholds is None else "rows", len(found.scores)
        yield Caution(
            "unreliable_weights",
            f"The importance weights of {name!r} are unreliable for {found.unreliable:,} of its {count:,} "
            f"{unit} (Pareto k above {found.limit:.2f}), so its score is probably too high. Score the "
            f"fits by refits instead, with {flag('folds', min(10, count))}.",
        )
