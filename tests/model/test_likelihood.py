import math
from collections import Counter

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tmjax
from tests.oracles import by_reference, log_density_by_partitions, set_partitions, stored_case_by_reference
from tests.support import assert_matches, padded_case, reference

CASES = reference("likelihoods") + reference("likelihoods_from_r")
ROWS = max(len(case["z"]) for case in CASES)


def shaped(case):
    size = next(size for size in (15, 50, 128) if size >= len(case["labels"]))
    return padded_case(case, size, ROWS)


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['kind']}-D{len(c['labels'])}-{c['alpha0']}")
def test_reference_values(x64, case):
    arguments, options, wanted = shaped(case)
    assert_matches(tmjax.log_likelihood(*arguments, **options), wanted)


@pytest.mark.slow
def test_the_papers_recursion_gives_every_stored_value_within_its_reach():
    def coefficients(case):
        return math.prod(size + 1 for size in Counter(case["labels"]).values()) * (len(case["labels"]) + 1)

    cases = [
        case for case in CASES if case["kind"] in ("full", "stephenson_tawn") and coefficients(case) < 1e5
    ]
    assert len(cases) > 70
    for case in cases:
        assert_matches(stored_case_by_reference(case), case["log_likelihood"])


def test_float32_follows_its_arguments_up_to_the_largest_size():
    for case in (case for case in CASES if len(case["labels"]) == 128):
        arguments, options, wanted = shaped(case)
        got = tmjax.log_likelihood(*arguments, **options)
        assert got.dtype == np.float32
        assert_matches(got, wanted, 1e-3)


alphas = st.one_of(st.just(1.0), st.floats(0.05, 1))
trees = st.tuples(
    st.lists(st.integers(0, 3), min_size=4, max_size=4), alphas, st.lists(alphas, min_size=4, max_size=4)
)
rows = st.lists(st.floats(0.05, 50), min_size=4, max_size=4)


def density(z, *tree, **options):
    with jax.enable_x64(True):
        return float(tmjax.log_likelihood([z], *tree, **options)[0])


@given(rows, trees)
def test_agrees_with_the_papers_recursion(z, tree):
    assert_matches(density(z, *tree), by_reference([z], *tree)[0])


@pytest.mark.parametrize(
    "tree", [([0, 1, 0, 1], 0.8, [0.4, 0.7, 1, 1]), ([2, 2, 0, 2], 1.0, [0.3, 1, 0.6, 1])]
)
def test_agrees_with_the_sum_over_set_partitions(tree):
    z = [0.7, 2.5, 1.1, 4.0]
    assert_matches(density(z, *tree), log_density_by_partitions(z, *tree))


@given(rows, trees, st.permutations(range(4)))
def test_order_of_variables_does_not_matter(z, tree, order):
    labels, *parameters = tree
    assert_matches(density([z[i] for i in order], [labels[i] for i in order], *parameters), density(z, *tree))


@given(rows, trees, st.integers(0, 3))
def test_a_missing_value_is_marginalised(z, tree, gone):
    labels, *parameters = tree
    wanted = by_reference([z[:gone] + z[gone + 1 :]], labels[:gone] + labels[gone + 1 :], *parameters)[0]
    assert_matches(density([*z[:gone], np.nan, *z[gone + 1 :]], *tree), wanted)


@given(rows, trees, st.booleans())
def test_occurrence_partitions_sum_to_the_full_likelihood(z, tree, with_missing):
    z = [np.nan, *z[1:]] if with_missing else z
    terms = []
    for parts in set_partitions(list(range(with_missing, 4))):
        times = np.zeros((1, 4))
        for moment, part in enumerate(parts):
            times[0, part] = 1.7e18 + 4096 * moment  # as long as a time stamp in nanoseconds
        terms.append(density(z, *tree, times=times))
    assert_matches(np.logaddexp.reduce(terms), density(z, *tree))


@pytest.mark.parametrize(
    "options", [{}, {"times": np.array([[1, 1, 2, 3]])}, {"thresholds": np.full(4, 1.0)}]
)
def test_gradients_match_one_sided_differences_also_at_one(x64, options):
    def total(point):
        z = point[4:]
        return tmjax.log_likelihood(z[None], np.array([0, 0, 1, 1]), point[0], point[1:4], **options)[0]

    value, gradient = jax.jit(total), jax.jit(jax.grad(total))
    for alphas in ([0.8, 0.5, 0.7, 0.2], [1, 0.5, 1, 0.2], [0.6, 1, 1, 1]):
        point, h = np.array([*alphas, 1.3, 2.5, 0.6, 4.0]), 1e-5
        wanted = [
            (3 * value(point) - 4 * value(point - e) + value(point - 2 * e)) / (2 * h) for e in h * np.eye(8)
        ]
        np.testing.assert_allclose(gradient(point), wanted, rtol=1e-6, atol=1e-7)


def test_gradients_are_finite_on_the_extreme_cases(x64):
    gradient = jax.jit(jax.grad(lambda *arguments: tmjax.log_likelihood(*arguments).sum(), (0, 2, 3)))
    for case in (case for case in CASES if case["kind"] in ("full", "missing")):
        assert all(np.isfinite(part).all() for part in gradient(*padded_case(case, 128, ROWS)[0]))


def test_one_compilation_serves_all_trees_under_vmap(x64):
    labels, z = np.array([[0, 0, 1, 1], [0, 1, 2, 3], [3, 3, 3, 0]]), np.array([[0.7, 2.5, 1.1, 4.0]])
    alpha = [0.4, 0.7, 0.9, 0.5]
    got = jax.vmap(lambda tree: tmjax.log_likelihood(z, tree, 0.8, np.array(alpha))[0])(labels)
    assert_matches(got, [by_reference(z, tree, 0.8, alpha)[0] for tree in labels])


def test_traced_values_outside_the_support_give_minus_infinity(x64):
    traced = jax.jit(tmjax.log_likelihood)
    z, labels, alpha = np.array([[1.0, 2, 3, -4]]), np.zeros(4, int), np.full(4, 0.5)
    assert traced(z, labels, 0.5, alpha) == traced(abs(z), labels, 1.5, alpha) == -np.inf


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.ones((1, 129)), np.zeros(129, int), 0.5, [0.5]), {}, "at most 128"),
        (([[1, -1]], [0, 0], 0.5, [0.5]), {}, r"z\[0, 1\] is -1"),
        (([[1, 1]], [0, 1], 0.5, [0.5]), {}, "labels run from 0 to 1"),
        (([[1, 1]], [0, 0], 0, [0.5]), {}, "alpha0 must lie"),
        (([[1, 1]], [0, 0], 0.5, [np.nan]), {}, "alpha must lie"),
        (([1, 1], [0, 0], 0.5, [0.5]), {}, "a row a block"),
        (([[1, 1]], [0, 0, 0], 0.5, [0.5]), {}, "labels must have shape"),
        (([[1, 1]], [0, 0], 0.5, [0.5]), {"times": [[0, 0]], "thresholds": [1, 1]}, "not both"),
        (([[1, 1]], [0, 0], 0.5, [0.5]), {"times": [[0, np.nan]]}, "times is missing"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(tmjax.InputError, match=message):
        tmjax.log_likelihood(*arguments, **options)
