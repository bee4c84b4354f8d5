"""The sampler: what is needed to write a move, to run a kernel with `sample`, or to loop over its steps."""

from typing import TYPE_CHECKING

from tmjax.base.lazy import lazy_attributes

if TYPE_CHECKING:
    from tmjax.mcmc.deep.edits import gather, graft, pick_node, prune, with_alpha
    from tmjax.mcmc.deep.space import DeepTrees
    from tmjax.mcmc.helpers import (
        choose,
        cluster_sizes,
        columns,
        free_label,
        log_subset_count,
        pick_cluster,
        pick_subset,
        proper_subset,
        replace,
        subset_of_size,
        uniforms,
    )
    from tmjax.mcmc.kernel import Kernel, auto_kernel, deep_kernel, paper_kernel
    from tmjax.mcmc.move import Move
    from tmjax.mcmc.output.draws import Draws
    from tmjax.mcmc.partitions import Partitions
    from tmjax.mcmc.run.outcome import Run, Runs, RunState
    from tmjax.mcmc.sampling import sample
    from tmjax.mcmc.space import Assessment, Space
    from tmjax.mcmc.state import Chain, Context, Info, Proposal, State, Transition
    from tmjax.mcmc.target import Target, make_target
    from tmjax.model.likelihood.engine import Cache, Engine, Evaluation

__all__ = [
    "Assessment",
    "Cache",
    "Chain",
    "Context",
    "DeepTrees",
    "Draws",
    "Engine",
    "Evaluation",
    "Info",
    "Kernel",
    "Move",
    "Partitions",
    "Proposal",
    "Run",
    "RunState",
    "Runs",
    "Space",
    "State",
    "Target",
    "Transition",
    "auto_kernel",
    "choose",
    "cluster_sizes",
    "columns",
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
    "proper_subset",
    "prune",
    "replace",
    "sample",
    "subset_of_size",
    "uniforms",
    "with_alpha",
]

# Loaded on first use, so that reading `presets` and `run.plan` does not import JAX.
__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "deep.edits": ["gather", "graft", "pick_node", "prune", "with_alpha"],
        "deep.space": ["DeepTrees"],
        "helpers": [
            "choose",
            "cluster_sizes",
            "columns",
            "free_label",
            "log_subset_count",
            "pick_cluster",
            "pick_subset",
            "proper_subset",
            "replace",
            "subset_of_size",
            "uniforms",
        ],
        "kernel": ["Kernel", "auto_kernel", "deep_kernel", "paper_kernel"],
        "move": ["Move"],
        "output.draws": ["Draws"],
        "partitions": ["Partitions"],
        "run.outcome": ["Run", "Runs", "RunState"],
        "sampling": ["sample"],
        "space": ["Assessment", "Space"],
        "state": ["Chain", "Context", "Info", "Proposal", "State", "Transition"],
        "target": ["Cache", "Engine", "Evaluation", "Target", "make_target"],
    },
)
