"""The draws of one tree's α's, and the paper's Gelman–Rubin statistic of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import gelman_rubin

from tmjax.mcmc.output.diagnostics import AT_ONE, FEWEST_DRAWS, SETTLED, STUCK
from tmjax.mcmc.output.draws import Sample
from tmjax.mcmc.output.superchains import MANY_CHAINS
from tmjax.model.trees import Node, nest

# With fewer draws in a tree, none need fall outside a 95% interval.
FEWEST_VISITS = 40
RARELY_VISITED = "too few draws in this tree for an interval"


class NodeDraws(NamedTuple):
    """The α of one node of a tree, in each chain's draws of that tree."""

    node: Node
    chains: list[Float[np.ndarray, " visits"]]

    @property
    def cluster(self) -> list[int]:
        """The columns that name the node; none for the root."""
        return self.node.members if self.node.depth else []


def tree_parameters(sample: Sample, rank: int) -> list[NodeDraws]:
    """Return the draws of each α in the tree of this rank, counted from 0. The root comes first."""
    visits, forest = sample.draws_in_tree(rank), sample.forest.ravel()
    chain_starts = np.searchsorted(visits, np.arange(1, sample.chains) * sample.draws)
    return [
        NodeDraws(node, np.split(forest.node_alpha(node)[visits], chain_starts))
        for node in nest(sample.trees.levels[rank]).inner_nodes()
    ]


def within_tree_r_hat(chains: Sequence[Float[np.ndarray, " visits"]]) -> tuple[float | None, str]:
    """Return the paper's Gelman–Rubin statistic of the sub-chains in one tree, cut to the shortest.

    The second value is a note, which says why if the statistic is None or infinite.
    """
    visiting = [chain for chain in chains if len(chain) >= FEWEST_DRAWS]
    if sum(map(len, chains)) < FEWEST_VISITS:
        return None, RARELY_VISITED
    if np.mean(np.concatenate(chains) == 1) >= SETTLED:
        return None, AT_ONE
    if len(visiting) < 2:
        return None, "fewer than two chains stay in this tree"
    # Among very many chains the shortest stay is only a few draws, so there the shorter half is left out.
    lengths = sorted(map(len, visiting))
    length = lengths[len(lengths) // 2 if len(lengths) >= MANY_CHAINS else 0]
    values = np.array([chain[:length] for chain in visiting if len(chain) >= length])
    if not np.ptp(values, axis=1).any():
        return (None, AT_ONE) if (values == 1).all() else (np.inf, STUCK)
    return float(gelman_rubin(values)), ""
