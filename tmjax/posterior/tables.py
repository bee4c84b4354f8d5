"""Draws as labelled tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer, Shaped

from tmjax.base.validation import interval_ends, whole_number
from tmjax.mcmc.output.diagnostics import parameter_series
from tmjax.mcmc.output.draws import Sample
from tmjax.model.partitions import clusters_from_labels
from tmjax.model.trees import Forest
from tmjax.posterior.intervals import interval_over_structures
from tmjax.posterior.within_tree import tree_parameters, within_tree_r_hat


def describe(levels: Integer[np.ndarray, "levels D"], names: Sequence[str]) -> str:
    """A tree or partition as "A, B | C". A node within a cluster is in brackets: "(A, B), C | D"."""

    def spell(members: list[int], depth: int) -> str:
        if depth == len(levels):
            return ", ".join(names[member] for member in members)
        groups = clusters_from_labels(levels[depth, members], members)
        return ", ".join(
            f"({spell(group, depth + 1)})" if len(group) > 1 else names[group[0]] for group in groups
        )

    return " | ".join(spell(cluster, 1) for cluster in clusters_from_labels(levels[0], range(len(names))))


def check_top(top: int | None) -> None:
    """None asks for all."""
    if top is not None:
        whole_number(top, "top=, unless it is None for all,")


def ranking_table(
    kind: str,
    names: Sequence[str],
    top: int | None,
    shapes: Sequence[np.ndarray] | np.ndarray,
    **columns: np.ndarray,
) -> pd.DataFrame:
    """A row for each of the `top` shapes, which are given by their levels, with the values in `columns`."""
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
    """`shifted` is the sample's forest under uncertain margins, or None to hold those fixed."""
    forest = sample.forest
    in_cluster = forest.parent_alpha < forest.root_alpha[..., None]
    # Whether the root is at 1, and whether there is a cluster: for the root any, for a variable its own.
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
    check_top(top)
    rows, below_root = [], "α" if sample.any_depth else "α0·α_k"
    for rank in range(len(sample.trees.labels[:top])):
        visits = sample.draws_in_tree(rank)
        for parameter in tree_parameters(sample, rank):
            r_hat, note = within_tree_r_hat(parameter.chains)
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
    """The centre is always the sampler's own. The margins' uncertainty only ever widens."""
    ends = interval_ends(level)
    (lower, upper, median), sd = np.quantile(values, [*ends, 0.5]), values.std()
    if shifted is not None:
        wider = interval_over_structures(shifted.ravel(), structure.ravel(), ends)
        lower, upper, sd = min(lower, wider[0]), max(upper, wider[1]), max(sd, shifted.std())
    figures = {"median": median, "lower": lower, "upper": upper}
    figures |= {"mean": values.mean(), "sd": sd, "p_at_1": np.mean(values == 1)}
    return {name: float(x) for name, x in figures.items()}
