"""The built-in sets of moves. All have the same target."""

import dataclasses

from tmjax.mcmc import moves
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.move import Move
from tmjax.mcmc.run.plan import Plan

_ALPHA0 = Move(moves.alpha0_step, schedule="once")
_CLUSTERS = Move(moves.cluster_step, schedule="each_cluster")


def paper_kernel(*, fixed_tree: bool = False) -> Kernel:
    """TM-MCMC: a step for α0 and for each α_k, then one split, merge or swap."""
    share = 0 if fixed_tree else 1 / 3
    return Kernel([_ALPHA0, _CLUSTERS, Move(moves.split_merge, 2 * share), Move(moves.swap, share)])


def auto_kernel(variables: int, *, fixed_tree: bool = False, lockstep: bool = False) -> Kernel:
    """The default moves, with more tries at the tree in an iteration for more variables.

    With `lockstep` the schedule suits the batched engine, where every try costs a likelihood.
    """
    tries = 0 if fixed_tree else max(variables, 4)
    whole_tree = [_ALPHA0, Move(moves.ridge_step, schedule="once")]
    if not lockstep:
        regrouping = Move(moves.reallocate, 0.75 * tries), Move(moves.guided_split_merge, 0.5 * tries)
        return Kernel([*whole_tree, _CLUSTERS, *regrouping])
    clusters = dataclasses.replace(_CLUSTERS, weight=max(2, variables / 3))
    split_merge = Move(moves.unscreened_split_merge, 0.6 * tries, name="guided_split_merge")
    return Kernel([*whole_tree, clusters, Move(moves.reallocate, 0.4 * tries), split_merge], lockstep=True)


def kernel_for(plan: Plan, variables: int, engine: str, fixed_tree: bool = False) -> Kernel:
    """The paper's schedule is the same on either engine, so that it is TM-MCMC as published on both."""
    if plan.sampler == "paper":
        return paper_kernel(fixed_tree=fixed_tree)
    return auto_kernel(variables, fixed_tree=fixed_tree, lockstep=engine == "batched")
