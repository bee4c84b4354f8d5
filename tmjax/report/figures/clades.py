"""The probabilities of clades: chain against chain, and site against site."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from tmjax.base.validation import whole_number
from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.mcmc.output.diagnostics import limits
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import GREY, INK, PALE, SMALL, AxesOrFigure
from tmjax.report.figures.heat_map import BLUES
from tmjax.report.figures.sites import all_variables
from tmjax.results.fit import Fit

_LEAST, _SHOWN_CHAINS, _MARKERS = 0.02, 6, "os^vD<"


def clade_agreement(fit: Fit, ax: AxesOrFigure = None) -> Axes:
    """Each clade's probability in each chain, against that in all. Chains that agree keep to the diagonal.

    Args:
        fit: from `tmjax.fit` or `tmjax.load`. Up to six of its chains are drawn.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.

    Returns:
        The axes drawn on.
    """
    canvas.require_fit(fit)
    sample = fit.sample
    if sample.chains < 2:
        raise InputError(f"This figure compares chains, and there is one. Run more {flag('chains')}.")
    pooled = sample.clade_probability[sample.clade_probability >= _LEAST]
    if not len(pooled):
        raise InputError(f"No clade has a probability of {_LEAST} or more, so there is none to compare.")
    ax = canvas.one_axes(ax, 6.2, 3.9)
    half = limits(sample.chains, sample.short).gap / 2
    label = f"gap allowed ({2 * half:.2f})"
    ax.fill_between([0, 1], [-half, 1 - half], [half, 1 + half], color=PALE, lw=0, label=label, zorder=0)
    chain_of_visit = sample.clades.tree // sample.draws
    for chain in range(min(sample.chains, _SHOWN_CHAINS)):
        visits = np.bincount(sample.clades.clade[chain_of_visit == chain], minlength=len(pooled))
        look: canvas.Look = {"mec": canvas.colour(chain), "mfc": "none", "ms": 4, "mew": 0.7}
        own = visits[: len(pooled)] / sample.draws
        ax.plot(pooled, own, _MARKERS[chain], label=f"chain {chain + 1}", **look)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    ax.set_box_aspect(1)
    heading = f"{_SHOWN_CHAINS} of {sample.chains} chains" if sample.chains > _SHOWN_CHAINS else None
    canvas.legend_beside(ax, title=heading, title_fontsize=SMALL, alignment="left", handlelength=1.2)
    return canvas.finish(ax, "Probability of the clade in all chains", "In one chain")


def site_clades(fits: Mapping[str, Fit], ax: AxesOrFigure = None, *, top: int = 12) -> Axes:
    """The probability at each site of the `top` clades with the most probability over all sites.

    A dash marks a site that cannot have the clade, since it lacks a member or has no other variable.

    Args:
        fits: from `tmjax.fit` with `by`, of either depth.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.
        top: how many clades to show.

    Returns:
        The axes drawn on.
    """
    canvas.require_sites(fits)
    whole_number(top, "top=")
    names, shares = all_variables(fits), [_clade_shares(fit) for fit in fits.values()]
    totals: Counter[frozenset[str]] = Counter()
    for share in shares:
        totals.update(share)  # type: ignore[arg-type]
    if not (common := [clade for clade, _ in totals.most_common(top)]):
        raise InputError("No site has a clade. That takes three variables or more.")
    values = np.array(
        [
            [share.get(clade, 0) if clade < set(fit.variables) else np.nan for clade in common]
            for share, fit in zip(shares, fits.values(), strict=True)
        ]
    )
    keys = [canvas.brief_list(sorted(clade, key=names.index), names, 40) for clade in common]
    sites = [f"{site} ({number})" for number, site in enumerate(canvas.labels(fits).values(), 1)]
    slanted = 0.72 * canvas.inches(keys)
    width = canvas.inches(sites) + 0.42 * len(keys) + max(slanted, 1.0) + 0.3
    ax = canvas.one_axes(ax, width, 0.2 * len(sites) + slanted + 0.4)
    edges = [np.arange(count + 1) - 0.5 for count in values.shape[::-1]]
    ax.pcolormesh(*edges, values, cmap=BLUES, vmin=0, vmax=1, edgecolor="white", linewidth=0.5)
    look: canvas.Look = {"ha": "center", "va": "center_baseline", "size": 7, "in_layout": False}
    for (row, column), value in np.ndenumerate(values):
        words = "–" if np.isnan(value) else canvas.short_probability(value)
        ax.text(column, row, words, color="white" if value > 0.6 else INK if value >= 0.01 else GREY, **look)
    for row, fit in enumerate(fits.values()):
        if not fit.converged:
            ax.text(len(keys) - 0.4, row, "not converged", va="center", fontsize=7, color=GREY)
    ax.set_xticks(range(len(keys)), keys, rotation=45, ha="left", rotation_mode="anchor")
    ax.set_yticks(range(len(sites)), sites)
    ax.set_ylim(len(sites) - 0.5, -0.5)
    canvas.finish(ax)
    ax.tick_params(length=0, labelbottom=False, labeltop=True)
    for label in ax.get_xticklabels():
        label.set(ha="left", rotation_mode="anchor", va="bottom")
    ax.spines[:].set_visible(False)
    return ax


def _clade_shares(fit: Fit) -> dict[frozenset[str], float]:
    sample, names = fit.sample, np.array(fit.variables, object)
    return {
        frozenset(names[members]): probability
        for members, probability in zip(sample.clades.members, sample.clade_probability, strict=True)
    }
