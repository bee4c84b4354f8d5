"""Which fits are reported by their consensus tree, and which by their most probable trees."""

from tmjax.results.fit import Fit
from tmjax.results.result import Result

# Trees of any depth are shown one by one only if the first has this probability.
_PROBABLE_TREE = 0.1


def nests(fit: Result) -> bool:
    """Whether its trees may have any depth. Two variables have the same one tree at either depth."""
    return fit.depth != 2 and len(fit.variables) > 2


def has_fixed_shape(fit: Result) -> bool:
    """Then clades have no probabilities. A fixed partition has them, since a cluster's α_k may be 1."""
    return nests(fit) and fit.settings["tree"] is not None


def has_trees_to_rank(fit: Fit) -> bool:
    return not nests(fit) or (not has_fixed_shape(fit) and fit.sample.trees.probability[0] >= _PROBABLE_TREE)
