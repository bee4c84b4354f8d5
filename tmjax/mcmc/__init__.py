"""The sampler: what is needed to write a move, or to run the kernel in a loop of one's own."""

from typing import TYPE_CHECKING

from tmjax.base.lazy import lazy_attributes

if TYPE_CHECKING:
    from tmjax.mcmc.deep.edits import gather, graft, pick_node, prune, with_alpha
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
    from tmjax.mcmc.samplers import auto_kernel, deep_kernel, paper_kernel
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
    "deep_kernel",
    "free_label",
    "gather",
    "graft",
    "log_subset_count",
    "make_target",
    "paper_kernel",
    "pick_cluster",
    "pick_node",
    "pick_subset",
    "prune",
    "replace",
    "with_alpha",
]

# Loaded on first use, so that reading `presets` and `run.plan` does not import JAX.
__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "deep.edits": ["gather", "graft", "pick_node", "prune", "with_alpha"],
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
        "samplers": ["auto_kernel", "deep_kernel", "paper_kernel"],
        "state": ["Context", "Proposal", "State"],
        "target": ["make_target"],
    },
)
