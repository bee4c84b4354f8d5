"""Draws as labelled tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from tmjax.base.validation import interval_ends, whole_number
from tmjax.model.partitions import clusters_from_labels
from tmjax.posterior.diagnostics import tree_parameters, within_tree_r_hat
from tmjax.posterior.draws import Sample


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


def estimate(values: Float[np.ndarray, "*draws"], level: float) -> dict[str, float]:
    lower, upper, median = np.quantile(values, [*interval_ends(level), 0.5])
    moments = {"mean": values.mean(), "sd": values.std(), "p_at_1": np.mean(values == 1)}
    return {
        name: float(x) for name, x in ({"median": median, "lower": lower, "upper": upper} | moments).items()
    }


def parameter_table(sample: Sample, names: Sequence[str], top: int | None, level: float) -> pd.DataFrame:
    check_top(top)
    rows = []
    for rank in range(len(sample.trees.labels[:top])):
        for parameter in tree_parameters(sample, rank):
            r_hat, note = within_tree_r_hat(parameter.chains)
            rows.append(
                {"rank": rank + 1, "parameter": "α0·α_k" if parameter.cluster else "α0"}
                | {"cluster": [names[i] for i in parameter.cluster]}
                | estimate(np.concatenate(parameter.chains), level)
                | {"gelman_rubin": r_hat, "note": note}
            )
    return pd.DataFrame(rows).astype({"gelman_rubin": "Float64"})
