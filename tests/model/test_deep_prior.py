"""The prior over trees of any depth, against a list of all trees."""

from collections import Counter
from itertools import permutations
from math import factorial

import jax
import numpy as np
import pytest
from scipy import stats

from tests.oracles import all_shapes
from tmjax.model.deep.prior import draw_trees, log_shape_priors, shape_counts, tree_log_prior
from tmjax.model.deep.tree import Tree, tree_from_nodes
from tmjax.model.deep.tree_option import read_shape

WEIGHT, ATOM = 0.6, 0.3


def shapes(size):
    return [read_shape(lists, range(size)) for lists in all_shapes(list(range(size)))]


def clades(shape):
    return [frozenset(branch.leaves()) for branch in shape.inner_nodes()]


def rankings(shape):
    """Each way to rank the nodes below the root that the shape allows, from the highest α down."""
    below = clades(shape)[1:]
    for ranked in permutations(below):
        if not any(clade < later for k, clade in enumerate(ranked) for later in ranked[k:]):
            yield ranked


def probability_of_nodes(size):
    weights = WEIGHT ** np.arange(size) * (np.arange(size) > 0)
    return weights / weights.sum()


@pytest.mark.parametrize("size", range(2, 7))
def test_shapes_are_counted(size):
    counted = Counter(str(lists).count("[") for lists in all_shapes(list(range(size))))
    assert shape_counts(size) == tuple(counted[nodes] for nodes in range(size))


@pytest.mark.parametrize("size", [4, pytest.param(5, marks=pytest.mark.slow)])
def test_the_density_integrates_to_the_prior_of_the_number_of_nodes_and_of_the_root(size, x64):
    log_shape, log_root = log_shape_priors(size, WEIGHT), np.log([1 - ATOM, ATOM])
    log_prior = jax.jit(lambda tree: tree_log_prior(tree.nodes(), log_shape, log_root))
    rng, mass = np.random.default_rng(0), np.zeros((size, 2))
    for shape in shapes(size):
        nodes = len(clades(shape))
        for ranked in rankings(shape):
            for at_one in (0, 1):
                # The density is flat, and k ranked values fill 1 / k! of the cube.
                alphas = np.sort(rng.random(nodes))[::-1]
                alphas[0] = max(alphas[0], at_one)
                tree = tree_from_nodes(
                    shape.with_alphas([alphas[0], *(alphas[1 + ranked.index(c)] for c in clades(shape)[1:])])
                )
                mass[nodes, at_one] += np.exp(log_prior(tree)) / factorial(nodes - at_one)
    np.testing.assert_allclose(mass / mass.sum(), np.outer(probability_of_nodes(size), [1 - ATOM, ATOM]))


@pytest.mark.parametrize(("size", "count"), [(4, 2000), pytest.param(5, 10_000, marks=pytest.mark.slow)])
def test_draws_follow_the_prior(size, count):
    rng = np.random.default_rng(0)
    expected, of_size = {}, Counter(len(clades(shape)) for shape in shapes(size))
    for shape in shapes(size):
        ranked, nodes = list(rankings(shape)), len(clades(shape))
        expected |= dict.fromkeys(ranked, probability_of_nodes(size)[nodes] / of_size[nodes] / len(ranked))

    found, pooled, at_one = Counter(), [], 0
    trees = draw_trees(rng, count, size, WEIGHT, ATOM)
    for tree in map(Tree, trees.order, trees.heights):
        branches = sorted(read_shape(tree, range(size)).inner_nodes(), key=lambda branch: -branch.alpha)
        found[tuple(frozenset(branch.leaves()) for branch in branches[1:])] += 1
        at_one += branches[0].alpha == 1
        pooled += [branch.alpha for branch in branches if branch.alpha < 1]
    assert (
        stats.chisquare([found[key] for key in expected], count * np.array([*expected.values()])).pvalue
        > 1e-3
    )
    assert stats.binomtest(at_one, count, ATOM).pvalue > 1e-3
    by_nodes = np.bincount([len(key) for key in found.elements()])
    assert stats.chisquare(by_nodes, count * probability_of_nodes(size)[1:]).pvalue > 1e-3
    # Whatever their ranking, the α's below 1 are a sorted uniform sample.
    assert stats.kstest(pooled, "uniform").pvalue > 1e-3
