"""Draws as labelled tables of trees, α's, clades and pairs.

Several functions take `shifted`, which is the sample's forest under uncertain margins (see
`margin_error.py`), or None to hold the margins fixed.
"""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Integer, Shaped

from tmjax.base.validation import interval_ends, whole_number
from tmjax.errors import InputError
from tmjax.mcmc.output.bagged import BaggedSample
from tmjax.mcmc.output.diagnostics import parameter_series
from tmjax.mcmc.output.draws import Sample
from tmjax.model.clades import pair_alphas
from tmjax.model.partitions import clusters_from_labels
from tmjax.model.trees import Forest
from tmjax.posterior.intervals import interval_over_structures
from tmjax.posterior.within_tree import tree_parameters, within_tree_r_hat

# Pairs grow as D², so their quantiles take at most this many draws, evenly spaced.
_DRAWS_FOR_PAIRS = 4000


def describe(levels: Integer[np.ndarray, "levels D"], names: Sequence[str]) -> str:
    """Write a tree or partition as "A, B | C". A node within a cluster is in brackets: "(A, B), C | D"."""

    def spell(members: list[int], depth: int) -> str:
        if depth == len(levels):
            return ", ".join(names[member] for member in members)
        groups = clusters_from_labels(levels[depth, members], members)
        return ", ".join(
            f"({spell(group, depth + 1)})" if len(group) > 1 else names[group[0]] for group in groups
        )

    return " | ".join(spell(cluster, 1) for cluster in clusters_from_labels(levels[0], range(len(names))))


def check_top(top: int | None) -> None:
    if top is not None:
        whole_number(top, "top=, unless it is None for all,")


def ranking_table(
    kind: str,
    names: Sequence[str],
    top: int | None,
    shapes: Sequence[np.ndarray] | np.ndarray,
    **columns: np.ndarray,
) -> pd.DataFrame:
    """Tabulate the first `top` trees or partitions, given as `Forest.labels`, beside the `columns`."""
    check_top(top)
    shapes = shapes[:top]
    table = {
        kind: [describe(levels, names) for levels in shapes],
        **{name: values[:top] for name, values in columns.items()},
        "clusters": [clusters_from_labels(levels[0], names) for levels in shapes],
    }
    return pd.DataFrame(table, pd.RangeIndex(1, len(shapes) + 1, name="rank"))


def matrix_table(values: Float[np.ndarray, "D D"], names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(values, pd.Index(names, name="variable"), list(names))


def summary_table(sample: Sample, shifted: Forest | None, names: Sequence[str], level: float) -> pd.DataFrame:
    """Tabulate the α of the root and the α above each variable, averaged over trees."""
    forest = sample.forest
    in_cluster = forest.parent_alpha < forest.root_alpha[..., None]
    # A draw's structure is whether the α is 1, and whether there is a cluster: any cluster for the root's α,
    # and the variable's own for the α above a variable.
    clustered = [in_cluster.any(axis=-1), *np.moveaxis(in_cluster, -1, 0)]
    others = {} if shifted is None else dict(parameter_series(shifted, names, sample.any_depth))
    rows = {}
    series = parameter_series(forest, names, sample.any_depth)
    for (name, values), has_cluster in zip(series, clustered, strict=True):
        rows[name] = estimate(values, others.get(name), 2 * (values == 1) + has_cluster, level)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def parameter_table(
    sample: Sample, shifted: Forest | None, names: Sequence[str], top: int | None, level: float
) -> pd.DataFrame:
    """Tabulate the α of each node within each of the `top` trees."""
    check_top(top)
    rows, below_root = [], "α" if sample.any_depth else "α0·α_k"
    for rank in range(len(sample.trees.labels[:top])):
        visits = sample.draws_in_tree(rank)
        for parameter in tree_parameters(sample, rank):
            r_hat, note = within_tree_r_hat(parameter.chains)
            if r_hat is not None and isinstance(sample, BaggedSample):
                r_hat, note = None, "the chains are of different resamples"
            values = np.concatenate(parameter.chains)
            others = None if shifted is None else shifted.ravel().node_alpha(parameter.node)[visits]
            rows.append(
                {"rank": rank + 1, "parameter": below_root if parameter.cluster else "α0"}
                | {"cluster": [names[i] for i in parameter.cluster]}
                | estimate(values, others, values == 1, level)
                | {"gelman_rubin": r_hat, "note": note}
            )
    return pd.DataFrame(rows).astype({"gelman_rubin": "Float64"})


def estimate(
    values: Float[np.ndarray, "*draws"],
    shifted: Float[np.ndarray, "*draws"] | None,
    structure: Shaped[np.ndarray, "*draws"],
    level: float,
) -> dict[str, float]:
    """Summarise the draws of one α. The `shifted` draws can widen its spread, but never move its centre."""
    ends = interval_ends(level)
    (lower, upper, median), sd = np.quantile(values, [*ends, 0.5]), values.std()
    if shifted is not None:
        wider = interval_over_structures(shifted.ravel(), structure.ravel(), ends)
        lower, upper, sd = min(lower, wider[0]), max(upper, wider[1]), max(sd, shifted.std())
    figures = {"median": median, "lower": lower, "upper": upper}
    figures |= {"mean": values.mean(), "sd": sd, "p_at_1": np.mean(values == 1)}
    return {name: float(x) for name, x in figures.items()}


def check_least(least: float) -> None:
    if not (isinstance(least, Real) and 0 <= least <= 1):
        raise InputError(f"least= is a probability from 0 to 1, not {least!r}.")


def clade_rows(
    members: Bool[np.ndarray, "clades D"], names: Sequence[str], **columns: object
) -> pd.DataFrame:
    listed = [[names[column] for column in np.flatnonzero(clade).tolist()] for clade in members]
    table = {
        "clade": pd.array([", ".join(clade) for clade in listed], object),
        "size": members.sum(1),
        **columns,
        "members": pd.array(listed, object),
    }
    return pd.DataFrame(table, pd.RangeIndex(1, len(members) + 1, name="rank"))


def clade_table(
    sample: Sample, shifted: Forest | None, names: Sequence[str], least: float, level: float
) -> pd.DataFrame:
    """Tabulate the clades with a probability of `least` or more, each with its α."""
    check_least(least)
    interval_ends(level)
    visits, probability = sample.clades, sample.clade_probability
    count = np.count_nonzero(probability >= least)
    by_clade = np.split(np.argsort(visits.clade, kind="stable"), np.cumsum(np.bincount(visits.clade)))[:count]
    values = visits.alpha(sample.forest.ravel())
    others = None if shifted is None else visits.alpha(shifted.ravel())
    rows = [
        estimate(values[own], None if others is None else others[own], np.zeros(len(own)), level)
        for own in by_clade
    ]
    return clade_rows(
        visits.members[:count],
        names,
        probability=probability[:count],
        mc_error=sample.clade_error[:count],
        **{name: np.array([row[name] for row in rows]) for name in ("median", "lower", "upper")},
    )


def pair_rows(names: Sequence[str], **matrices: Float[np.ndarray, "D D"]) -> pd.DataFrame:
    first, second = np.triu_indices(len(names), 1)
    # Codes in the order of the columns keep the index sorted, which makes looking up a pair quick.
    index = pd.MultiIndex([list(names), list(names)], [first, second], names=["first", "second"])
    return pd.DataFrame({name: matrix[first, second] for name, matrix in matrices.items()}, index)


def pair_table(sample: Sample, shifted: Forest | None, names: Sequence[str], level: float) -> pd.DataFrame:
    """Tabulate the α of each pair. As in `estimate`, the margins' uncertainty only widens an interval."""
    ends, total = interval_ends(level), sample.chains * sample.draws
    kept = np.unique(np.linspace(0, total - 1, _DRAWS_FOR_PAIRS).astype(int))
    lower, upper, median = np.zeros((3, sample.size, sample.size))
    forest = sample.forest.ravel()[kept]
    others = None if shifted is None else pair_alphas(shifted.ravel()[kept])
    for column, values in enumerate(pair_alphas(forest)):
        place = column, slice(column + 1, None)
        lower[place], upper[place], median[place] = np.quantile(values, [*ends, 0.5], axis=0)
        if others is not None:
            structure = 2 * (values == 1) + (values < forest.root_alpha[:, None])
            for later, (own, kinds) in enumerate(zip(next(others).T, structure.T, strict=True), column + 1):
                wider = interval_over_structures(own, kinds, ends)
                lower[column, later] = min(lower[column, later], wider[0])
                upper[column, later] = max(upper[column, later], wider[1])
    return pair_rows(names, mean=sample.pair_alpha, median=median, lower=lower, upper=upper)
