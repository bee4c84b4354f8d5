"""The built-in sets of moves. All have the same target."""

import dataclasses

from tmjax.mcmc import moves
from tmjax.mcmc.deep.add_remove import add_or_remove_node
from tmjax.mcmc.deep.alphas import node_step, root_jump, subtree_step
from tmjax.mcmc.deep.regraft import regraft
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.move import Move

_ALPHA0 = Move(moves.alpha0_step, schedule="once")
_CLUSTERS = Move(moves.cluster_step, schedule="each_cluster")


def paper_kernel(*, fixed_tree: bool = False) -> Kernel:
    """TM-MCMC: a step for α0 and for each α_k, then one split, merge or swap.

    Args:
        fixed_tree: leave out the moves that change the partition.

    Returns:
        The kernel, for any number of variables.
    """
    share = 0 if fixed_tree else 1 / 3
    return Kernel([_ALPHA0, _CLUSTERS, Move(moves.split_merge, 2 * share), Move(moves.swap, share)])


def auto_kernel(variables: int, *, fixed_tree: bool = False, lockstep: bool = False) -> Kernel:
    """The default moves, which the pairwise dependence guides.

    Args:
        variables: how many there are. An iteration has more tries at the tree for more of them.
        fixed_tree: leave out the moves that change the partition.
        lockstep: use the schedule that suits the batched engine, where every try costs a likelihood.

    Returns:
        The kernel.
    """
    tries = 0 if fixed_tree else max(variables, 4)
    whole_tree = [_ALPHA0, Move(moves.ridge_step, schedule="once")]
    if not lockstep:
        regrouping = Move(moves.reallocate, 0.75 * tries), Move(moves.guided_split_merge, 0.5 * tries)
        return Kernel([*whole_tree, _CLUSTERS, *regrouping])
    clusters = dataclasses.replace(_CLUSTERS, weight=max(2, variables / 3))
    split_merge = Move(moves.unscreened_split_merge, 0.6 * tries, name="guided_split_merge")
    return Kernel([*whole_tree, clusters, Move(moves.reallocate, 0.4 * tries), split_merge], lockstep=True)


def deep_kernel(variables: int, *, fixed_tree: bool = False, lockstep: bool = False) -> Kernel:
    """The default moves for trees of any depth, which go with `make_target(z, depth="any")`.

    Args:
        variables: how many there are. An iteration has about three tries for each.
        fixed_tree: leave out the moves that change the tree's shape.
        lockstep: give all chains the same moves in the same order, which suits the batched engine.

    Returns:
        The kernel.
    """
    tries = max(variables, 4)
    shape_tries = 0 if fixed_tree else tries
    return Kernel(
        [
            Move(root_jump, schedule="once"),
            Move(node_step, 0.7 * tries, step_size=0.5, max_step_size=4),
            Move(subtree_step, 0.1 * tries, step_size=0.5, max_step_size=4),
            Move(add_or_remove_node, 0.4 * shape_tries),
            Move(regraft, 1.8 * shape_tries),
        ],
        lockstep=lockstep,
    )
