"""The figures of a report, with their captions. A figure that fails leaves a note in its place."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from tmjax.base.wording import joined, with_flags
from tmjax.errors import InputError, TmjaxWarning
from tmjax.model.trees import nest
from tmjax.report.figures import chains, dendrogram, maps, margins, pairs, sites, structure, tails
from tmjax.report.sentences import common_clades, common_clusters
from tmjax.results.fit import Fit
from tmjax.results.result import has_fixed_shape, is_nested

_MOST_MARGINS, _MOST_TRACES, _MOST_MAPS = 8, 12, 2
# With fewer draws than this in the most probable tree, the chains are shown over all trees.
_ENOUGH_VISITS = 200
_PIXELS_PER_INCH = 116
# The SVG keeps text as text, which is small and sharp, and works in any script that the browser can show.
_STYLE: list[Any] = ["default", {"svg.fonttype": "none", "svg.hashsalt": "tmjax", "savefig.dpi": 200}]


class Panel(NamedTuple):
    """A figure of the page, with its title and caption.

    Attributes:
        image: the SVG, in base 64.
        size: its width and height in pixels.
        absent: why the figure does not apply to this fit, if it does not.
        failure: what went wrong in drawing it, if anything did.
    """

    title: str
    caption: str
    image: str = ""
    size: tuple[int, ...] = ()
    absent: str = ""
    failure: str = ""


def render(title: str, caption: str, draw: Callable[[Figure], object]) -> Panel:
    try:
        with matplotlib.style.context(_STYLE), warnings.catch_warnings():
            # The page lists the fit's warnings itself, and the browser supplies any missing glyphs.
            warnings.simplefilter("ignore", TmjaxWarning)
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            figure, svg = Figure(), io.BytesIO()
            draw(figure)
            # Laying out here saves the second drawing that savefig would make.
            if engine := figure.get_layout_engine():
                engine.execute(figure)
            figure.set_layout_engine(None)
            figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    except InputError as error:
        return Panel(title, caption, absent=with_flags(str(error)))
    except Exception as error:
        return Panel(title, caption, failure=f"{type(error).__name__}: {error}")
    size = tuple(round(side * _PIXELS_PER_INCH) for side in figure.get_size_inches())
    return Panel(title, caption, base64.b64encode(svg.getvalue()).decode(), size)


def fit_panels(fit: Fit) -> list[Panel]:
    # The bivariate fits take as long as all the drawing, mostly to compile, so they run beside it.
    with warnings.catch_warnings(action="ignore", category=TmjaxWarning), ThreadPoolExecutor(1) as pool:
        fitted = pool.submit(pairs.fit_pairs, fit)
        before = [*_consensus_panels(fit), *_map_panels(fit), *_tree_panels(fit), *_check_panels(fit)]
        after = [
            _margins_panel(fit),
            *(_resample_panels if "bootstrap" in fit.settings else _chain_panels)(fit),
        ]
        by_pair = render(
            "Pair by pair",
            f"{'The best family' if 'family' in fit.settings else 'The logistic model'} fitted to each "
            "pair by maximum likelihood, against the joint posterior. "
            + (
                "Only the joint fit has the bootstrap."
                if "bootstrap" in fit.settings
                else "Both hold the margins fixed."
            ),
            lambda figure: pairs.draw_pairs(fit, fitted.result(), figure, None if is_nested(fit) else 1),
        )
    return [*before, by_pair, *after]


def _consensus_panels(fit: Fit) -> Iterator[Panel]:
    if len(fit.variables) == 2:
        return
    caption = (
        "Variables that join further to the left go extreme together more often. Each node is at its median "
        "α, with a bar for the 95% interval."
    )
    if not has_fixed_shape(fit):
        caption += (
            " The percentage beside it is the probability that the variables under it, and no others, form a "
            "group. Every group above 50% is drawn, so where many lines meet, either they share one node or "
            "the data do not tell which join first."
        )
    title = "The fixed tree" if has_fixed_shape(fit) else "The consensus tree"
    yield render(title, caption, partial(dendrogram.dendrogram, fit))
    yield render(
        "How strongly each pair is linked",
        "The α of the node where two variables meet, averaged over all draws; darker is more dependent. The "
        "order is that of the tree above, whose groups are outlined.",
        partial(dendrogram.pair_alpha, fit),
    )


def _map_panels(fit: Fit) -> Iterator[Panel]:
    if not fit.record.positions:
        return
    lost = [name for name in fit.variables if name not in fit.record.positions]
    caption = (
        "The fewest and strongest links that join all places. Any two places are about as dependent as the "
        "weakest link on the way between them."
    )
    caption += f" Not shown, for want of coordinates: {joined(lost)}." if lost else ""
    yield render("On the map", caption, partial(maps.variable_map, fit))


def _tree_panels(fit: Fit) -> Iterator[Panel]:
    """Yield the figures of two-level trees. Deeper ones are each improbable, and too wide for a row."""
    if is_nested(fit):
        return
    yield render(
        "The most probable trees",
        "Each box has a cluster's dependence α₀αₖ, as a median and 95% interval: near 0 for identical "
        "extremes and 1 for independent ones. α₀ joins all other pairs. A star marks a cluster that tree 1 "
        "lacks.",
        partial(structure.trees, fit),
    )
    if len(fit.variables) > 2:
        yield render(
            "Who shares a cluster",
            "The probability that two variables are in one cluster, over all trees. "
            "The clusters of tree 1 are outlined.",
            partial(structure.coclustering, fit),
        )


def _check_panels(fit: Fit) -> Iterator[Panel]:
    alike = "that meet at one node" if is_nested(fit) else "in different clusters"
    yield render(
        "Does a tree fit?",
        "A point a pair. An extremal coefficient is 1 for identical extremes and 2 for independent ones. "
        f"A tree gives all pairs {alike} one value, so they stack up. If it fits, they scatter "
        "about the line by chance alone.",
        partial(pairs.extremal_coefficients, fit),
    )
    caption = "χ(u) is about the probability that one of a pair passes its u quantile when the other does. "
    if "family" in fit.settings:
        caption += (
            "The black line is the fit's, averaged over families, and data from it stay in the pointwise 95% "
            "band. Points that fall below the band mean that the fit overstates the rarest joint extremes."
        )
    else:
        caption += (
            "The model's is the same at every level (the line), and data from it stay in the pointwise 95% "
            "band. A curve that falls means that the model overstates the rarest joint extremes."
        )
    if fit.record.series is not None:
        caption += " A curve that is level but low means that the maxima of a block fall in different rows."
    if len(fit.weakening.pairs) > tails.MOST_PAIRS:
        caption += " Shown are the pairs that weaken, and then the most dependent; tmjax.plot.chi draws any."
    yield render("Does dependence last into the tail?", caption, partial(tails.chi, fit))


def _margins_panel(fit: Fit) -> Panel:
    caption = "Each variable against its fitted margin, on the Gumbel scale, with a pointwise 95% band."
    fitted = [name for name, law in zip(fit.variables, fit.margins.laws, strict=True) if law != "rank"]
    worst = None
    if len(fitted) > _MOST_MARGINS:
        worst = fit.margins.table().p_fit[fitted].sort_values().index[:_MOST_MARGINS].tolist()
        caption += f" These are the {_MOST_MARGINS} of {len(fitted)} that fit worst; tmjax.plot.qq draws all."
    return render("The margins", caption, partial(margins.qq, fit, variables=worst))


def _resample_panels(fit: Fit) -> Iterator[Panel]:
    yield render(
        "Traces",
        "The two chains of a resample have one colour, and should overlap and show no drift. Different "
        "resamples have different posteriors.",
        partial(chains.traces, fit, rank=None),
    )
    yield render(
        "Autocorrelations",
        "The sooner they fall to 0, the more each draw tells of its resample.",
        partial(chains.autocorrelations, fit, rank=None),
    )
    yield render(
        "Do the chains of a resample agree?",
        "R-hat sets the difference between the two chains of a resample against the spread of all draws. It "
        "should settle near 1, below the dotted line.",
        partial(chains.gelman_rubin, fit, rank=None),
    )
    if is_nested(fit) and not has_fixed_shape(fit):
        yield render(
            "Do they agree on the groups?",
            "A point for each clade in each resample that has two chains. Short chains scatter about the "
            "diagonal. Chains that are stuck would fill the far corners.",
            partial(chains.clade_agreement, fit),
        )


def _chain_panels(fit: Fit) -> Iterator[Panel]:
    trees = fit.sample.trees
    parameters = len(list(nest(trees.levels[0]).inner_nodes()))
    rank = 1 if np.sum(trees.rank == 0) >= _ENOUGH_VISITS else None
    scope = "Only the draws in tree 1 are used." if rank else "All draws are used, since tree 1 has few."
    caption = "Chains that mix well overlap, and show no drift."
    if is_nested(fit):
        rank, scope = None, "The pairs are those whose α's have the largest Monte Carlo errors."
    if rank and parameters > _MOST_TRACES:
        caption += f" All draws are used; tmjax.plot.traces draws the {parameters} parameters of tree 1."
        yield render("Traces", caption, partial(chains.traces, fit, rank=None))
    else:
        yield render("Traces", f"{caption} {scope}", partial(chains.traces, fit, rank=rank))
    yield render(
        "Autocorrelations",
        f"The sooner they fall to 0, the more each draw tells. {scope}",
        partial(chains.autocorrelations, fit, rank=rank),
    )
    yield render(
        "Do the chains agree?",
        f"The Gelman–Rubin statistic should settle near 1, below the dotted line. {scope}",
        partial(chains.gelman_rubin, fit, rank=rank),
    )
    if is_nested(fit) and not has_fixed_shape(fit):
        yield render(
            "Do the chains agree on the groups?",
            "A point for each clade in each chain. Chains that have converged find each clade about equally "
            "often, so their points stay near the diagonal.",
            partial(chains.clade_agreement, fit),
        )


def sites_panels(fits: Mapping[str, Fit]) -> Iterator[Panel]:
    nested = any(map(is_nested, fits.values()))
    if not nested:
        yield render(
            "The trees of each site",
            "A letter stands for a tree's clusters, separated by bars; a site's other variables stand alone.",
            partial(sites.site_trees, fits),
        )
    elif not all(map(has_fixed_shape, fits.values())):
        yield render(
            "The groups of each site",
            "The probability that these variables, and no others, form a group. A dash marks a site that "
            "lacks one of them, or has no other.",
            partial(sites.site_clades, fits),
        )
    lost = [site for site, fit in fits.items() if not fit.record.coordinates]
    caption = "Averaged over trees. Sites are numbered as in the table."
    caption += f" Not shown, for want of coordinates: {joined(lost)}." if lost else ""
    title = "Dependence at the root" if nested else "Dependence between clusters"
    yield render(title, caption, partial(maps.site_map, fits))
    if len(lost) < len(fits):
        for cluster, _ in (common_clades if nested else common_clusters)(fits)[:_MOST_MAPS]:
            yield render(
                f"Dependence of {joined(cluster)}", caption, partial(maps.site_map, fits, variables=cluster)
            )
