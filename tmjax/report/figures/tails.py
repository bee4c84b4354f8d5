"""How each pair's dependence changes with the level, against the model's."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from tmjax.errors import InputError
from tmjax.posterior.weakening import empirical_chi, simulate_chi, simulate_pointwise_chi
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import BLUE, INK, PALE, SMALL, VERMILION, SeveralAxes
from tmjax.results.fit import Fit

MOST_PAIRS = 8
_LEVELS, _FEWEST_ABOVE_THE_LAST, _FEWEST_TO_DRAW, _SAMPLES = 14, 10, 30, 600
_LOWEST = -1.0
_TICKS = np.array([0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99, 0.999, 0.9999])


def chi(fit: Fit, ax: SeveralAxes = None, *, pairs: Sequence[tuple[str, str]] | None = None) -> np.ndarray:
    """χ(u) of the data against the level u, with the model's curve and pointwise 95% band: an axes a pair.

    The data are the series behind the maxima, if the fit has it. The model's curve is level, unless it has a
    family that weakens. Data that fall out of the band weaken faster than that, and a `TmjaxWarning` says
    where that is beyond chance.

    Args:
        fit: from `tmjax.fit` or `tmjax.load`.
        ax: as many Matplotlib axes as there are panels, an empty `Figure`, or None for a new pyplot figure.
        pairs: of names. By default up to 8: those that weaken, and then the most dependent.

    Returns:
        The axes drawn on, in an array.
    """
    canvas.require_fit(fit)
    table = fit.weakening.pairs.query("rows >= @_FEWEST_TO_DRAW").sort_values(
        ["weakens", "model"], ascending=False
    )
    known = {frozenset((row.first, row.second)): row for row in table.itertuples()}
    if not known:
        raise InputError(f"χ(u) needs a pair of variables with {_FEWEST_TO_DRAW} rows in common.")
    wanted = list(known)[:MOST_PAIRS] if pairs is None else [frozenset(map(str, pair)) for pair in pairs]
    if not wanted or not set(wanted) <= set(known):
        raise InputError(
            f"pairs={pairs!r} cannot be drawn. Give pairs of variables with {_FEWEST_TO_DRAW} rows in "
            f"common, such as [{tuple(table.iloc[0, :2])}]."
        )
    columns = min(len(wanted), 3 if len(wanted) in (5, 6, 9) else 4)
    axes = canvas.several_axes(
        ax, len(wanted), columns, max(1.65 * columns + 0.4, 3.2), 1.8 + 0.4 * (len(wanted) <= columns)
    )
    values, short = fit.weakening.values, canvas.labels(fit.variables, 11 if columns > 1 else 20)
    models = fit._copulas[np.linspace(0, len(fit._copulas) - 1, _SAMPLES).astype(int)]
    # Pairs with the same rows share their levels, and so the families' curves.
    pair_chi = cache(lambda levels: models.pair_chi(np.array(levels)))
    for number, (one, row) in enumerate(zip(axes, map(known.__getitem__, wanted), strict=True)):
        first, second = map(fit.variables.index, (row.first, row.second))
        widest = 0.2 if fit.weakening.of_series and row.rows >= 1000 else 0.7
        levels = 1 - np.geomspace(widest, _FEWEST_ABOVE_THE_LAST / row.rows, _LEVELS)
        if models.are_logistic:
            fitted = np.full(_LEVELS, row.model)
            simulated = simulate_chi(models.forest.pair_alpha(first, [second])[:, 0], levels, row.rows)
        else:
            by_draw = pair_chi(tuple(levels))(first, second)
            fitted, simulated = by_draw.mean(0), simulate_pointwise_chi(by_draw, levels, row.rows)
        found = empirical_chi(values[:, [first, second]], levels)
        # Where no row has both values below a low level, χ is -inf.
        found, simulated = np.maximum(found, _LOWEST), np.maximum(simulated, _LOWEST)
        _draw_pair(one, levels, found, np.nanquantile(simulated, [0.025, 0.975], axis=0), fitted, row.weakens)
        xlabel = f"Quantile u of {'series' if fit.weakening.of_series else 'maxima'}"
        title = f"{short[row.first]} – {short[row.second]}"
        canvas.finish(
            one, xlabel * (number >= len(wanted) - columns), "" if number % columns else "χ(u)", title
        )
    for caution in fit.weakening.cautions:
        caution.warn(stacklevel=2)
    return axes


def _draw_pair(
    ax: Axes,
    levels: Float[np.ndarray, " L"],
    found: Float[np.ndarray, " L"],
    band: Float[np.ndarray, "2 L"],
    model: Float[np.ndarray, " L"],
    weakens: bool,
) -> None:
    x, colour = -np.log1p(-levels), VERMILION if weakens else BLUE
    ax.fill_between(x, *band, color=PALE, lw=0)
    ax.plot(x, model, color=INK, lw=0.6)
    ax.plot(x, found, "o-", color=colour, lw=1, ms=2.4, mew=0)
    if weakens:
        ax.text(
            0.98, 0.98, "weakens", color=colour, fontsize=SMALL, ha="right", va="top", transform=ax.transAxes
        )
    ticks = _TICKS[(levels[0] - 1e-9 <= _TICKS) & (levels[-1] >= _TICKS)]
    ticks = (
        ticks[~np.isin(ticks, [0.7, 0.95] if levels[0] < 0.5 else [0.8, 0.95])] if len(ticks) > 3 else ticks
    )
    # On a long axis the labels of the lowest two ticks would touch.
    ticks = ticks[ticks > 0.3] if levels[-1] > 0.85 else ticks
    ax.set_xticks(-np.log1p(-ticks), [f"{tick:g}" for tick in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_ylim(min(-0.05, np.nanmin(found) - 0.02), 1)
