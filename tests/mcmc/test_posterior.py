"""The samplers against distributions that are known exactly."""

import math
from itertools import product

import jax
import numpy as np
import pytest

from tests.enumeration import all_partitions
from tests.support import reference, run, total_variation, z_score
from tmjax import Prior, log_likelihood
from tmjax.mcmc import auto_kernel, make_target, paper_kernel
from tmjax.mcmc.run.choice import kernel_for
from tmjax.mcmc.run.plan import Plan

KERNELS = {"paper": paper_kernel(), "auto": auto_kernel(5), "lockstep": auto_kernel(5, lockstep=True)}
EXACT = reference("exact_posterior")
LIMIT = 4.8  # of a t statistic on 39 degrees of freedom, among some hundreds
pytestmark = pytest.mark.usefixtures("x64")


def prior_probabilities(prior):
    def weight(labels):
        sizes = [size for size in np.bincount(labels) if size]
        tables = (
            [prior.concentration * math.factorial(size - 1) for size in sizes] if prior.concentration else []
        )
        return math.prod(tables) * (len(sizes) <= (prior.max_clusters or 5))

    weights = np.array([weight(labels) for labels in all_partitions(5)], float)
    return weights / weights.sum()


@pytest.mark.parametrize("sampler", KERNELS)
@pytest.mark.parametrize(
    "prior", [Prior(), Prior(0.2, concentration=0.7, max_clusters=3)], ids=["paper", "other"]
)
def test_without_the_likelihood_the_prior_comes_back(sampler, prior):
    target = make_target(EXACT[1]["z"], likelihood=False, prior=prior)
    draws, _ = run(
        KERNELS[sampler],
        target,
        sampler=sampler.replace("lockstep", "auto"),
        rungs=1,
        warmup=500,
        draws=15_000,
    )
    for labels, probability in zip(all_partitions(5), prior_probabilities(prior), strict=True):
        visits = (draws.partition == labels).all(-1)
        assert abs(z_score(visits, probability)) < LIMIT if probability else not visits.any()
    for alpha in (draws.sampler_alpha0, *np.moveaxis(draws.alpha, -1, 0)):
        assert abs(z_score(alpha == 1, prior.atom)) < LIMIT
        for level in (0.1, 0.5, 0.9):
            assert abs(z_score(alpha < level, level * (1 - prior.atom))) < LIMIT


PLANS = {
    "paper": {"sampler": "paper", "draws": 40_000},
    "auto": {"sampler": "auto"},
    "tempered": {"sampler": "auto", "rungs": 3, "draws": 4000},
}


def exact_cases():
    for name, exact, engine in product(PLANS, EXACT, ["serial", "batched"]):
        case = f"{name}-D{len(exact['z'][0])}-{engine}"
        # The batched engine is slow on a CPU, and other tests hold its chains to those of the serial one.
        quick = engine == "serial" or case == "auto-D5-batched"
        yield pytest.param(exact, PLANS[name], engine, id=case, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("exact", "plan", "engine"), list(exact_cases()))
def test_the_exact_posterior(exact, plan, engine):
    kernel = kernel_for(Plan(**plan), 5, engine)
    draws, outcome = run(
        kernel, make_target(exact["z"], incremental=engine == "serial"), engine=engine, **plan
    )
    assert len(outcome.powers) == plan.get("rungs", 1)
    assert not outcome.totals.invalid.any()
    assert total_variation(draws.partitions, exact["partitions"]) < 0.02
    assert total_variation(draws.trees, exact["trees"]) < 0.02
    assert (
        abs(z_score(draws.sampler_alpha0[:, -1000 * (draws.draws // 1000) :] == 1, exact["p_alpha0_is_1"]))
        < LIMIT
    )


def test_a_fixed_tree_gives_the_posterior_of_its_parameters():
    """Against quadrature on the sum of a density and a mass at 1."""
    z, labels = np.array(EXACT[0]["z"]), np.array([0, 0, 2, 3])
    nodes, weights = np.polynomial.legendre.leggauss(60)
    nodes, weights = np.append((nodes + 1) / 2, 1), np.append(weights / 2, 1)
    alpha0, alpha = (x.ravel() for x in np.meshgrid(nodes, nodes))
    values = jax.vmap(lambda a, b: log_likelihood(z, labels, a, b * np.ones(4)).sum())(alpha0, alpha)
    posterior = np.exp(values - values.max()) * np.outer(weights, weights).ravel()
    kernel = paper_kernel(fixed_tree=True)
    draws, _ = run(kernel, make_target(z, incremental=True), labels, sampler="paper", draws=10_000)
    assert (draws.partition == labels).all()
    assert abs(z_score(draws.alpha0, np.average(alpha0, weights=posterior))) < LIMIT
    assert abs(z_score(draws.within[..., 0], np.average(alpha0 * alpha, weights=posterior))) < LIMIT
