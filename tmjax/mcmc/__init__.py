"""The sampler: what is needed to write a move, or to run the kernel in a loop of one's own."""

from typing import TYPE_CHECKING

from tmjax.base.lazy import lazy_attributes

if TYPE_CHECKING:
    from tmjax.mcmc.helpers import (
        cluster_sizes,
        free_label,
        log_subset_count,
        pick_cluster,
        pick_subset,
        replace,
    )
    from tmjax.mcmc.kernel import Kernel
    from tmjax.mcmc.move import Move
    from tmjax.mcmc.samplers import auto_kernel, paper_kernel
    from tmjax.mcmc.state import Context, Proposal, State
    from tmjax.mcmc.target import make_target

__all__ = [
    "Context",
    "Kernel",
    "Move",
    "Proposal",
    "State",
    "auto_kernel",
    "cluster_sizes",
    "free_label",
    "log_subset_count",
    "make_target",
    "paper_kernel",
    "pick_cluster",
    "pick_subset",
    "replace",
]

# Loaded on first use, so that reading `presets` and `run.plan` does not import JAX.
__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "helpers": [
            "cluster_sizes",
            "free_label",
            "log_subset_count",
            "pick_cluster",
            "pick_subset",
            "replace",
        ],
        "kernel": ["Kernel"],
        "move": ["Move"],
        "samplers": ["auto_kernel", "paper_kernel"],
        "state": ["Context", "Proposal", "State"],
        "target": ["make_target"],
    },
)
