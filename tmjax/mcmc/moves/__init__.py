"""The built-in moves, a file each."""

from tmjax.mcmc.moves.guided_split_merge import guided_split_merge, unscreened_split_merge
from tmjax.mcmc.moves.parameter import alpha0_step, cluster_step
from tmjax.mcmc.moves.reallocate import reallocate
from tmjax.mcmc.moves.ridge import ridge_step
from tmjax.mcmc.moves.split_merge import split_merge
from tmjax.mcmc.moves.swap import swap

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
