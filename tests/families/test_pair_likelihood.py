"""The pairwise likelihood against its definition, and its sampler against enumeration."""

from itertools import combinations

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import tmjax
from tests.enumeration import log_evidences, normalised
from tests.support import run, simulate, z_score
from tmjax.mcmc import State, auto_kernel
from tmjax.mcmc.context import log_likelihood_of
from tmjax.mcmc.target import pairwise_target, space_of
from tmjax.model.families.choice import read_families
from tmjax.model.likelihood.pair_scores import pair_scores, scores_at
from tmjax.posterior.families import draw_families

pytestmark = pytest.mark.usefixtures("x64")
U, AUTO = 0.9, read_families("auto")
LEVEL = -1 / np.log(U)
Z = simulate(0, 600, [0, 0, 0, 3, 3, 5], 0.95, [0.6, 1, 1, 0.4, 1, 1])
Z[np.random.default_rng(0).random(Z.shape) < 0.1] = np.nan


def test_the_logistic_score_is_the_censored_likelihood_less_that_of_independence():
    def censored(alpha):
        return tmjax.log_likelihood(Z[:, 2:4], [0, 1], alpha, [1.0, 1.0], thresholds=np.full(2, LEVEL)).sum()

    alpha = np.array([0.05, 0.5, 0.999, 1])
    wanted = [censored(one) - censored(1.0) for one in alpha]
    np.testing.assert_allclose(scores_at(alpha, Z, U, AUTO)[0, 3, 2], wanted, atol=1e-8)


def test_the_gaussian_score_is_that_of_scipys_normal_pair():
    x = stats.norm.ppf(np.exp(-1 / Z[~np.isnan(Z[:, :2]).any(1), :2]))
    rho, level = float(AUTO[1].parameter(np.array(0.6), U)), stats.norm.ppf(U)
    law, count = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]), (x > level).sum(1)
    wanted = np.sum(count == 0) * np.log(law.cdf([level] * 2) / U**2)
    wanted += (stats.norm.logcdf(level, rho * x[count == 1].max(1), np.sqrt(1 - rho**2)) - np.log(U)).sum()
    wanted += (law.logpdf(x[count == 2]) - stats.norm.logpdf(x[count == 2]).sum(1)).sum()
    assert scores_at(np.array([0.6]), Z, U, AUTO)[1, 0, 1, 0] == pytest.approx(wanted, abs=1e-5)


def test_weights_count_as_repeated_rows():
    weights = np.random.default_rng(1).poisson(1, len(Z))
    for pair in zip(
        pair_scores(Z, U, AUTO, weights), pair_scores(np.repeat(Z, weights, 0), U, AUTO), strict=True
    ):
        np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-9)


def by_definition(z, tree):
    """Each group's total under each family, with every pair scored exactly at its own α."""
    forest, size = tree.forest(), z.shape[1]
    groups, totals = forest.clusters * (forest.root_alpha == 1), np.zeros((size, 2))
    for i, j in combinations(range(size), 2):
        totals[groups[i]] += scores_at(forest.meeting_alpha([i, j])[None], z[:, [i, j]], U, AUTO)[:, 0, 1, 0]
    return totals / np.sqrt(size - 1)


def target_of(z, depth, incremental):
    scores = pair_scores(z, U, AUTO)
    return pairwise_target(scores, tmjax.Prior(), space_of(depth), incremental=incremental, dtype=np.float64)


@pytest.mark.parametrize("size", [2, 5, 6])
@pytest.mark.parametrize("depth", [2, "any"])
def test_both_engines_give_the_definition_and_its_gradient(depth, size, engine):
    z, random = Z[:, :size], np.random.default_rng(size)
    target = target_of(z, depth, engine == "serial")
    value = jax.jit(jax.value_and_grad(lambda state: log_likelihood_of(target, state), allow_int=True))
    states = target.space.prior_sampler(tmjax.Prior(), size)(random, 25)
    for number in range(25):
        # An α near 0 would make a score so large that it hides the others.
        state = jax.tree.map(lambda x, n=number: x[n] ** 0.4 if x.dtype == float else x[n], states)
        totals = by_definition(z, state)
        found, slope = value(state)
        # A cubic spline errs by h⁴/384 times the fourth derivative. The knots are h = 0.31 apart in logit α.
        # A score grows at most as exp(-2 logit α), from terms about as large as the exceedances are many.
        allowed = 0.31**4 / 384 * 16 * (np.abs(totals).max(1).sum() + (z > LEVEL).sum() / np.sqrt(size - 1))
        assert float(found) == pytest.approx((logsumexp(totals, 1) - np.log(2)).sum(), abs=allowed)
        lower = jax.tree.map(lambda x: np.where(x < 1, x - 1e-7, x) if x.dtype == float else x, state)
        change = sum(
            (own * (new - old)).sum()
            for own, new, old in zip(*map(jax.tree.leaves, (slope, lower, state)), strict=True)
            if old.dtype == float
        )
        assert float(value(lower)[0] - found) == pytest.approx(float(change), rel=1e-3, abs=1e-9)


def test_the_sampler_gives_the_exact_posterior(engine):
    target = target_of(Z[:120, 1:5], 2, engine == "serial")
    exact = normalised(log_evidences(lambda state: log_likelihood_of(target, state), 4))
    kernel = auto_kernel(4, lockstep=engine == "batched")
    sample, _ = run(kernel, target, draws=5000, rungs=1, engine=engine)
    likely = {labels: p for labels, p in exact.items() if p > 0.02}
    assert len(likely) > 1
    for labels, probability in likely.items():
        assert abs(z_score((sample.partition == labels).all(-1), probability)) < 4.5


def test_each_group_draws_its_own_family_by_its_scores():
    z, count = Z[:300], 4000
    state = State(np.array([0, 0, 0, 3, 3, 5]), np.array(1.0), np.array([0.6, 0.6, 0.6, 0.4, 0.4, 1]))
    states = jax.tree.map(lambda x: np.broadcast_to(x, (1, count, *x.shape)), state)
    (family,) = draw_families(states, [pair_scores(z, U, AUTO)], space_of(2), seed=0)
    assert (family[:, :3] == family[:, :1]).all() and (family[:, 3] == family[:, 4]).all()
    for first, (logistic, gaussian) in zip((0, 3), by_definition(z, state)[[0, 3]], strict=True):
        assert (
            stats.binomtest(int(family[:, first].sum()), count, 1 / (1 + np.exp(logistic - gaussian))).pvalue
            > 1e-4
        )
    assert 0.02 < family[:, 0].mean() < 0.98 and (family[:, 0] != family[:, 3]).any()
