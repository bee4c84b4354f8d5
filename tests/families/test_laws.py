"""Each family's tails and draws, against SciPy, high precision and each other."""

from itertools import product

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tmjax
from tests.prediction.known import tail_of
from tests.recipes import inverted_logistic
from tmjax import Family, InputError
from tmjax.model.families.choice import read_families
from tmjax.model.families.copulas import Copulas
from tmjax.model.families.gaussian import Gaussian

U = 0.95
FAMILIES = Family.logistic, Family.gaussian, inverted_logistic()
NESTED = (0.85, [(0.6, [(0.35, [0, 3]), 1]), 2])


def copulas(nested, family):
    forest = tmjax.Tree.from_nested(nested).forest()
    return Copulas(forest, np.broadcast_to(family, forest.size), FAMILIES, U)


def frechet(survival):
    return -1 / np.log1p(-np.asarray(survival, float))


def correlations(nested):
    alpha = tmjax.Tree.from_nested(nested).pair_alpha()
    return np.where(alpha > 0, Family.gaussian.parameter(np.maximum(alpha, 0.01), U), 1)


@pytest.mark.parametrize("threshold", [0.5, 0.95, 0.999])
def test_a_correlation_gives_its_alpha_the_same_meaning(threshold):
    alpha, level = np.array([0.02, 0.3, 0.8, 0.99, 1]), stats.norm.ppf(threshold)
    for own, rho in zip(alpha, Family.gaussian.parameter(alpha, threshold), strict=True):
        below = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([level, level])
        assert below == pytest.approx(threshold**2**own, abs=1e-9)


@pytest.mark.parametrize(
    "nested", [NESTED, (0.99, [(0.989, [0, 1]), (0.05, [2, 3])]), (1.0, [(0.5, [0, 1, 2]), 3])]
)
def test_the_gaussian_tree_is_scipys_multivariate_normal(nested):
    survival = np.array([0.05, 0.2, 0.02, 0.1])
    x, model = stats.norm.isf(survival), copulas(nested, 1)

    def below(levels, columns):
        matrix = correlations(nested)[np.ix_(columns, columns)]
        return stats.multivariate_normal.cdf(levels[columns], None, matrix, maxpts=10**7, abseps=1e-7)

    # SciPy integrates at random, to about that absolute error.
    assert tail_of(model, frechet(survival), None) == pytest.approx(below(-x, [0, 1, 2, 3]), abs=2e-6)
    assert tail_of(model, np.zeros(4), frechet(survival)) == pytest.approx(
        1 - below(x, [0, 1, 2, 3]), abs=2e-5
    )
    first_and_any = below(x, [1, 2, 3]) - below(x, [0, 1, 2, 3])
    required, optional = np.r_[frechet(survival[0]), 0, 0, 0], np.r_[np.inf, frechet(survival[1:])]
    assert tail_of(model, required, optional) == pytest.approx(survival[0] - first_and_any, abs=2e-5)


@pytest.mark.parametrize(
    ("alpha", "size", "survival"),
    [
        (0.78, 2, 1e-12),
        (0.78, 12, 1e-8),
        (0.999, 50, 3e-3),
        (0.95, 50, 1e-4),
        (0.05, 5, 1e-30),
        (0.9999, 2, 1e-6),
    ],
)
def test_the_far_gaussian_tail_of_one_node_matches_quadrature_in_30_digits(alpha, size, survival):
    rho, level = float(Family.gaussian.parameter(np.array(alpha), U)), stats.norm.isf(survival)
    with mp.workdps(30):

        def integrand(step):
            return mp.npdf(step) * mp.ncdf((mp.sqrt(rho) * step - level) / mp.sqrt(1 - rho)) ** size

        # The quadrature's tolerance is absolute, so the integrand is scaled to about 1.
        edges = np.unique(np.r_[np.arange(-10, 26, 0.5), level / np.sqrt(rho) + np.arange(-8, 9) * 0.03])
        peak = max(map(integrand, edges))
        wanted = peak * mp.quad(lambda step: integrand(step) / peak, edges.tolist(), method="gauss-legendre")
    found = tail_of(copulas((alpha, list(range(size))), 1), np.full(size, frechet(survival)), None)
    assert found == pytest.approx(float(wanted), rel=1e-5, abs=0)


@pytest.mark.parametrize("inner", [0.4, 0.7995])
def test_the_far_gaussian_tail_of_two_levels_matches_a_double_integral(inner):
    """The step between the two nodes is wide in one case, and narrower than the grid in the other."""
    above, below = Family.gaussian.parameter(np.array([0.8, inner]), U)
    survival = np.array([1e-9, 1e-7, 1e-10, 1e-8])
    x, steps = stats.norm.isf(survival), np.linspace(-10, 14, 1201)
    root, own = np.sqrt(above) * steps[:, None], np.sqrt(below - above) * steps
    within = stats.norm.cdf(((root + own)[..., None] - x[:3]) / np.sqrt(1 - below)).prod(-1)
    weights = stats.norm.pdf(steps) * (steps[1] - steps[0])
    wanted = weights @ (within @ weights * stats.norm.cdf((root[:, 0] - x[3]) / np.sqrt(1 - above)))
    found = tail_of(copulas((0.8, [(inner, [0, 1, 2]), 3]), 1), frechet(survival), None)
    assert found == pytest.approx(wanted, rel=1e-5, abs=0)


@pytest.mark.parametrize("family", [[0] * 6, [1] * 6, [2] * 6, [0, 0, 0, 0, 1, 1], [2, 2, 2, 2, 0, 0]])
def test_draws_have_the_familys_joint_tails(family):
    model, count = copulas((1.0, [NESTED, (0.6, [4, 5])]), family), 200_000
    uniform = np.random.default_rng(0).random((3, 6, count))
    z = model.simulate(uniform[:2].swapaxes(0, 1), uniform[2])
    for survival, columns in product([0.3, 1 - U, 0.01], [[2], [0, 3], [1, 2], [4, 5], [0, 1, 2], [0, 4, 5]]):
        required = np.where(np.isin(np.arange(6), columns), frechet(survival), 0)
        for optional in (None, np.where(required == 0, frechet(survival), np.inf)):
            happened = (required < z.T).all(1) & (optional is None or (optional < z.T).any(1))
            assert stats.binomtest(happened.sum(), count, tail_of(model, required, optional)).pvalue > 2e-5
    both_below = 2 * U - 1 + tail_of(model, np.r_[0, 0, 0, 0, frechet([1 - U] * 2)], None)
    assert both_below == pytest.approx(U**2**0.6, rel=1e-8)


@given(st.integers(0, 10**6), st.sampled_from([0, 1]))
def test_a_built_in_union_is_that_of_inclusion_exclusion(seed, number):
    random = np.random.default_rng(seed)
    z, role = frechet(10 ** -random.uniform(0.5, 5, 4)), random.permutation([0, 1, 1, random.integers(2)])
    ((family, tree),) = copulas(NESTED, number)._groups()
    event = tree, np.where(role == 0, z, 0), np.where(role == 1, z, np.inf)
    assert family.all_and_any_exceed(*event) == pytest.approx(
        Family.all_and_any_exceed(family, *event), rel=1e-5
    )


@pytest.mark.parametrize("family", [0, 1])
def test_levels_at_the_ends_of_a_margin_give_exact_answers(family):
    model, never = copulas(NESTED, family), np.full(4, np.inf)
    assert tail_of(model, np.array([np.inf, 2, 0, 0]), None) == 0
    assert tail_of(model, np.zeros(4), None) == 1
    assert tail_of(model, np.zeros(4), never) == 0
    assert tail_of(model, np.array([2.0, 2, 0, 0]), never) == 0
    assert tail_of(model, np.array([0, 2.0, 0, 0]), np.r_[0, never[1:]]) == pytest.approx(-np.expm1(-0.5))


def test_chi_is_level_for_the_logistic_and_falls_for_the_gaussian():
    levels = np.array([0.8, U, 0.999])
    level, falling = (copulas((0.73, [0, 1]), family)[None].pair_chi(levels)(0, 1)[0] for family in (0, 1))
    np.testing.assert_allclose(level, 2 - 2**0.73, atol=1e-5)
    normal = stats.multivariate_normal(cov=correlations((0.73, [0, 1])))
    wanted = [2 - np.log(normal.cdf([stats.norm.ppf(u)] * 2)) / np.log(u) for u in levels]
    np.testing.assert_allclose(falling, wanted, atol=1e-3)


def changed(**attributes):
    return type("Own", (Gaussian,), {"name": "own"} | attributes)()


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ("gumbel", "is auto, logistic, gaussian, a tmjax.Family or a list, not 'gumbel'"),
        ([], "or a list, not"),
        ("auto,gaussian", "two families with the name gaussian"),
        (Gaussian, r"Give Gaussian\(\)"),
        (changed(name="logistic"), "a name of its own"),
        (changed(lasts=None), "whether its dependence lasts"),
        (changed(log_density=lambda self, x, y, rho: x * rho * np.nan), "be finite"),
        (changed(parameter=lambda self, alpha, threshold: 0.9 * alpha), "must be independence"),
        (changed(parameter=lambda self, alpha, threshold: 1 - alpha), r"do not give C\(u, u\)"),
        (changed(log_density=lambda *given: 1.1 * Gaussian.log_density(*given)), "not that of its"),
    ],
)
def test_a_faulty_family_is_refused(family, message):
    with pytest.raises(InputError, match=message):
        read_families(family)


def test_sound_families_pass_the_checks():
    copy = type("Copy", (type(Family.logistic),), {"name": "copy"})()
    assert len(read_families(["Auto", changed(), copy, FAMILIES[2]])) == 5
