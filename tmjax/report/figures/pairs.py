"""The joint fit against what each pair says by itself."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from scipy.special import chdtri

from tmjax.estimate.pairwise import pairwise_logistic
from tmjax.model.likelihood.pair_scores import scores_at
from tmjax.posterior.within_tree import tree_parameters
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import BLUE, GREY, INK, LEGEND, ORANGE, VERMILION, WIDTH, AxesOrFigure, Rank
from tmjax.results.fit import Fit
from tmjax.results.result import is_nested

_NAMED_PAIRS = 45
# A group holds a joint estimate with its interval, its name, and the separate fits of the pairs it covers.
_Group = tuple[np.ndarray, str, pd.DataFrame]


def bivariate_fits(fit: Fit, ax: AxesOrFigure = None, *, rank: Rank = "auto") -> Axes:
    """Each pair's own logistic α with its 95% interval, against the joint fit in the tree of this `rank`.

    In a fit with families, each pair has the α of the family that suits it best.

    Args:
        fit: from `tmjax.fit` or `tmjax.load`.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.
        rank: the tree, counted from 1; None for each pair's α over all trees. By default 1 for two levels,
            and None for any depth.

    Returns:
        The axes drawn on.
    """
    rank = canvas.chosen_rank(fit, rank)
    return draw_pairs(fit, fit_pairs(fit), ax, rank)


def fit_pairs(fit: Fit) -> pd.DataFrame:
    if "family" in fit.settings:
        return _fit_families_to_pairs(fit)
    data = fit.inputs.dataset
    return pairwise_logistic(
        fit.margins.z, times=data.times, thresholds=data.thresholds, block_size=data.block_size
    )


def _fit_families_to_pairs(fit: Fit) -> pd.DataFrame:
    """Maximise each pair's score over its α and its family, with an interval from the profile likelihood."""
    alpha, models, names = np.linspace(0.005, 1, 200), fit._copulas, np.array(fit.variables, object)
    first, second = np.triu_indices(len(names), 1)
    scores = scores_at(alpha, fit.margins.z.to_numpy(), models.threshold, models.families).max(0)[
        first, second
    ]
    plausible = np.where(scores >= scores.max(1, keepdims=True) - chdtri(1, 0.05) / 2, alpha, np.nan)
    found = {
        "alpha": alpha[scores.argmax(1)],
        "lower": np.nanmin(plausible, 1),
        "upper": np.nanmax(plausible, 1),
    }
    # A pair that has no row in common scores 0 at every α.
    table = pd.DataFrame(found).where(pd.Series(scores.any(1)), axis=0)
    return table.assign(first=names[first], second=names[second])


def _by_node(fit: Fit, pairs: pd.DataFrame, rank: int) -> list[_Group]:
    sample, of_root = fit.sample, "at the root" if is_nested(fit) else "between clusters"
    first, second = np.triu_indices(sample.size, 1)
    groups = []
    for parameter in tree_parameters(sample, rank - 1):
        branch = np.full(sample.size, -1)
        for number, child in enumerate(parameter.node.children):
            branch[child.members] = number
        meet_here = (branch[first] >= 0) & (branch[second] >= 0) & (branch[first] != branch[second])
        members = [fit.variables[column] for column in parameter.cluster]
        name = canvas.brief_list(members, fit.variables, 26) if members else of_root
        estimate = np.quantile(np.concatenate(parameter.chains), [0.5, 0.025, 0.975])
        groups.append((estimate, name, pairs[meet_here].sort_values("alpha")))
    return groups


def _joint_alphas(fit: Fit) -> Float[np.ndarray, "pairs 3"]:
    """Return each pair's median and interval over all trees, with the margins fixed unless resampled."""
    return fit.pair_alpha(margin_uncertainty="bootstrap" in fit.settings)[
        ["median", "lower", "upper"]
    ].to_numpy()


def _scatter(fit: Fit, pairs: pd.DataFrame, ax: AxesOrFigure) -> Axes:
    """Plot each pair's own α against the joint fit's, when there are too many pairs for a row each."""
    ax, (median, lower, upper) = canvas.one_axes(ax, 6.2, 3.9), _joint_alphas(fit).T
    apart = ((pairs.upper < lower) | (pairs.lower > upper)).to_numpy()
    size = float(np.clip(250 / len(pairs) ** 0.5, 4, 22))
    kinds: tuple[tuple[np.ndarray, str, canvas.Look], ...] = (
        (~apart, "overlap", {"marker": "o", "color": BLUE, "lw": 0, "s": size, "alpha": 0.6}),
        (apart, "do not overlap", {"marker": "x", "color": VERMILION, "lw": 0.9, "s": 1.5 * size}),
    )
    for chosen, label, look in kinds:
        if count := np.sum(chosen := chosen & pairs.alpha.notna().to_numpy()):
            key = f"{label} ({count:,})"
            ax.scatter(median[chosen], pairs.alpha[chosen], label=key, rasterized=count > 500, **look)
    ax.plot([0, 1], [0, 1], color=INK, lw=0.7, zorder=0)
    ax.set(xlim=(0, 1.02), ylim=(0, 1.02))
    ax.set_box_aspect(1)
    canvas.legend_beside(ax, title="The two 95% intervals", alignment="left", handletextpad=0.3)
    return canvas.finish(ax, "Median α in the joint fit, over all trees", "α of the pair alone")


def draw_pairs(fit: Fit, pairs: pd.DataFrame, ax: AxesOrFigure, rank: int | None) -> Axes:
    if rank is not None:
        groups = _by_node(fit, pairs, rank)
    elif len(pairs) > _NAMED_PAIRS:
        return _scatter(fit, pairs, ax)
    else:
        groups = [(joint, "", pairs.iloc[[row]]) for row, joint in enumerate(_joint_alphas(fit))]
    groups.sort(key=lambda group: group[0][0])

    # Few pairs get a named row each. Many share a band for each cluster, and the cluster is named.
    named, space = len(pairs) <= _NAMED_PAIRS, 0.6 if rank else 0.15
    heights = [len(own) if named else np.clip(len(own) ** 0.5, 1.2, 12) for *_, own in groups]
    ax = canvas.one_axes(ax, WIDTH, 0.16 * (sum(heights) + space * len(groups)) + 1)
    short = canvas.labels(fit.variables, 18)
    top, names = 0.0, []
    ticks: list[float] = []
    for ((median, lower, upper), name, own), height in zip(groups, heights, strict=True):
        y, crowded = top + (np.arange(len(own)) + 0.5) * height / len(own), len(own) > 3 * height
        span = top, top + height
        band = ax.fill_betweenx(span, lower, upper, color=ORANGE, alpha=0.35, lw=0, zorder=2)
        (joint,) = ax.plot([median] * 2, span, color=VERMILION, lw=1.5, zorder=4, solid_capstyle="butt")
        many: canvas.Look = {"rasterized": len(own) > 200}
        bars = ax.hlines(y, own.lower, own.upper, "#A9CBE3", lw=0.5 if crowded else 1.4, zorder=1, **many)
        (dots,) = ax.plot(own.alpha, y, "o", color=BLUE, ms=2 if crowded else 4, mew=0, zorder=3, **many)
        ticks += list(y) if named else [top + height / 2]
        names += (
            [f"{short[a]} – {short[b]}" for a, b in own[["first", "second"]].to_numpy()] if named else [name]
        )
        top += height + space
        ax.axhline(top - space / 2, color=canvas.PALE, lw=0.5, zorder=0)
    ax.set_yticks(ticks, names)
    lowest = min(pairs.lower.min(), *(joint[1] for joint, *_ in groups))
    ax.set(ylim=(top - space / 2, -0.3), xlim=(max(lowest - 0.03, 0), 1.01))
    where = f"in tree {rank}" if rank else "over all trees"
    keys = ["the pair alone, 95% interval", f"joint fit {where}, 95% interval"]
    place: canvas.Look = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 2, "borderaxespad": 0.1}
    ax.legend([(bars, dots), (band, joint)], keys, **place, **LEGEND)
    canvas.finish(
        ax, f"{'Dependence' if 'family' in fit.settings else 'Logistic dependence'} α (1 is independence)"
    )
    ax.tick_params(axis="y", length=0)
    return ax


def extremal_coefficients(fit: Fit, ax: AxesOrFigure = None) -> Axes:
    """Each pair's empirical extremal coefficient against the model's, averaged over trees.

    Pairs that are further apart than chance explains are marked, and a `TmjaxWarning` says so.

    Args:
        fit: from `tmjax.fit` or `tmjax.load`.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.

    Returns:
        The axes drawn on.
    """
    canvas.require_fit(fit)
    pairs = fit.adequacy.pairs
    ax = canvas.one_axes(ax, 6.2, 3.9)
    size = float(np.clip(300 / len(pairs) ** 0.5, 8, 26))
    inside, outside = "in one cluster of tree 1", "in different clusters"
    if is_nested(fit):
        inside, outside = "meet in a clade", "meet at the root"
    kinds: tuple[tuple[pd.Series, str, canvas.Look], ...] = (
        (pairs.together & ~pairs.missed, inside, {"marker": "o", "color": BLUE, "lw": 0}),
        (~pairs.together & ~pairs.missed, outside, {"marker": "s", "fc": "none", "ec": GREY}),
        (pairs.missed, "missed by the model", {"marker": "x", "color": VERMILION, "lw": 1.1, "s": 26}),
    )
    for chosen, label, look in kinds:
        if len(own := pairs[chosen].dropna()):
            usual: canvas.Look = {"s": size, "lw": 0.6, "rasterized": len(own) > 500}
            ax.scatter(own.model, own.empirical, label=f"{label} ({len(own):,})", **usual | look)
    if unknown := pairs.empirical.isna().sum():
        ax.plot([], [], " ", label=f"too few rows in common ({unknown:,})")
    ax.plot([1, 2], [1, 2], color=INK, lw=0.7, zorder=0)
    ax.set(xlim=(0.98, 2.04), ylim=(0.98, np.fmax(2, pairs.empirical.max()) + 0.04))
    ax.set_box_aspect(1)
    canvas.legend_beside(ax, title="Pairs", alignment="left", handletextpad=0.3)
    estimator = "F-madogram" if fit.margins.thresholds is None else "at the threshold"
    canvas.finish(ax, "Model-averaged extremal coefficient", f"Empirical ({estimator})", fit.adequacy.verdict)
    for caution in fit.adequacy.cautions:
        caution.warn(stacklevel=2)
    return ax
