import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from scipy import stats

import tmjax
from tests.oracles import by_reference, exponent
from tests.support import assert_matches, simulate

LABELS, COUNT = [0, 1, 0, 1, 2], 20_000


@pytest.mark.parametrize("precise", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize(
    ("alpha0", "alpha"), [(0.8, [0.4, 0.9, 0.5]), (1, [1, 0.02, 1]), (0.02, [0.02, 1, 0.5]), (1, [1, 1, 1])]
)
def test_draws_follow_the_distribution_function(alpha0, alpha, precise):
    with jax.enable_x64(precise):
        z = np.asarray(tmjax.NestedLogistic(LABELS, alpha0, alpha).sample(jax.random.key(1), (COUNT,)), float)
    assert np.isfinite(z).all()
    # For a max-stable vector, min_i w_i / Z_i is exponential with rate V(w), whatever the weights.
    for w in ([1, 1, 1, 1, 1], [1, np.inf, 1, np.inf, np.inf], [np.inf, 1, 3, 2, np.inf], [np.inf] * 4 + [1]):
        rate = float(exponent(w, LABELS, alpha0, alpha))
        assert stats.kstest((np.array(w) / z).min(1) * rate, "expon").pvalue > 1e-4


def test_density_cdf_and_extremal_coefficients(x64):
    tree = LABELS, 0.8, [0.4, 0.9, 0.5]
    model, z = tmjax.NestedLogistic(*tree), [0.7, 2.5, 1.1, 4.0, 0.9]
    assert_matches(model.log_prob(z), by_reference([z], *tree)[0])
    assert_matches(model.cdf(z), np.exp(-float(exponent(z, *tree))))
    assert_matches(model.cdf([[2, *[np.inf] * 4], [0, 1, 1, 1, 1], [np.inf] * 5]), [np.exp(-0.5), 0, 1])
    assert_matches(model.extremal_coefficient(), (2**0.4 + 2**0.9 + 1) ** 0.8)
    assert_matches(model.extremal_coefficient([0, 2]), 2**0.32)
    assert_matches(model.extremal_coefficient(np.array([True, True, False, False, False])), 2**0.8)
    with pytest.raises(tmjax.InputError, match="columns from 0 to 4"):
        model.extremal_coefficient([5])


def test_parameters_broadcast_into_a_batch(x64):
    model = tmjax.NestedLogistic(LABELS, np.array([0.5, 0.9]), [0.4, 0.9, 0.5])
    z = model.sample(jax.random.key(0), (3,))
    assert z.shape == (3, 2, 5)
    assert_matches(model.log_prob(z)[2, 1], by_reference([z[2, 1]], LABELS, 0.9, [0.4, 0.9, 0.5])[0])
    assert_matches(jax.jit(lambda m: m.extremal_coefficient([0, 1]))(model), 2 ** np.array([0.5, 0.9]))


@pytest.mark.parametrize("tree", [(1.5, [0.4, 0.9, 0.5]), (0.8, [0.4, -1, 0.5]), (0.8, [0.4, 0.9])])
def test_parameters_are_validated_only_if_asked(x64, tree):
    for validate in (True, None):
        with pytest.raises(tmjax.InputError, match="alpha"):
            tmjax.NestedLogistic(LABELS, *tree, validate_args=validate)
    assert tmjax.NestedLogistic(LABELS, *tree, validate_args=False).log_prob(np.ones(5)) == -np.inf
    with numpyro.validation_enabled(False):
        assert tmjax.NestedLogistic(LABELS, *tree).log_prob(np.ones(5)) == -np.inf
        with pytest.raises(tmjax.InputError):
            tmjax.NestedLogistic(LABELS, *tree, validate_args=True)


@pytest.mark.filterwarnings("error")
def test_values_are_validated_only_if_asked_and_missing_ones_are_valid(x64):
    strict, lax = (tmjax.NestedLogistic(LABELS, 0.8, [0.4, 0.9, 0.5], validate_args=x) for x in (True, False))
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert strict.log_prob([1, 1, -1, 1, 1]) == -np.inf
    assert lax.log_prob([1, 1, -1, 1, 1]) == -np.inf
    assert_matches(strict.log_prob([2, *[np.nan] * 4]), -0.5 - 2 * np.log(2))


@pytest.mark.slow
def test_nuts_recovers_the_parameters(x64):
    labels = np.array([0, 0, 1, 1])

    def model(z):
        alpha0 = numpyro.sample("alpha0", distributions.Uniform())
        alpha = numpyro.sample("alpha", distributions.Uniform().expand([2]))
        with numpyro.plate("blocks", len(z)):
            numpyro.sample("z", tmjax.NestedLogistic(labels, alpha0, alpha), obs=z)

    chain = MCMC(NUTS(model), num_warmup=100, num_samples=150, progress_bar=False)
    chain.run(jax.random.key(0), simulate(3, 200, labels, 0.7, [0.4, 0.7]))
    draws = np.column_stack([chain.get_samples()["alpha0"], chain.get_samples()["alpha"]])
    assert np.all(draws.std(0) < 0.07)
    assert np.all(np.abs(draws.mean(0) - [0.7, 0.4, 0.7]) < 4 * draws.std(0))
