"""Events that count exceedances or stay below, and conditional draws, against high precision and more."""

from itertools import product

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tmjax
from tests.oracles import deep_exponent, deep_log_derivative
from tests.recipes import inverted_logistic
from tmjax import Family, InputError
from tmjax.model.families.copulas import Copulas
from tmjax.model.families.regions import Quota, Region

FAMILIES = Family.logistic, Family.gaussian, inverted_logistic()
NESTED = (0.85, [(0.6, [(0.2, [0, 3]), 1]), (0.84, [2, 4])])
SPLIT = (1.0, [(0.6, [(0.2, [0, 3]), 1]), (0.7, [2, 4])])


def copulas(nested, family=0):
    forest = tmjax.Tree.from_nested(nested).forest()
    return Copulas(forest, np.broadcast_to(family, forest.size), FAMILIES, 0.95)


def probability(model, region):
    return model[None].probabilities(region.at(None)).item()


def random_region(random, rarest):
    def levels(count, unused, top=rarest):
        chosen = random.permutation(5) < count
        return np.where(chosen, top ** random.uniform(0.4, 1, 5), unused)

    sizes = random.integers(2, 6, random.integers(3))
    quotas = tuple(Quota(levels(size, np.inf), int(random.integers(1, size))) for size in sizes)
    return Region(levels(random.integers(not quotas, 3), 0.0), levels(random.integers(2), np.inf), quotas)


@mp.workdps(60)
def by_cells(nested, region):
    """Cut each axis at its levels, and add up the cells of the distribution function that are inside."""
    cuts = np.array([region.above, region.below, *(levels for levels, _ in region.quotas)]).T
    edges = [np.unique(np.r_[0, own, np.inf]) for own in cuts]
    cdf = [mp.exp(-deep_exponent(z, nested)) if all(z) else mp.mpf(0) for z in product(*edges)]
    cells = np.array(cdf, object).reshape([len(own) for own in edges])
    for axis in range(5):
        cells = np.diff(cells, axis=axis)
    corners = np.array(list(product(*(own[:-1] for own in edges))))
    inside = (corners >= region.above).all(axis=1) & (corners < region.below).all(axis=1)
    for levels, least in region.quotas:
        inside &= (corners >= levels).sum(axis=1) >= least
    return float(cells.ravel()[inside].sum())


@given(st.integers(0, 10**6), st.sampled_from([NESTED, SPLIT]), st.sampled_from([10, 1e6]))
def test_any_logistic_event_is_the_sum_of_its_cells(seed, nested, rarest):
    region = random_region(np.random.default_rng(seed), rarest)
    without_below = by_cells(nested, region._replace(below=np.full(5, np.inf)))
    assert probability(copulas(nested), region) == pytest.approx(
        by_cells(nested, region), rel=1e-6, abs=1e-8 * without_below
    )


@pytest.mark.parametrize("family", [1, 2, [0, 0, 1, 0, 1]])
def test_the_other_families_count_as_their_draws_do(family):
    model, random = copulas(SPLIT if np.ndim(family) else NESTED, family), np.random.default_rng(0)
    z = model.sample(200_000, random).T
    for _ in range(12):
        region = random_region(random, 8)
        if sum(np.isfinite(levels).sum() for levels, _ in region.quotas) < 8:
            wanted = probability(model, region)
            assert stats.binomtest(region.contains(z).sum(), len(z), wanted).pvalue > 1e-4


@given(st.integers(0, 10**6), st.sampled_from([0, 1, 2]))
def test_a_pair_has_the_same_tail_by_either_route(seed, number):
    random = np.random.default_rng(seed)
    model, z = copulas((random.uniform(0.03, 0.99), [0, 1]), number), 10 ** random.uniform(-0.5, 8, 2)
    ((family, tree),) = model._groups()
    assert probability(model, Region.all_above(z)) == pytest.approx(family.all_exceed(tree, z), rel=1e-6)


def test_the_logistic_density_is_the_derivative_of_the_distribution_function():
    z = np.array([30, np.nan, 0.4, 50, 7.0])
    known = np.flatnonzero(~np.isnan(z))
    margins = np.sum(-1 / z[known] - 2 * np.log(z[known]))
    with mp.workdps(60):
        slope = mp.diff(lambda *x: mp.exp(-deep_exponent([x[0], np.nan, *x[1:]], NESTED)), z[known], [1] * 4)
    assert copulas(NESTED).log_density_at(z[:, None])[0] == pytest.approx(float(mp.log(slope)) - margins)


@pytest.mark.parametrize("values", [{0: 3.0}, {0: 1e6}, {0: 1e4, 2: 2e4}, {3: 0.3, 1: 50.0, 4: 2.0}], ids=str)
def test_logistic_draws_at_values_have_the_conditional_law(values):
    """The conditional distribution function is a ratio of derivatives of G."""
    count, known = 40_000, np.array([values.get(column, np.nan) for column in range(5)])
    z = copulas(NESTED).simulate_at(np.tile(known[:, None], count), np.random.default_rng(0))
    free = [column for column in range(5) if column not in values]

    def log_slope(limits):
        return deep_log_derivative([limits.get(i, values.get(i, 1e300)) for i in range(5)], NESTED, [values])

    for columns, share in product([*([column] for column in free), free], (0.1, 0.6, 0.95)):
        limits = {column: np.quantile(z[column], share) for column in columns}
        seen = np.all([z[column] <= limit for column, limit in limits.items()], axis=0).sum()
        assert stats.binomtest(seen, count, np.exp(log_slope(limits) - log_slope({}))).pvalue > 1e-4


def test_gaussian_draws_at_values_have_the_conditional_law():
    known = np.array([1e5, np.nan, 20, np.nan, np.nan])
    model = copulas(NESTED, 1)
    z = model.simulate_at(np.tile(known[:, None], 20_000), np.random.default_rng(0))
    alpha = tmjax.Tree.from_nested(NESTED).pair_alpha()
    matrix = np.where(alpha > 0, Family.gaussian.parameter(np.maximum(alpha, 0.01), 0.95), 1)
    x, seen = stats.norm.isf(-np.expm1(-1 / z)), [0, 2]
    slopes = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[seen])
    for column in (1, 3, 4):
        law = stats.norm(
            x[seen, 0] @ slopes[:, column], np.sqrt(1 - matrix[column, seen] @ slopes[:, column])
        )
        assert stats.kstest(x[column], law.cdf).pvalue > 1e-3
    joint = stats.multivariate_normal(cov=matrix[np.ix_(seen, seen)]).logpdf(x[seen, 0])
    assert model.log_density_at(known[:, None])[0] == pytest.approx(
        joint - stats.norm.logpdf(x[seen, 0]).sum()
    )


@pytest.mark.parametrize("level", [1.5, 1e7])
@pytest.mark.parametrize(("nested", "family"), [(NESTED, 0), (NESTED, 1), (SPLIT, [0, 0, 1, 0, 1])])
@pytest.mark.parametrize("factors", [[1, 0, 0, 0, 0], [1, 0, 2, 0, 0], [1, 0.2, 3, 1, 0.5]], ids=str)
def test_draws_above_levels_have_the_integrated_probabilities(nested, family, factors, level):
    model, levels, count = copulas(nested, family), level * np.array(factors, float), 10_000
    z = model.simulate_above(np.tile(levels[:, None], count), np.random.default_rng(0))
    assert (levels <= z.T).all()
    for columns in ([0], [1], [2], [3], [4], [1, 3, 4]):
        higher = levels.copy()
        higher[columns] = np.quantile(z[columns], 0.6, axis=1)
        wanted = probability(model, Region.all_above(higher)) / probability(model, Region.all_above(levels))
        assert stats.binomtest((higher < z.T).all(axis=1).sum(), count, wanted).pvalue > 2e-5


def test_a_family_without_the_method_is_told_which_it_lacks():
    with pytest.raises(InputError, match="Give it a method simulate_at"):
        copulas(NESTED, 2).simulate_above(np.eye(5)[:, :1], np.random.default_rng(0))
