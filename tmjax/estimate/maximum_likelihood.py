"""Maximum likelihood for the nested logistic model under a given tree."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tmjax.base.labels import column_labels
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.estimate.deep_surface import DeepSurface
from tmjax.estimate.frechet_data import SMALLEST_ALPHA, FrechetData, likelihood_drop
from tmjax.estimate.optimise import polish
from tmjax.estimate.two_level_surface import TwoLevelSurface
from tmjax.model.deep.tree import Tree, tree_from_nodes
from tmjax.model.deep.tree_option import read_shape
from tmjax.model.trees import Node

ON_BOUNDARY = 1 - 1e-7


@dataclass(frozen=True, eq=False)
class MaximumLikelihood:
    """The result of `maximum_likelihood`. `NestedLogistic.from_tree(tree)` is the fitted model.

    Attributes:
        table: a row for the α of each inner node, which in two levels is α0 or a cluster's α0·α_k. It has
            the `estimate`, its standard error `se`, the profile likelihood interval `lower` to `upper`, and
            `boundary`: whether the α equals its parent's, or the root's is 1. There `se` is NaN and the
            interval holds. What the data cannot identify is NaN.
        log_likelihood: at the estimates.
        converged: whether they are a maximum. If not, there are no errors or intervals.
        clusters: the variables under each inner node, in the order of the table's rows after the first.
        labels, alpha0, alpha: the arguments of the fitted `NestedLogistic`. A tree of more than two levels
            has only `alpha0`, the root's α, and None for the others.
        tree: the fitted `Tree`. A node on the boundary, or not identified, is merged into its parent.
    """

    table: pd.DataFrame
    log_likelihood: float
    converged: bool
    clusters: list[list[Hashable]]
    labels: Int[np.ndarray, " D"] | None
    alpha0: float
    alpha: Float[np.ndarray, " K"] | None
    tree: Tree

    def __repr__(self) -> str:
        state = "" if self.converged else " (not converged)"
        return f"{self.table}\nlog-likelihood {self.log_likelihood:.3f}{state}"


def maximum_likelihood(
    z: Any,
    tree: Any,
    *,
    times: Any = None,
    thresholds: Any = None,
    block_size: Any = None,
    level: float = 0.95,
) -> MaximumLikelihood:
    """Fit the α of each inner node of a tree, with its shape and the margins taken as known.

    Args:
        z: a DataFrame or (N, D) array on the unit Fréchet scale, NaN where missing.
        tree: in any form that `fit` takes. For two levels: clusters of names or columns, such as
            [["CO", "NO"], ["O3"]] or "CO, NO | O3", where a variable not listed stands alone; or an integer
            label for each column. One cluster of everything is the logistic model. For any depth: nested
            lists such as [[["CO", "NO"], "NO2"], "O3"], pairs of an α and children, a `Tree`, or Newick as
            text or in a file. Only the shape is used.
        times: occurrence times, for the Stephenson–Tawn likelihood.
        thresholds: on the unit Fréchet scale, for the censored likelihood.
        block_size: with `times`, the rows behind each maximum, to correct Stephenson–Tawn.
        level: of the intervals.

    Returns:
        The estimates, with standard errors and profile likelihood intervals in `table`.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> found = tmjax.maximum_likelihood(z, [[0, 1], [2, 3, 4]])
        >>> found.converged, list(found.table.index)
        (True, ['alpha0', 'alpha0*alpha[0, 1]', 'alpha0*alpha[2, 3, 4]'])
        >>> found.tree.clades()
        [[0, 1], [2, 3, 4]]
    """
    data, drop = FrechetData.read(z, times, thresholds, block_size), likelihood_drop(level)
    labelled = column_labels(z) is not None
    shape = read_shape(tree, data.names, labelled=labelled)
    data.warn_unless_frechet()
    labels = _cluster_labels(shape) if shape.level_count <= 2 else None
    surface = DeepSurface(data, shape) if labels is None else TwoLevelSurface(data, labels)
    clusters = [node.members for node in shape.named(data.names).below()]
    symbol = "alpha" if labels is None else "alpha0*alpha"
    names = ["alpha0", *(f"{symbol}[{', '.join(map(str, cluster))}]" for cluster in clusters)]
    free = surface.free
    if not free.any():
        raise InputError("No row of z has two variables, so it says nothing of their dependence.")
    if unknown := [name for name, is_free in zip(names, free, strict=False) if not is_free]:
        message = (
            f"No row has a pair of variables that bears on {'; '.join(unknown)}, so the estimate is NaN."
        )
        Caution("little_overlap", message).warn(stacklevel=2)

    minima = polish(surface.evaluate, surface.near_minimum()[None], free[None])
    position, hessian, log_likelihood = minima.position[0], minima.hessian[0], -float(minima.value[0])
    ratios = surface.ratios(position)
    boundary = free & (ratios > ON_BOUNDARY)
    ratios[boundary] = 1
    estimates = surface.alphas(ratios)
    converged = bool(minima.converged[0] and estimates.min() > SMALLEST_ALPHA)
    table = pd.DataFrame(np.nan, pd.Index(names, name="parameter"), ["estimate", "se", "lower", "upper"])
    table["estimate"] = np.where(free, estimates, np.nan)[: len(names)]
    table["boundary"] = boundary[: len(names)]
    if converged:
        # The delta method, with the parameters on the boundary held there.
        inner = free & ~boundary
        jacobian = surface.jacobian(position * inner)[:, inner]
        errors = np.sqrt(np.diag(jacobian @ np.linalg.solve(hessian[np.ix_(inner, inner)], jacobian.T)))
        table["se"] = np.where(inner, errors, np.nan)[: len(names)]
        table.loc[:, ["lower", "upper"]] = 0.0, 1.0
        for row in map(int, np.flatnonzero(free)):
            reach = 1.1 * np.sqrt(2 * drop) * (errors[row] if inner[row] else surface.unit)
            table.iloc[row, 2:4] = [
                surface.interval_end(row, estimates, step, log_likelihood, drop) for step in (-reach, reach)
            ]
    else:
        Caution(
            "not_converged",
            "Maximum likelihood did not converge, so the estimates are only where it stopped. If one is "
            "near 0, its variables are copies of one another or share no exceedance: drop one of them.",
        ).warn(stacklevel=2)
    alpha = None if labels is None else ratios[1 : labels.max() + 2]
    fitted = tree_from_nodes(shape.with_alphas(estimates))
    fitted = replace(fitted, names=tuple(map(str, data.names)) if labelled else None)
    return MaximumLikelihood(
        table, log_likelihood, converged, clusters, labels, float(ratios[0]), alpha, fitted
    )


def _cluster_labels(shape: Node) -> Int[np.ndarray, " D"]:
    """Number the root's children, with the clusters before the variables that stand alone."""
    labels = np.empty(len(shape.members), int)
    for label, child in enumerate(sorted(shape.children, key=lambda child: not child.children)):
        labels[child.members] = label
    return labels
