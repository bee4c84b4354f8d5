"""Each recipe of docs/tasks/extending.md, against enumeration, quadrature or SciPy."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import tmjax
from tests.enumeration import log_evidences, normalised
from tests.mcmc.test_deep_posterior import shapes
from tests.recipes import blocks_of, recipe
from tests.support import reference, run, z_score
from tmjax.mcmc import Kernel, deep_kernel, make_target, paper_kernel

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")]
LIMIT = 4.5  # of a t statistic on 39 degrees of freedom, among some tens


@pytest.fixture(scope="module")
def evidences():
    with jax.enable_x64(True):
        z = recipe()["z"]
        return log_evidences(lambda state: tmjax.log_likelihood(z, *state).sum(), 4)


def assert_follows(partitions, exact):
    for labels, probability in exact.items():
        visits = (partitions == labels).all(-1)
        assert abs(z_score(visits, probability)) < LIMIT if probability > 0.005 else visits.mean() < 0.01


def test_a_prior_from_distances(evidences):
    page = recipe("def nearby")
    within = {
        labels: np.triu(np.equal.outer(labels, labels) * page["distance"]).sum() for labels in evidences
    }
    exact, usual = (
        normalised({key: x - within[key] / 20 for key, x in evidences.items()}),
        normalised(evidences),
    )
    assert max(abs(exact[labels] - usual[labels]) for labels in exact) > 0.1
    assert_follows(page["local"].sample.partition, exact)
    assert "The prior is one of your own, nearby." in page["local"].notes


@pytest.mark.parametrize("engine", ["serial", pytest.param("batched", marks=pytest.mark.slow)])
def test_a_prior_from_distances_at_any_depth(engine):
    case, place = reference("deep_exact_posterior")[0], np.array([0, 10, 40, 45])
    page = {"distance": np.abs(place[:, None] - place), **recipe()}
    exec(next(block for block in blocks_of("extending.md") if "def compact" in block), page)
    exact = normalised(
        {
            frozenset(map(tuple, tree["clades"])): np.log(tree["probability"])
            - sum(np.ptp(place[clade]) for clade in tree["clades"]) / 20
            for tree in case["trees"]
        }
    )
    prior = tmjax.Prior(node_weight=case["node_weight"], log_factor=page["compact"])
    target = make_target(case["z"], prior=prior, depth="any", incremental=engine == "serial")
    draws, _ = run(deep_kernel(4, lockstep=engine == "batched"), target, engine=engine, rungs=1, draws=8000)
    assert (
        max(abs(exact[frozenset(map(tuple, x["clades"]))] - x["probability"]) for x in case["trees"]) > 0.05
    )
    for rank, clades in enumerate(shapes(draws)[:6]):
        assert abs(z_score(draws.trees.rank == rank, exact[clades])) < LIMIT


def bivariate_logistic(x, y, alpha):
    """The textbook density, which shares no code with tmjax."""
    log_s = jax.numpy.logaddexp(-np.log(x) / alpha, -np.log(y) / alpha)
    v = jax.numpy.exp(alpha * log_s)
    return -v - (1 / alpha + 1) * np.log(x * y) + (alpha - 2) * log_s + jax.numpy.log(v + 1 / alpha - 1)


def test_a_composite_likelihood_and_its_fit():
    page = recipe("def pairwise", "from_states")
    z = np.asarray(page["z"])

    def composite(state):
        alpha = state.alpha0 * jax.numpy.where(state.labels[:, None] == state.labels, state.alpha, 1)
        return sum(bivariate_logistic(z[:, i], z[:, j], alpha[i, j]).sum() for i, j in page["pairs"]) / 3

    assert_follows(page["fit"].sample.partition, normalised(log_evidences(composite, 4)))
    np.testing.assert_allclose(page["fit"].sample.log_likelihood, page["run"].draws.log_likelihood)
    assert page["fit"].settings["log_likelihood"] == "pairwise"


def test_the_gradient_move_and_the_gibbs_step_keep_the_posterior(evidences):
    page = recipe("def langevin", "def gibbs")
    moves = [page["gradient_move"], tmjax.Move(page["gibbs"], accepts_itself=True, weight=3)]
    target = make_target(page["z"], incremental=True)
    draws, outcome = run(paper_kernel().with_moves(*moves), target, rungs=2, warmup=600, draws=5000)
    assert_follows(draws.partition, normalised(evidences))
    assert not outcome.totals.invalid.any() and outcome.totals.accepted[-2:].min() > 1000


def test_the_gradient_move_alone_has_the_exact_law_of_its_parameter_and_finds_its_rate():
    page = recipe("def langevin")
    z, labels, grid = page["z"], np.array([0, 0, 2, 2]), np.linspace(0.0005, 0.9995, 1000)
    target, kernel = make_target(z, incremental=True), Kernel([page["gradient_move"]])
    chain = kernel.init(jax.random.key(0), target, start=(labels, 0.7, [0.9] * 4), warmup=3000)

    def advance(chain, key):
        chain, info = kernel.step(key, chain, target)
        return chain, (chain.state.alpha0, info.accepted[0])

    alpha0, accepted = jax.lax.scan(advance, chain, jax.random.split(jax.random.key(1), 11_000))[1]
    values = jax.vmap(lambda a: tmjax.log_likelihood(z, labels, a, np.full(4, 0.9)).sum())(grid)
    weights = np.exp(values - values.max())
    for moment in (1, 2):
        exact = np.average(grid**moment, weights=weights)
        assert abs(z_score(alpha0[None, 3000:] ** moment, exact, batches=40)) < LIMIT
    # The last adaptations leave the rate within about 0.02, and the default range ends at 0.5.
    assert abs(accepted[3000:].mean() - 0.57) < 0.06


@pytest.mark.parametrize(("mark", "name"), [("def langevin", "gradient_move"), ("def gibbs", "gibbs_move")])
def test_the_moves_pass_their_check(mark, name):
    page = recipe(mark)
    verdict = tmjax.check_move(page[name], data=page["z"], tries=10_000)
    assert verdict, str(verdict)


def test_a_bayes_factor_by_stepping_stones(evidences):
    found = recipe("def log_evidence")["log_bayes_factor"]
    # Its standard deviation over 12 other keys was 0.022.
    assert found == pytest.approx(evidences[0, 0, 2, 2] - evidences[0, 1, 2, 3], abs=0.1)


def test_gev_margins_in_numpyro():
    page = recipe("import numpyro")
    maxima, labels = np.asarray(20 + 4 * (page["z"] ** 0.1 - 1) / 0.1), [0, 0, 1, 1]
    truth = {"location": np.full(4, 20.0), "scale": np.full(4, 4.0), "shape": 0.1, "alpha0": 0.8}
    truth["alpha"] = np.array([0.6, 0.8])
    for name, draws in page["joint"].get_samples().items():
        assert np.all(np.abs(draws.mean(0) - truth[name]) < 3.5 * draws.std(0)), name

    # With α0 = 1 and one α_k = 1, the density is that of SciPy's GEV margins and one logistic pair.
    point = truth | {"alpha0": 1.0, "alpha": np.array([0.6, 1.0])}
    found = log_density(page["model"], (maxima, labels), {}, point)[1]["maxima"]["fn"].log_factor
    gev, z = stats.genextreme(-0.1, 20, 4), np.asarray(page["z"])
    copula = bivariate_logistic(z[:, 0], z[:, 1], 0.6) - bivariate_logistic(z[:, 0], z[:, 1], 1.0)
    np.testing.assert_allclose(found, gev.logpdf(maxima).sum() + copula.sum(), 1e-10)
