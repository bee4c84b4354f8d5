from itertools import product

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.prediction.known import PAIRS, exact, tail_of
from tmjax.model.families.copulas import Copulas
from tmjax.model.trees import Forest

NAN = np.nan


def computed(state, required, optional=None):
    tree = Forest.from_partitions(*(np.array(x) for x in state))
    options = None if optional is None else np.where(np.isnan(optional), np.inf, optional)
    return tail_of(Copulas.logistic(tree), np.where(np.isnan(required), 0.0, required), options)


def random_case(seed, rarest):
    random = np.random.default_rng(seed)
    size = random.integers(2, 7)
    groups = random.integers(3, size=size)
    labels = tuple(np.argmax(groups[:, None] == groups, axis=1).tolist())
    alphas = np.where(
        random.random(size + 1) < 0.4,
        random.choice([0.01, 0.999, 1], size + 1),
        random.uniform(0.05, 1, size + 1),
    ).tolist()
    top = random.uniform(0, -np.log(rarest))
    required, optional = np.exp(top - random.exponential(random.choice([0.2, 3]), (2, size)))
    if seed % 2:
        return (labels, alphas[0], alphas[1:]), required, None
    required[random.random(size) < 0.5] = NAN
    optional[1:][random.random(size - 1) < 0.5] = NAN
    return (labels, alphas[0], alphas[1:]), required, optional


@given(st.integers(0, 10**6))
def test_any_event_matches_inclusion_exclusion_in_80_digits(seed):
    case = random_case(seed, 1e-8)
    assert computed(*case) == pytest.approx(exact(*case), rel=1e-6, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(("rarest", "tolerance"), [(1e-6, 1e-8), (1e-12, 1e-5)])
def test_the_worst_of_many_events(rarest, tolerance):
    cases = [random_case(seed, rarest) for seed in range(500)]
    worst = max(abs(computed(*case) / exact(*case) - 1) for case in cases)
    print(f"\nLargest relative error with levels as rare as {rarest}: {worst:.1e}")
    assert worst < tolerance


@pytest.mark.parametrize("z", [0.05, 1, 1e3, 1e6, 1e12])
@pytest.mark.parametrize("alpha0", [0.02, 0.8, 0.999, 1.0])
def test_from_common_to_very_rare(z, alpha0):
    state, levels = (PAIRS[0], alpha0, PAIRS[2]), z * np.array([1, 2, 0.5, 3])
    assert computed(state, levels) == pytest.approx(
        exact(state, levels), rel=1e-5 if z > 1e6 else 1e-8, abs=0
    )


@pytest.mark.parametrize(
    ("sizes", "alpha0", "alphas"),
    [((10, 11, 10), 0.7, (0.3, 0.6, 0.9)), ((64, 64), 0.95, (0.2, 0.9)), ((15, 16), 1.0, (0.5, 0.8))],
)
def test_many_variables(sizes, alpha0, alphas):
    """With one level for all, subsets count only by how many they take from each cluster."""
    with mp.workdps(80):
        truth = mp.mpf(0)
        terms = [
            [((-1) ** k * mp.binomial(size, k), mp.mpf(k) ** alpha) for k in range(size + 1)]
            for size, alpha in zip(sizes, alphas, strict=True)
        ]
        for choice in product(*terms):
            signs, sums = zip(*choice, strict=True)
            truth += mp.fprod(signs) * mp.exp(-(sum(sums) ** alpha0) / 10**6)
    labels = np.repeat(np.cumsum((0, *sizes[:-1])), sizes)
    found = computed((labels, alpha0, np.repeat(alphas, sizes)), np.full(sum(sizes), 1e6))
    print(f"\n{sum(sizes)} variables: {found:.2e}, relative error {abs(found / float(truth) - 1):.1e}")
    assert found == pytest.approx(float(truth), rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("required", "optional"),
    [
        ([NAN] * 4, [1e9, 2e9, 1e10, NAN]),
        ([10, NAN, NAN, NAN], [NAN, 1e8, 1e9, NAN]),
        ([10, NAN, 5, NAN], [1e4, NAN, NAN, 1e3]),
        ([10, NAN, 5, NAN], [3, NAN, NAN, 1e3]),
    ],
)
def test_a_rare_option_beside_a_common_condition(required, optional):
    case = PAIRS, np.array(required), np.array(optional)
    assert computed(*case) == pytest.approx(exact(*case), rel=1e-8, abs=0)
