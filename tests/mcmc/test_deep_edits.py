"""The helpers that edit a tree, against what they must do to the α's of the pairs."""

import jax
import numpy as np
import pytest

from tmjax import Tree
from tmjax.mcmc import gather, graft, pick_node, prune, with_alpha
from tmjax.model.deep.prior import draw_trees

SIZE, COUNT = 7, 400
pytestmark = pytest.mark.usefixtures("x64")
TREES = draw_trees(np.random.default_rng(0), COUNT, SIZE, node_weight=1, atom=0.3)
KEYS = jax.random.split(jax.random.key(0), (COUNT, 3))


def on_every_tree(edit):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(edit))(KEYS, TREES))


def between(first, second):
    """The pairs with one variable in each."""
    return (first[:, :, None] & second[:, None]) | (second[:, :, None] & first[:, None])


def is_tree(trees):
    return (trees.heights > 0).all(1)


def pairs_of(trees, valid):
    assert (np.sort(trees.order[valid]) == np.arange(SIZE)).all()
    return Tree(trees.order[valid], trees.heights[valid]).pair_alpha()


def test_a_new_alpha_goes_to_the_pairs_that_meet_at_the_node():
    def edit(keys, tree):
        nodes, new = tree.nodes(), jax.random.uniform(keys[0])
        node, _ = pick_node(keys[1], nodes.inner)
        return with_alpha(tree, node, new), nodes.under(node)[:SIZE], new

    edited, members, new = on_every_tree(edit)
    old, inside = TREES.pair_alpha(), between(members, members)
    meets = inside & (old == np.where(inside, old, 0).max((1, 2), keepdims=True))
    lowest = np.where(inside & ~meets, old, 0).max((1, 2))
    highest = np.where(between(members, ~members), old, 1).min((1, 2))
    valid = (new > lowest) & (new <= highest)
    assert 0.1 < valid.mean() < 0.9
    np.testing.assert_array_equal(is_tree(edited), valid)
    np.testing.assert_array_equal(pairs_of(edited, valid), np.where(meets, new[:, None, None], old)[valid])


def test_gathering_lowers_the_pairs_between_the_chosen_children():
    def edit(keys, tree):
        nodes = tree.nodes()
        node, _ = pick_node(keys[0], nodes.inner)
        children = nodes.children(node)
        chosen = children & jax.random.bernoulli(keys[1], 0.6, children.shape)
        new = nodes.alpha[node] * jax.random.uniform(keys[2], minval=0.6)
        members = (jax.vmap(nodes.under)(np.arange(len(chosen))) & chosen[:, None]).any(0)[:SIZE]
        is_part = (chosen.sum() >= 2) & (chosen.sum() < children.sum())
        return gather(tree, chosen, new), members, nodes.alpha[node], new, is_part

    edited, members, parent_alpha, new, is_part = on_every_tree(edit)
    old, inside = TREES.pair_alpha(), between(members, members)
    meets = inside & (old == parent_alpha[:, None, None])
    valid = is_part & (new > np.where(inside & ~meets, old, 0).max((1, 2)))
    assert valid.sum() > 50
    np.testing.assert_array_equal(is_tree(edited), valid)
    np.testing.assert_array_equal(pairs_of(edited, valid), np.where(meets, new[:, None, None], old)[valid])


def test_a_pruned_subtree_goes_back_to_its_origin():
    def edit(keys, tree):
        pruned = prune(tree, pick_node(keys[0], tree.nodes().below_root)[0])
        return graft(pruned, pruned.origin, pruned.origin_alpha)

    np.testing.assert_array_equal(on_every_tree(edit).pair_alpha(), TREES.pair_alpha())


def test_a_grafted_subtree_meets_the_others_where_its_host_does():
    def edit(keys, tree):
        pruned = prune(tree, pick_node(keys[0], tree.nodes().below_root)[0])
        rest = pruned.nodes
        host, _ = pick_node(keys[1], rest.exists)
        share = jax.numpy.maximum(jax.random.uniform(keys[2], minval=-0.5), 0)
        new = rest.alpha[host] + share * (rest.parent_alpha[host] - rest.alpha[host])
        return graft(pruned, host, new), pruned.members, rest.under(host)[:SIZE], new

    edited, members, of_host, new = on_every_tree(edit)
    old = TREES.pair_alpha()
    valid = new > np.where(between(members, members), old, 0).max((1, 2))
    with_host = np.maximum(old[np.arange(COUNT), of_host.argmax(1)], new[:, None])
    moved = np.where(members[:, :, None], with_host[:, None], with_host[:, :, None])
    assert 0.3 < valid.mean() < 0.95
    np.testing.assert_array_equal(is_tree(edited), valid)
    expected = np.where(between(members, ~members), moved, old)
    np.testing.assert_array_equal(pairs_of(edited, valid), expected[valid])
