"""`NestedLogistic.from_tree`."""

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import stats

from tests.oracles import deep_exponent, deep_log_derivative
from tests.support import assert_matches
from tmjax import InputError, NestedLogistic, Tree

COUNT, POINT = 20_000, [0.7, 2.5, 1.1, 4.0, 0.9]


def nested(root=0.8, middle=0.5, low=0.25):
    return root, [(middle, [(low, [0, 3]), 1, 4]), 2]


def law(*alphas):
    return NestedLogistic.from_tree(Tree.from_nested(nested(*alphas)))


@pytest.mark.parametrize("precise", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("alphas", [(0.8, 0.5, 0.25), (1, 0.9, 0.02), (0.05, 0.04, 0.001), (1, 1, 1)])
def test_draws_follow_the_law(alphas, precise):
    with jax.enable_x64(precise):
        z = np.asarray(law(*alphas).sample(jax.random.key(1), (COUNT,)), float)
    assert np.isfinite(z).all()
    # For a max-stable vector, min_i w_i / Z_i is exponential with rate V(w). The first five are the margins.
    subsets = [[0], [1], [2], [3], [4], [0, 3], [1, 4], [1, 3], [2, 4], [0, 1, 2, 3, 4]]
    for w in [*(np.where(np.isin(range(5), subset), 1, np.inf) for subset in subsets), np.array(POINT)]:
        rate = float(deep_exponent(w, nested(*alphas)))
        assert stats.kstest((w / z).min(1) * rate, "expon").pvalue > 1e-4


def test_the_empirical_distribution_function_is_cdf(x64):
    z = np.asarray(law().sample(jax.random.key(2), (COUNT,)))
    points = np.exp(np.random.default_rng(0).normal(1, 0.7, (20, 5)))
    wanted = np.asarray(law().cdf(points))
    found = (z[:, None] <= points).all(2).mean(0)
    assert np.all(np.abs(found - wanted) < 4 * np.sqrt(wanted * (1 - wanted) / COUNT))


def test_density_cdf_and_extremal_coefficients(x64):
    model = law()
    assert_matches(model.log_prob(POINT), deep_log_derivative(POINT, nested(), [range(5)]))
    assert_matches(model.log_prob([2, *[np.nan] * 4]), -0.5 - 2 * np.log(2))
    assert_matches(model.cdf(POINT), np.exp(-float(deep_exponent(POINT, nested()))))
    edges = [[2, np.nan, *[np.inf] * 3], [0.0, 1, 1, 1, 1], [np.inf] * 5]
    assert_matches([model.cdf(point) for point in edges], [np.exp(-0.5), 0, 1])
    assert_matches(model.extremal_coefficient(), ((2**0.5 + 2) ** (0.5 / 0.8) + 1) ** 0.8)
    for pair, alpha in ([0, 3], 0.25), ([3, 4], 0.5), ([1, 2], 0.8):
        assert_matches(model.extremal_coefficient(pair), 2**alpha)


def test_labelled_values_are_matched_by_name(x64):
    model = NestedLogistic.from_tree(Tree.from_nested(nested(), names=list("vwxyz")))
    backwards = pd.Series(POINT, list("vwxyz"))[::-1]
    assert_matches(model.log_prob(backwards), law().log_prob(POINT))
    assert_matches(model.cdf(backwards), law().cdf(POINT))


@pytest.mark.slow
def test_a_stack_of_trees_is_a_batch_and_passes_through_jit(x64):
    shapes = nested(), (1.0, [(0.1, [1, 2]), 0, 3, 4])
    model = NestedLogistic.from_tree(jax.tree.map(lambda *x: np.stack(x), *map(Tree.from_nested, shapes)))
    assert (model.batch_shape, model.event_shape) == ((2,), (5,))

    @jax.jit
    def use(model):
        z = model.sample(jax.random.key(0), (200,))
        return z, model.log_prob(z), model.extremal_coefficient([1, 2])

    z, log_prob, coefficients = map(np.asarray, use(model))
    assert (z.shape, log_prob.shape) == ((200, 2, 5), (200, 2))
    assert_matches(coefficients, 2 ** np.array([0.8, 0.1]))
    # The log ratio of two variables is logistic with their α for its scale.
    for k, alpha in enumerate([0.8, 0.1]):
        assert stats.kstest(np.log(z[:, k, 1] / z[:, k, 2]) / alpha, "logistic").pvalue > 1e-4
        assert_matches(log_prob[7, k], deep_log_derivative(z[7, k], shapes[k], [range(5)]))


def model(z):
    ratios = numpyro.sample("ratios", distributions.Uniform().expand([3]).to_event(1))
    with numpyro.plate("blocks", 200 if z is None else len(z)):
        return numpyro.sample("z", law(*ratios.cumprod()), obs=z)


def test_it_is_a_site_of_a_numpyro_model(x64):
    ratios = {"ratios": jax.numpy.array([0.8, 0.625, 0.5])}
    found = log_density(model, (np.array([POINT]),), {}, ratios)[0]
    assert_matches(found, law().log_prob(POINT))
    assert jax.eval_shape(lambda: numpyro.handlers.seed(model, 0)(None)).shape == (200, 5)


@pytest.mark.slow
def test_nuts_recovers_the_alphas(x64):
    chain = MCMC(NUTS(model), num_warmup=100, num_samples=150, progress_bar=False)
    chain.run(jax.random.key(0), law().sample(jax.random.key(3), (200,)))
    draws = np.cumprod(np.asarray(chain.get_samples()["ratios"]), axis=1)
    assert np.all(draws.std(0) < 0.05)
    assert np.all(np.abs(draws.mean(0) - [0.8, 0.5, 0.25]) < 4 * draws.std(0))


def test_only_a_tree_and_its_variables_are_taken():
    with pytest.raises(InputError, match="takes a Tree"):
        NestedLogistic.from_tree(nested())
    with pytest.raises(InputError, match="5 variables"):
        law().cdf([1.0, 1.0])
