"""The margins' posterior against quadrature and against NUTS, both written from the stated priors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.special import logsumexp, softmax
from scipy.stats import genextreme, genpareto, norm

from tmjax.errors import InputError
from tmjax.margins.bayes.density import Regression
from tmjax.margins.bayes.posterior import MarginPosterior
from tmjax.margins.options import MarginOptions, ShapePrior
from tmjax.margins.selection import Series
from tmjax.margins.terms import Model, Terms

YEARS = pd.date_range("1990", periods=30, freq="YS")
# Four standard errors for 600 effective draws, in standard deviations.
TOLERANCE = 4 / np.sqrt(600)


def gev(seed, rows, shape=0.1):
    return 50 + 10 * (np.random.default_rng(seed).exponential(size=rows) ** -shape - 1) / shape


def grid(*axes):
    return [axis.ravel() for axis in np.meshgrid(*axes)]


def assert_same_law(draws, values, weights):
    """Their means, and the draws' share below each of three quantiles."""
    mean = weights @ values
    assert abs(draws.mean() - mean) < TOLERANCE * np.sqrt(weights @ (values - mean) ** 2)
    for wanted in (0.05, 0.5, 0.95):
        quantile = np.quantile(values, wanted, weights=weights, method="inverted_cdf")
        assert abs(np.mean(draws < quantile) - wanted) < TOLERANCE * np.sqrt(wanted * (1 - wanted))


@given(st.sampled_from(["gev", "pareto", "student"]), st.integers(0, 1000))
def test_the_gradient_is_that_of_the_density(law, seed):
    random = np.random.default_rng(seed)
    series = Series(gev(seed, 40), np.c_[np.ones(40), random.normal(size=40)], None)
    model = Model() if law == "pareto" else Model(Terms(1), Terms(1))
    regression = Regression(series, model, law, ShapePrior())
    position = regression.start() + 0.01 * random.normal(size=regression.size)
    steps = 1e-5 * np.eye(regression.size)
    slopes = (regression.log_density(position + steps) - regression.log_density(position - steps)) / 2e-5
    np.testing.assert_allclose(regression.gradient(position[None])[0], slopes, rtol=1e-4, atol=1e-4)


def test_a_trend_is_averaged_over_by_its_exact_probability(fit_one):
    time = (np.arange(30) - 14.5) / np.arange(30).std()
    values = gev(1, 30) + 5 * time
    margins = fit_one(pd.DataFrame({"a": values}, YEARS), scale="none")
    axes = np.linspace(36, 62, 21), np.linspace(1.3, 3.1, 21), np.linspace(-0.75, 0.85, 20)
    location, log_scale, shape, slope = grid(*axes, np.linspace(-8, 14, 23))
    fitted = location[:, None] + slope[:, None] * time
    log_density = genextreme.logpdf(values, -shape[:, None], fitted, np.exp(log_scale)[:, None]).sum(axis=1)
    log_density += norm.logpdf(shape, 0, 0.25)
    # The grid's slopes are 1 apart. A trend has half the prior probability of none.
    flat, sloping = np.where(slope == 0, log_density, -np.inf), log_density + np.log(1 / 2)
    sloping += norm.logpdf(slope, 0, 0.5 * values.std())
    probability = np.exp(logsumexp(sloping) - logsumexp([flat, sloping]))
    assert 0.2 < probability < 0.8

    drawn = margins.resample(0, 1000)
    slopes, curves = np.transpose([one.parts[0].parameters[1:3] for one in drawn])
    assert margins.summary().trend_probability["a"] == np.mean(slopes != 0)
    straight = curves == 0  # The grid has no curved trends.
    assert abs(np.mean(slopes[straight] != 0) - probability) < TOLERANCE * 0.5
    levels = np.array([one.from_frechet([100], 2019)[0] for one in drawn])
    level = location + slope * time[-1] + np.exp(log_scale) * (100**shape - 1) / shape
    assert_same_law(levels[straight], level, softmax(np.logaddexp(flat, sloping)))


@pytest.mark.parametrize("prior", [None, "0.4,0.1"])
def test_a_pareto_tail_has_its_exact_posterior(fit_one, prior):
    values = gev(2, 500)
    margins = fit_one({"a": values}, threshold=0.95, shape_prior=prior)
    excess = values[values > margins.parts[0].threshold] - margins.parts[0].threshold
    log_scale, shape = grid(np.linspace(1, 4, 300), np.linspace(-0.99, 1.2, 300))
    log_density = genpareto.logpdf(excess, shape[:, None], 0, np.exp(log_scale)[:, None]).sum(axis=1)
    weights = softmax(log_density + norm.logpdf(shape, *((0.4, 0.1) if prior else (0, 0.25))))
    draws = margins.posterior.draws.parameters[:, 0]
    assert_same_law(draws[:, -2], shape, weights)
    assert_same_law(draws[:, -1], log_scale, weights)


@pytest.mark.slow
def test_a_seasonal_regression_matches_nuts(fit_one, x64):
    months = pd.date_range("2000-01", periods=60, freq="MS")
    values = gev(3, 60, -0.1) + 15 * np.cos(2 * np.pi * months.month.to_numpy() / 12)
    margins = fit_one(pd.DataFrame({"a": values}, months), location="trend,season", scale="season")
    regressors = margins.design.matrix(months, None)

    def uncorrelated(columns):
        return np.linalg.qr(regressors[:, columns] - regressors[:, columns].mean(axis=0))[0] * np.sqrt(60)

    def model():
        flat = dist.ImproperUniform(dist.constraints.real, (), ())
        shape = numpyro.sample("shape", dist.Normal(0, 0.25))
        by_location = numpyro.sample("by_location", dist.Normal(0, 0.5 * values.std()).expand([3]))
        by_scale = numpyro.sample("by_scale", dist.Normal(0, 0.5).expand([2]))
        location = numpyro.sample("location", flat) + uncorrelated([1, 4, 5]) @ by_location
        log_scale = numpyro.sample("log_scale", flat) + uncorrelated([4, 5]) @ by_scale
        log_z = jnp.log1p(shape * (values - location) / jnp.exp(log_scale)) / shape
        numpyro.factor("values", jnp.sum(-log_scale - (1 + shape) * log_z - jnp.exp(-log_z)))
        numpyro.deterministic("level", location[-1] + jnp.exp(log_scale[-1]) * (100**shape - 1) / shape)

    start = {
        "shape": 0.01,
        "location": 50.0,
        "log_scale": 3.0,
        "by_location": np.zeros(3),
        "by_scale": np.zeros(2),
    }
    kernel = NUTS(model, init_strategy=init_to_value(values=start), target_accept_prob=0.95)
    chain = MCMC(kernel, num_warmup=1000, num_samples=20_000, progress_bar=False)
    chain.run(jax.random.key(0))
    wanted, weights = jax.device_get(chain.get_samples()), np.full(20_000, 1 / 20_000)
    drawn = margins.resample(0, 1000)
    assert_same_law(np.array([one.parts[0].shape for one in drawn]), wanted["shape"], weights)
    assert_same_law(
        np.array([one.from_frechet([100], "2004-12")[0] for one in drawn]), wanted["level"], weights
    )


def test_the_posterior_does_not_depend_on_the_units(fit_one):
    values = pd.DataFrame({"a": gev(4, 30)}, YEARS)
    levels = [
        np.array([one.from_frechet([50], 2019)[0] for one in fit_one(data).resample(0, 200)])
        for data in (values, 1e6 * values - 7)
    ]
    np.testing.assert_allclose(levels[1], 1e6 * levels[0] - 7, rtol=1e-3)


def test_a_shared_trend_is_out_of_the_data_that_trees_see(fit_one):
    values = pd.DataFrame({"a": gev(5, 30), "b": gev(6, 30)}, YEARS).add(np.linspace(0, 90, 30), axis=0)
    margins = fit_one(values)
    assert values.corr("spearman").a.b > 0.6
    assert abs(margins.z.corr("spearman").a.b) < 2 / np.sqrt(30)
    assert (margins.summary().trend_probability > 0.99).all()


def test_draws_need_no_date_where_the_fit_needs_none(fit_one):
    margins = fit_one(pd.DataFrame({"a": gev(4, 30)}, YEARS))
    assert not margins.needs_date and margins.summary().trend_probability["a"] > 0.05
    levels = [one.from_frechet([1.0])[0] for one in margins.resample(0, 200)]
    assert np.mean(levels) == pytest.approx(margins.table().location["a"], abs=1)


def test_a_prior_at_odds_with_the_data_is_warned_of(fit_one):
    values = {"a": gev(7, 180, shape=1.2)}
    (caution,) = fit_one(values).cautions
    assert (caution.kind, caution.variables) == ("shape_prior", ("a",))
    wide = fit_one(values, shape_prior="0,1")
    assert wide.cautions == ()
    assert wide.summary().shape_lower["a"] < 1.2 < wide.summary().shape_upper["a"]


def test_few_effective_draws_are_warned_of(fitted):
    poor = fitted.posterior.draws._replace(effective=np.array([1000, 30, 1000, 1000, 1000.0]))
    (caution,) = MarginPosterior(fitted.parts, poor, 0).cautions(fitted.variables)
    assert (caution.kind, caution.variables) == ("margins_not_converged", ("trend",))
    assert fitted.posterior.cautions(fitted.variables) == []


@pytest.mark.parametrize("prior", ["0.1", "a,b", (0, 0), (0, np.nan), (-2, 1), 0.3])
def test_priors_that_cannot_be_used(prior):
    with pytest.raises(InputError, match="a mean between"):
        MarginOptions(shape_prior=prior)
    with pytest.raises(InputError, match="has no shape"):
        MarginOptions(margins="rank", shape_prior=(0, 1))
