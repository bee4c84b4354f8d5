"""Figures of a fit. Each function draws on `ax` and returns it.

`ax` may be Matplotlib axes (as many as it needs for `traces`, `qq` and `chi`), or an empty `Figure`, which
is given a fitting size, or None for a new pyplot figure.

Examples:
    >>> import jax, tmjax
    >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
    >>> fit = tmjax.fit(z, margins="frechet", draws=1000)
    >>> from matplotlib.figure import Figure
    >>> ax = tmjax.plot.trees(fit, Figure(), top=2)
    >>> ax.figure.savefig("trees.pdf")
"""

from tmjax.report.figures.chains import autocorrelations, clade_agreement, gelman_rubin, traces
from tmjax.report.figures.dendrogram import dendrogram, pair_alpha
from tmjax.report.figures.isolines import isolines
from tmjax.report.figures.maps import site_map, variable_map
from tmjax.report.figures.margins import qq, return_levels
from tmjax.report.figures.pairs import bivariate_fits, extremal_coefficients
from tmjax.report.figures.sites import site_clades, site_trees
from tmjax.report.figures.structure import coclustering, trees
from tmjax.report.figures.tails import chi

__all__ = [
    "autocorrelations",
    "bivariate_fits",
    "chi",
    "clade_agreement",
    "coclustering",
    "dendrogram",
    "extremal_coefficients",
    "gelman_rubin",
    "isolines",
    "pair_alpha",
    "qq",
    "return_levels",
    "site_clades",
    "site_map",
    "site_trees",
    "traces",
    "trees",
    "variable_map",
]
