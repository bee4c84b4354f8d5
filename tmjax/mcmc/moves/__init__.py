"""The built-in moves for trees of two levels: the paper's, and those that the default sampler adds."""

from tmjax.mcmc.moves.guided_split_merge import guided_split_merge, unscreened_split_merge
from tmjax.mcmc.moves.paper import alpha0_step, cluster_step, split_merge, swap
from tmjax.mcmc.moves.reallocate import reallocate
from tmjax.mcmc.moves.ridge import ridge_step

__all__ = [
    "alpha0_step",
    "cluster_step",
    "guided_split_merge",
    "reallocate",
    "ridge_step",
    "split_merge",
    "swap",
    "unscreened_split_merge",
]
