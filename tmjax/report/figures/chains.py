"""How the chains behave: within one tree, where each parameter keeps its meaning, or over all trees."""

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpyro.diagnostics import autocorrelation

from tmjax.base.validation import whole_number
from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.mcmc.output.bagged import TWIN_LIMITS, BaggedSample
from tmjax.mcmc.output.diagnostics import limits, pair_quantity
from tmjax.posterior.within_tree import tree_parameters, within_tree_r_hat
from tmjax.report.figures import canvas
from tmjax.report.figures.canvas import GREY, INK, PALE, WIDTH, AxesOrFigure, Rank, SeveralAxes
from tmjax.results.fit import Fit
from tmjax.results.result import is_nested

_FEWEST_VISITS = 10
_SHOWN_CHAINS, _TRACED_POINTS = 6, 1500
_CHECKPOINTS, _TRACED_PAIRS = 50, 3
_SAME_MEAN = 0.01
# Clades with a lower probability than this are not drawn.
_RAREST = 0.02
_MARKERS = "os^vD<"

_Series = list[tuple[str, list[Float[np.ndarray, " visits"]]]]


def _overall(fit: Fit) -> list[tuple[str, Float[np.ndarray, "chains draws"]]]:
    """Return the names and draws of the quantities that mean the same in every tree."""
    sample = fit.sample.with_twins if isinstance(fit.sample, BaggedSample) else fit.sample
    names = list(canvas.labels(fit.variables, 14).values())
    found = [
        ("log-likelihood", sample.log_likelihood),
        ("α of the root" if is_nested(fit) else "α₀", sample.alpha0),
    ]
    if not is_nested(fit):
        return [*found, ("number of clusters", sample.forest.cluster_count.astype(float))]
    clades = np.bincount(sample.clades.tree, minlength=sample.alpha0.size).reshape(sample.alpha0.shape)
    found.append(("number of clades", clades.astype(float)))
    return found + [
        (pair_quantity(names[i], names[j]), sample.forest.meeting_alpha([i, j]))
        for i, j in _least_precise_pairs(fit)
    ]


def _least_precise_pairs(fit: Fit) -> list[tuple[int, int]]:
    """Choose the pairs whose α's have the largest Monte Carlo errors.

    Pairs that nearly always meet at one node have the same trace, so only one of them is taken, and none that
    meets at the root.
    """
    first, second = np.triu_indices(fit.sample.size, 1)
    means, errors = fit.sample.pair_alpha[first, second], fit.sample.pair_alpha_error[first, second]
    pairs, shown_means = [], [fit.sample.alpha0.mean()]
    for pair in np.argsort(-errors, kind="stable"):
        if all(abs(means[pair] - shown) > _SAME_MEAN for shown in shown_means):
            pairs.append((int(first[pair]), int(second[pair])))
            shown_means.append(means[pair])
    return pairs[:_TRACED_PAIRS]


def _series(fit: Fit, rank: int | None) -> tuple[_Series, Bool[np.ndarray, "chains draws"]]:
    """Return each quantity's name and sub-chains, and a mask of the draws that they hold."""
    sample = fit.sample
    if rank is None:
        overall = _overall(fit)
        return [(name, list(x)) for name, x in overall], np.ones(overall[0][1].shape, bool)
    series, (of_root, of_node) = [], ("α of the root", "α") if is_nested(fit) else ("α₀", "α₀αₖ")
    for parameter in tree_parameters(sample, rank - 1):
        names = [fit.variables[column] for column in parameter.cluster]
        name = f"{of_node} of {canvas.brief_list(names, fit.variables)}" if names else of_root
        series.append((name, parameter.chains))
    return series, sample.trees.rank == rank - 1


def _chosen_rank(fit: Fit, rank: Rank) -> int | None:
    """The chains of resamples are too short to be shown tree by tree, unless that is asked for."""
    chosen = canvas.chosen_rank(fit, rank)
    return None if rank == "auto" and isinstance(fit.sample, BaggedSample) else chosen


def _traced_chains(fit: Fit, rank: int | None) -> tuple[dict[int, canvas.Look], str | None]:
    """Choose the chains to draw, each with its look, and a heading for their legend."""
    sample = fit.sample
    is_bagged = isinstance(sample, BaggedSample)
    count = min(sample.chains, _SHOWN_CHAINS // 2 if is_bagged and rank is None else _SHOWN_CHAINS)
    noun = "resample" if is_bagged else "chain"
    looks: dict[int, canvas.Look] = {
        chain: {"color": canvas.colour(chain), "label": f"{noun} {chain + 1}"} for chain in range(count)
    }
    if is_bagged and rank is None:
        looks |= {
            sample.chains + chain: {"color": canvas.colour(chain), "alpha": 0.4} for chain in range(count)
        }
    return looks, f"{count} of {sample.chains} {noun}s" if sample.chains > count else None


def _where(rank: int | None) -> str:
    return "" if rank is None else f" in tree {rank}"


def traces(fit: Fit, ax: SeveralAxes = None, *, rank: Rank = "auto") -> np.ndarray:
    """Each chain's draws within one tree, and their median: a panel a parameter.

    Args:
        fit: from `tmjax.fit` or `tmjax.load`.
        ax: as many Matplotlib axes as there are panels, an empty `Figure`, or None for a new pyplot figure.
        rank: the tree, from 1; None for the log-likelihood, α0 and the number of clusters of all draws,
            or at any depth the number of clades and up to 3 pairs' α's with the largest Monte Carlo errors.
            By default 1 for two levels, and None for any depth or with the bootstrap. That shows both
            chains of a few resamples.

    Returns:
        The axes drawn on, in an array.
    """
    rank = _chosen_rank(fit, rank)
    (series, visits), (looks, heading) = _series(fit, rank), _traced_chains(fit, rank)
    columns = 1 if len(series) <= 3 else 2 if len(series) <= 10 else 3
    axes = canvas.several_axes(ax, len(series), columns, max(WIDTH, 3 * columns), 1.25 + (len(series) == 1))
    longest = int(visits.sum(1).max())
    step = -(-longest // _TRACED_POINTS)
    marker = "." if longest < 30 else ""
    for number, (one, (name, chains)) in enumerate(zip(axes, series, strict=True)):
        for chain, own in looks.items():
            look = {"lw": 0.4, "alpha": 0.75, "marker": marker} | own
            one.plot(np.arange(1, len(chains[chain]) + 1, step), chains[chain][::step], **look)
        one.axhline(np.median(np.concatenate(chains)), color=INK, lw=1, ls="--", label="median")
        one.set_xlim(0, longest + 1)
        if name.startswith("α") and one.get_ylim()[1] > 1.01:
            one.set_ylim(top=1 + 0.05 * (1 - one.get_ylim()[0]))
        one.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        one.yaxis.set_major_locator(MaxNLocator(3, integer=name.startswith("number")))
        one.ticklabel_format(useOffset=False)
        label = f"Draw{_where(rank)}" + (f" (1 in {step} shown)" if step > 1 else "")
        canvas.finish(one, label if number >= len(series) - columns else "", title=name)
    canvas.legend_beside(axes[columns - 1], title=heading, handlelength=1.2)
    for line in axes[columns - 1].get_legend().get_lines():
        line.set(linewidth=1.5, alpha=1)
    return axes


def _curves(ax: AxesOrFigure, curves: list[tuple[str, np.ndarray | str]], x: np.ndarray) -> Axes:
    """Draw a curve for each quantity. One that has a reason in place of a curve is only in the legend."""
    ax = canvas.one_axes(ax, WIDTH, max(2.6, 0.175 * len(curves) + 0.3))
    for number, (name, curve) in enumerate(curves):
        if isinstance(curve, str):
            ax.plot([], [], " ", label=f"{name} ({curve})")
        else:
            ax.plot(x, curve, label=name, lw=1.2, **canvas.line_style(number))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set_xlim(0, x[-1])
    canvas.legend_beside(ax, handlelength=2.6)
    return ax


def autocorrelations(fit: Fit, ax: AxesOrFigure = None, *, rank: Rank = "auto", lags: int = 50) -> Axes:
    """The autocorrelation of each quantity of `traces`, averaged over the chains by their lengths.

    Args:
        fit: from `tmjax.fit` or `tmjax.load`.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.
        rank: as in `traces`.
        lags: the longest lag, in draws.

    Returns:
        The axes drawn on.
    """
    rank = _chosen_rank(fit, rank)
    series, visits = _series(fit, rank)
    whole_number(lags, "lags=")
    longest = int(visits.sum(1).max())
    if longest < _FEWEST_VISITS:
        raise InputError(
            f"No chain has {_FEWEST_VISITS} draws{_where(rank)}. Run longer, or in Python use all draws "
            "with rank=None."
        )
    # With many short chains, lags chosen for the longest stay would leave out nearly all the other chains.
    usual = max(int(np.median(visits.sum(1))), _FEWEST_VISITS) if fit.sample.short else longest
    lags = min(lags, usual // 2)
    curves: list[tuple[str, np.ndarray | str]] = []
    for name, chains in series:
        if moving := [chain for chain in chains if len(chain) >= 2 * lags and np.ptp(chain) > 0]:
            each = [autocorrelation(chain)[: lags + 1] for chain in moving]
            curves.append((name, np.average(each, axis=0, weights=[len(chain) for chain in moving])))
        else:
            curves.append((name, "constant"))
    ax = _curves(ax, curves, np.arange(lags + 1))
    ax.axhline(0, color=GREY, lw=0.6, zorder=0)
    ax.set_ylim(min(-0.1, ax.get_ylim()[0]), 1.02)
    return canvas.finish(ax, f"Lag, in draws{_where(rank)}", "Autocorrelation")


def gelman_rubin(fit: Fit, ax: AxesOrFigure = None, *, rank: Rank = "auto") -> Axes:
    """The Gelman–Rubin statistic of each quantity of `traces`, from the draws up to each iteration.

    With the bootstrap it is the R-hat of `Fit.diagnostics`, which compares the two chains of a resample.

    Args:
        fit: from `tmjax.fit` or `tmjax.load`.
        ax: Matplotlib axes, an empty `Figure`, or None for a new pyplot figure.
        rank: as in `traces`.

    Returns:
        The axes drawn on.
    """
    rank = _chosen_rank(fit, rank)
    sample, (series, visits) = fit.sample, _series(fit, rank)
    if isinstance(sample, BaggedSample) and rank is not None:
        raise InputError("Different resamples need not agree within a tree. Leave out rank=.")
    if np.sum(visits.sum(1) >= _FEWEST_VISITS) < 2:
        raise InputError(
            f"Gelman–Rubin compares chains, and fewer than two have {_FEWEST_VISITS} draws{_where(rank)}. "
            f"Run more {flag('chains')} or more {flag('draws')}."
        )
    ends = np.unique(np.linspace(0, sample.draws, _CHECKPOINTS + 1).astype(int))
    ends = ends[ends >= _FEWEST_VISITS]
    curves: list[tuple[str, np.ndarray | str]] = []
    for name, chains in series:
        if not np.ptp(np.concatenate(chains)):
            curves.append((name, "constant"))
        elif isinstance(sample, BaggedSample):
            curves.append((name, np.array([sample.twin_r_hat(np.array(chains)[:, :end]) for end in ends])))
        else:
            curves.append((name, _r_hat_curve(chains, visits.cumsum(1)[:, ends - 1].T)))
    ax = _curves(ax, curves, ends * fit.settings["thin"])
    ax.axhline(1, color=GREY, lw=0.6, zorder=0)
    allowed = TWIN_LIMITS if isinstance(sample, BaggedSample) else limits(sample.chains, sample.short)
    ax.axhline(allowed.r_hat, color=INK, lw=0.7, ls=":", zorder=0)
    # The first few values can be huge, and would flatten all the others.
    late = np.concatenate([[1.0], *(x[len(x) // 8 :] for _, x in curves if not isinstance(x, str))])
    top = max(allowed.r_hat + 0.05, 1 + 1.15 * (late[np.isfinite(late)].max() - 1))
    ax.set_ylim(1 - (top - 1) / 10, top)
    return canvas.finish(ax, "Iteration after warm-up", f"Gelman–Rubin{_where(rank)}")


def _r_hat_curve(
    chains: list[Shaped[np.ndarray, " _visits"]], lengths: Int[np.ndarray, "checkpoints chains"]
) -> Float[np.ndarray, " checkpoints"] | str:
    """Compute the statistic with the chains cut to each row of `lengths`, or say why it has no last value."""
    found = [
        within_tree_r_hat([chain[:n] for chain, n in zip(chains, row, strict=True)])
        if row.any()
        else (None, "")
        for row in lengths
    ]
    values = np.array([value for value, _ in found], float)
    return values if np.isfinite(values[-1]) else found[-1][1]


def clade_agreement(fit: Fit, ax: AxesOrFigure = None) -> Axes:
    """Each clade's probability in each chain, against that in all. Chains that agree keep to the diagonal.

    With the bootstrap, the two chains of a resample are set against each other.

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
    pooled = sample.clade_probability[sample.clade_probability >= _RAREST]
    if not len(pooled):
        raise InputError(f"No clade has a probability of {_RAREST} or more, so there is none to compare.")
    ax = canvas.one_axes(ax, 6.2, 3.9)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    ax.set_box_aspect(1)
    if isinstance(sample, BaggedSample):
        first, second = sample.twin_clades[:, sample.twin_clades.max(0) >= _RAREST]
        ax.plot([0, 1], [0, 1], color=INK, lw=0.7, zorder=0)
        ax.scatter(first, second, 7, canvas.BLUE, alpha=0.4, lw=0, rasterized=len(first) > 500)
        return canvas.finish(ax, "Probability of the clade in one chain", "In the resample's other chain")
    half = limits(sample.chains, sample.short).gap / 2
    label = f"gap allowed ({2 * half:.2f})"
    ax.fill_between([0, 1], [-half, 1 - half], [half, 1 + half], color=PALE, lw=0, label=label, zorder=0)
    chain_of_visit = sample.clades.tree // sample.draws
    for chain in range(min(sample.chains, _SHOWN_CHAINS)):
        visits = np.bincount(sample.clades.clade[chain_of_visit == chain], minlength=len(pooled))
        look: canvas.Look = {"mec": canvas.colour(chain), "mfc": "none", "ms": 4, "mew": 0.7}
        own = visits[: len(pooled)] / sample.draws
        ax.plot(pooled, own, _MARKERS[chain], label=f"chain {chain + 1}", **look)
    heading = f"{_SHOWN_CHAINS} of {sample.chains} chains" if sample.chains > _SHOWN_CHAINS else None
    canvas.legend_beside(ax, title=heading, alignment="left", handlelength=1.2)
    return canvas.finish(ax, "Probability of the clade in all chains", "In one chain")
