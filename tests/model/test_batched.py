"""The batched engine over the whole range, in its CPU form and in the form that an accelerator runs."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import tmjax
from tests.support import assert_matches, padded_case, reference
from tmjax.model.likelihood import batched, general, observe
from tmjax.model.likelihood.batched import lay_out_tree

recursion = jax.jit(general.row_log_likelihood)


@pytest.mark.parametrize(
    "size", [8, 30, pytest.param(50, marks=pytest.mark.slow)], ids=["one kernel", "blocks", "a loop"]
)
def test_an_accelerators_form_gives_the_reference_values(x64, monkeypatch, size):
    monkeypatch.setattr(lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    evaluate = jax.jit(lambda *arguments: batched.batched_log_likelihood(*arguments))
    cases = [case for case in reference("likelihoods") if size / 2 < len(case["labels"]) <= size]
    assert len({case["kind"] for case in cases}) == 4
    for case in cases:
        (z, *tree), options, wanted = padded_case(case, size, 6)
        rows = batched.prepare_rows(observe(z, options.get("times"), options.get("thresholds")))
        assert_matches(evaluate(rows, *tree), wanted)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_an_accelerators_tables_are_those_of_a_cpu_at_their_largest_size(x64, monkeypatch, dtype, tolerance):
    problems = [hostile_problem(seed, 32, "full", nearest=np.finfo(dtype).eps)[1] for seed in range(50)]
    labels, alpha0, alpha = map(np.array, zip(*problems, strict=True))

    def tables():
        layout = jax.jit(jax.vmap(lambda *tree: lay_out_tree(*tree)))(labels, dtype(alpha0), dtype(alpha))
        return np.hstack([layout.root_table.reshape(50, -1), layout.cluster_table])

    wanted = tables()
    monkeypatch.setattr(lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    np.testing.assert_allclose(tables(), wanted, rtol=tolerance, atol=1e3 * np.finfo(dtype).tiny)


def hostile_problem(seed, size, kind, nearest):
    """Clusters of any size, α's at and next to both ends, and values that are close, tied or far apart."""
    random = np.random.default_rng(seed)
    alphas = random.choice([0.02, 0.5, 0.9, 1 - nearest, 1, random.uniform(0.02, 1)], size + 1)
    if random.random() < 0.3:
        alphas[1:] = alphas[1]
    labels = random.permutation(size) // random.choice([1, 2, 3, 5, size // 2, size])
    spread = np.array([[0], [0.01], [1], [1], [5], [15]])
    log_z = random.uniform(-7, 27, (6, 1)) + spread * random.normal(size=(6, size))
    z, options = np.exp(np.clip(log_z, np.log(1e-3), np.log(1e12))), {}
    z[random.random(z.shape) < random.choice([0, 0.1, 0.8])] = np.nan
    if kind == "censored":
        options["thresholds"] = np.exp(random.uniform(-7, 20, size))
    if kind == "stephenson-tawn":
        options["times"] = random.permutation(size) // random.choice([1, 2, 3, size], (6, 1))
    return z, (labels, float(alphas[0]), alphas[1:]), options


@pytest.mark.parametrize(
    ("size", "kind"),
    [
        *((15, kind) for kind in ("full", "censored", "stephenson-tawn")),
        (128, "full"),
        *(pytest.param(128, kind, marks=pytest.mark.slow) for kind in ("censored", "stephenson-tawn")),
    ],
)
@given(seed=st.integers(0, 2**32))
def test_hostile_problems_give_the_general_recursions_values(size, kind, seed):
    z, tree, options = hostile_problem(seed, size, kind, nearest=1e-15)
    with jax.enable_x64(True):
        wanted = recursion(observe(z, options.get("times"), options.get("thresholds")), *tree)
        assert_matches(tmjax.log_likelihood(z, *tree, **options), wanted)


@pytest.mark.parametrize("kind", ["full", "stephenson-tawn"])
@given(seed=st.integers(0, 2**32))
def test_float32_stays_in_range_at_its_largest_size(kind, seed):
    z, (labels, *alphas), options = hostile_problem(seed, 32, kind, nearest=2**-24)
    z, *alphas = (np.float32(x) for x in (z, *alphas))
    assert batched.holds(32, np.float32)
    found = tmjax.log_likelihood(z, labels, *alphas, **options)
    # Rounding log z in float32 moves an exponent by up to 1e-7 · 27 / 0.02², for each variable.
    with jax.enable_x64(True):
        wanted = np.asarray(
            recursion(observe(np.float64(z), options.get("times"), None), labels, *map(np.float64, alphas))
        )
    np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=32 * 1e-7 * 27 / 0.02**2)


def test_a_tiny_alpha_cancels_no_digits(x64):
    """With its partner missing, a variable's own α has no effect."""
    z, labels = np.array([[0.01, 1e9, np.nan, 3.0]]), np.array([0, 1, 1, 2])
    values = [tmjax.log_likelihood(z, labels, 0.7, np.array([1, alpha, 1, 1])) for alpha in (0.5, 1e-14)]
    assert_matches(*values, 1e-13)


@pytest.mark.parametrize("shape", [(0, 3), (5, 1), (20_000, 3)], ids=["no rows", "one variable", "long"])
def test_odd_shapes(x64, shape):
    """A long result is one that XLA would share among threads."""
    z = np.random.default_rng(0).uniform(0.1, 9, shape)
    independent = (-1 / z - 2 * np.log(z)).sum(1)
    assert_matches(tmjax.log_likelihood(z, np.zeros(shape[1], int), 1.0, np.ones(1)), independent)


@pytest.mark.parametrize("options", [{}, {"times": np.zeros((4, 4))}, {"thresholds": np.ones(4)}])
def test_only_the_rows_outside_the_support_give_minus_infinity(x64, options):
    z = np.array([[2, 3, 4, 5], [2, np.inf, 4, 5], [2, 0, 4, 5], [2, -1, 4, np.nan]])
    found = jax.jit(tmjax.log_likelihood)(z, np.array([0, 0, 1, 1]), 0.8, np.full(2, 0.5), **options)
    outside = [False, True, *["thresholds" not in options] * 2]
    assert np.isneginf(found).tolist() == outside
    assert not np.isnan(found).any()
