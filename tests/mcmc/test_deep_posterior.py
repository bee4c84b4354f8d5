"""The sampler over trees of any depth, against distributions that are known exactly."""

import dataclasses
import json
import warnings
from collections import Counter

import jax
import numpy as np
import pytest
from scipy import stats

import tmjax
from tests.support import reference, run, z_score
from tmjax import Prior, Tree
from tmjax.mcmc import DeepTrees, deep_kernel, make_target
from tmjax.mcmc.datasets import sample_datasets
from tmjax.mcmc.run.plan import Plan
from tmjax.model.deep.prior import draw_trees
from tmjax.model.deep.tree import tree_of
from tmjax.model.likelihood.engine import NoLikelihood
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.trees import nest

EXACT = reference("deep_exact_posterior")
LIMIT = 4.8  # of a t statistic on 39 degrees of freedom, among some hundreds
SHAPES_OF_FOUR = {1: 1, 2: 10, 3: 15}
pytestmark = pytest.mark.usefixtures("x64")


def shapes(draws):
    """Each tree's clades, in the order of its rank."""
    return [
        frozenset(tuple(node.members) for node in nest(levels).inner_nodes() if node.depth)
        for levels in draws.trees.levels
    ]


@pytest.mark.parametrize(
    "lockstep", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["own pace", "lockstep"]
)
@pytest.mark.parametrize("prior", [Prior(), Prior(0.2, node_weight=0.5)], ids=["default", "other"])
def test_without_the_likelihood_the_prior_comes_back(prior, lockstep):
    target = make_target(EXACT[0]["z"], prior=prior, depth="any", incremental=True)
    # Using no rows turns the likelihood off, and keeps the program that the other tests compile.
    tiles = target.engine.tiles._replace(used=np.int32(0))
    engine = NoLikelihood() if lockstep else dataclasses.replace(target.engine, tiles=tiles)
    draws, _ = run(deep_kernel(4, lockstep=lockstep), target._replace(engine=engine), rungs=1, draws=10_000)
    total = sum(prior.node_weight**nodes for nodes in SHAPES_OF_FOUR)
    assert len(shapes(draws)) == 26
    for rank, clades in enumerate(shapes(draws)):
        nodes = 1 + len(clades)
        expected = prior.node_weight**nodes / total / SHAPES_OF_FOUR[nodes]
        assert abs(z_score(draws.trees.rank == rank, expected)) < LIMIT
    root = draws.forest.root_alpha
    assert abs(z_score(root == 1, prior.atom)) < LIMIT
    for level in (0.3, 0.6, 0.9):
        # The root is the largest of the nodes' uniform α's.
        below = sum(prior.node_weight**nodes / total * level**nodes for nodes in SHAPES_OF_FOUR)
        assert abs(z_score(root < level, below * (1 - prior.atom))) < LIMIT


@pytest.mark.parametrize("engine", ["serial", pytest.param("batched", marks=pytest.mark.slow)])
@pytest.mark.parametrize("plan", [{}, {"rungs": 3, "draws": 5000}], ids=["default", "tempered"])
@pytest.mark.parametrize("exact", EXACT, ids=["weight 1", "weight ½"])
def test_the_exact_posterior(exact, plan, engine):
    prior = Prior(node_weight=exact["node_weight"])
    target = make_target(exact["z"], prior=prior, depth="any", incremental=engine == "serial")
    draws, outcome = run(deep_kernel(4, lockstep=engine == "batched"), target, engine=engine, **plan)
    assert len(outcome.powers) == plan.get("rungs", 1)
    assert not outcome.totals.invalid.any()

    found = Counter(dict(zip(shapes(draws), draws.trees.probability, strict=True)))
    wanted = {frozenset(map(tuple, tree["clades"])): tree["probability"] for tree in exact["trees"]}
    distance = sum(abs(found[clades] - probability) for clades, probability in wanted.items()) / 2
    print(f"\nTotal variation: {distance:.4f}")
    assert distance < 0.02
    last = draws.forest[:, -1000 * (draws.draws // 1000) :]
    assert abs(z_score(last.root_alpha == 1, exact["p_root_is_1"])) < LIMIT
    for first, second in zip(*np.triu_indices(4, 1), strict=True):
        mean = exact["mean_pair_alpha"][first][second]
        assert abs(z_score(last.meeting_alpha([first, second]), mean)) < LIMIT


@pytest.mark.slow
def test_a_fixed_tree_gives_the_posterior_of_its_parameters(engine):
    """Against quadrature. Below a root at 1, two α's in order have the density 2; and three have 6."""
    z, shape = np.array(EXACT[0]["z"]), Tree.from_nested((0.9, [(0.6, [(0.3, [0, 2]), 3]), 1]))
    nodes, weights = np.polynomial.legendre.leggauss(40)
    nodes, weights = (nodes + 1) / 2, weights / 2
    root, middle, low = (x.ravel() for x in np.meshgrid(np.append(nodes, 1), nodes, nodes, indexing="ij"))
    prior = np.einsum("i,j,k->ijk", np.append(3 * nodes**2 * weights, 1), 2 * nodes * weights, weights)
    heights = np.stack([root * middle * low, root * middle, root], 1)
    values = jax.lax.map(lambda own: tmjax.log_likelihood(z, Tree(shape.order, own)).sum(), heights)
    posterior = np.exp(values - values.max()) * prior.ravel()

    target = make_target(z, depth="any", incremental=engine == "serial")
    kernel = deep_kernel(4, fixed_tree=True, lockstep=engine == "batched")
    draws, _ = run(kernel, target, shape, engine=engine, draws=10_000)
    assert shapes(draws) == [{(0, 2), (0, 2, 3)}]
    drawn = tree_of(draws.forest).heights
    for place, mean in enumerate(np.average(heights, axis=0, weights=posterior)):
        assert abs(z_score(drawn[..., place], mean)) < LIMIT


def statistics(trees, log_likelihood):
    pairs = trees.pair_alpha()
    nodes = 1 + (np.diff(np.sort(trees.heights), axis=-1) > 0).sum(-1)
    closer = pairs[..., 0, 1] < pairs[..., 0, 2]
    of_alphas = trees.heights.max(-1), trees.heights.min(-1), pairs[..., 3, 4], pairs.mean((-1, -2))
    return np.stack([nodes, trees.forest().cluster_count, closer, *of_alphas, log_likelihood], -1)


def calibration_p_value(count, plan, prior):
    """As in test_calibration.py, with six variables and the truth drawn from the default prior."""
    random = np.random.default_rng(0)
    trees = draw_trees(random, count, 6, node_weight=1, atom=0.5)

    def simulate(key, tree):
        z = tmjax.NestedLogistic.from_tree(tree).sample(key, (30,))
        return z, tmjax.log_likelihood(z, tree).sum()

    z, values = jax.jit(jax.vmap(simulate))(jax.random.split(jax.random.key(0), count), trees)
    runs = sample_datasets(list(map(Dataset, np.array(z))), plan, prior, DeepTrees())
    ranks = []
    for position, truth in enumerate(statistics(trees, values)):
        draws = runs[position].sample
        drawn = statistics(draws.states, draws.log_likelihood)[0]
        tied = np.isclose(drawn, truth, rtol=1e-10, atol=0)
        ranks.append(((drawn < truth) & ~tied).sum(0) + random.integers(tied.sum(0) + 1))
    bins = np.transpose(ranks) * 10 // (plan.draws + 1)
    smallest = min(stats.chisquare(np.bincount(column, minlength=10)).pvalue for column in bins)
    print(f"\nSmallest p-value: {smallest:.2g}")
    return smallest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "rungs", "count"), [("serial", 1, 400), ("batched", 1, 100), ("serial", 3, 100)]
)
def test_simulation_based_calibration(engine, rungs, count):
    plan = Plan(chains=1, warmup=100, draws=19, thin=20, rungs=rungs, engine=engine)
    assert calibration_p_value(count, plan, Prior()) > 0.001


@pytest.mark.slow
def test_calibration_fails_with_the_wrong_prior():
    plan = Plan(chains=1, warmup=100, draws=19, thin=20, rungs=1, engine="serial")
    assert calibration_p_value(200, plan, Prior(node_weight=0.4)) < 0.001


@pytest.mark.slow
def test_the_default_sampler_finds_the_danube_reference(real_data):
    wanted = json.loads((real_data / "extremes" / "danube_clades.json").read_text())
    with warnings.catch_warnings(action="ignore"):
        fit = tmjax.fit(np.array(wanted["z"]), margins="frechet", depth="any")
    assert fit.converged
    members = (tuple(np.flatnonzero(clade)) for clade in fit.sample.clades.members)
    difference = Counter(dict(zip(members, fit.sample.clade_probability, strict=True)))
    difference.subtract({tuple(clade["members"]): clade["probability"] for clade in wanted["clades"]})
    assert max(map(abs, difference.values())) < 0.1
    assert np.abs(fit.sample.pair_alpha - wanted["mean_pair_alpha"]).max() < 0.015
