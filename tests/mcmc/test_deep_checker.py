"""`check_move` on trees of any depth."""

import jax
import jax.numpy as jnp
import pytest

import tmjax
from tmjax.mcmc import Proposal, deep_kernel, moves
from tmjax.mcmc.deep.add_remove import add_or_remove_node
from tmjax.mcmc.deep.alphas import root_jump, subtree_step
from tmjax.mcmc.deep.regraft import regraft

BUILT_IN = {move.name: move for move in deep_kernel(6).moves}


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize(
    ("variables", "prior"),
    [(2, tmjax.Prior()), (4, tmjax.Prior(0.1)), (8, tmjax.Prior(0.3, node_weight=0.7))],
)
def test_built_in_moves_pass(name, variables, prior):
    verdict = tmjax.check_move(BUILT_IN[name], depth="any", prior=prior, variables=variables, tries=400_000)
    # Two variables have one shape only.
    assert verdict or (variables == 2 and "never changes" in str(verdict)), str(verdict)


def scale_without_jacobian(key, state, context):
    new, log_correction, _ = subtree_step(key, state, context)
    return Proposal(new, jnp.where(log_correction > -jnp.inf, 0, -jnp.inf))


def _nodes_added(before, after):
    return after.nodes().inner.sum() - before.nodes().inner.sum()


def add_with_a_wrong_count(key, state, context):
    new, log_correction, _ = add_or_remove_node(key, state, context)
    return Proposal(new, log_correction + _nodes_added(state, new) * jnp.log(1.5))


def regraft_without_the_choice_of_subtree(key, state, context):
    new, log_correction, _ = regraft(key, state, context)
    movable = state.nodes().below_root.sum()
    return Proposal(new, log_correction + jnp.log((movable + _nodes_added(state, new)) / movable))


def jump_without_a_density(key, state, context):
    new, log_correction, _ = root_jump(key, state, context)
    return Proposal(new, jnp.where(log_correction > -jnp.inf, 0, -jnp.inf))


def repeat_a_column(key, state, context):
    return Proposal(tmjax.Tree(jax.random.choice(key, state.order, state.order.shape), state.heights), 0.0)


@pytest.mark.parametrize(
    ("move", "words"),
    [
        (jump_without_a_density, "The atom at 1"),
        (repeat_a_column, "each column once"),
        pytest.param(scale_without_jacobian, "Within one shape", marks=pytest.mark.slow),
        pytest.param(add_with_a_wrong_count, "the number of nodes drifts", marks=pytest.mark.slow),
        pytest.param(regraft_without_the_choice_of_subtree, "A selection", marks=pytest.mark.slow),
    ],
)
def test_a_fault_is_named(move, words, request):
    tries = 300_000 if request.node.get_closest_marker("slow") else 10_000
    verdict = tmjax.check_move(move, depth="any", tries=tries)
    assert not verdict
    assert words in str(verdict)


@pytest.mark.parametrize(
    ("move", "depth", "words"),
    [
        (regraft, 2, "depth='any'"),
        (moves.swap, "any", "depth=2"),
        (tmjax.Move(regraft, schedule="each_cluster"), "any", "two levels only"),
    ],
)
def test_a_move_for_the_other_depth_is_refused(move, depth, words):
    with pytest.raises(tmjax.InputError, match=words):
        tmjax.check_move(move, depth=depth)
