"""The likelihood of trees of any depth. Most tests have the shape of Z, so that they share programs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.oracles import deep_log_derivative
from tests.support import assert_matches, reference
from tmjax import InputError, Tree
from tmjax.model.likelihood import general, observe
from tmjax.model.likelihood.deep import algebras
from tmjax.model.likelihood.deep.rows import rows_by, rows_in, within_range
from tmjax.model.likelihood.deep.stages import staged_log_derivative

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow

CASES = reference("deep_likelihoods")
rng = np.random.default_rng(0)
Z = 1 / rng.exponential(size=(8, 6))
# With a missing subtree, a single value, and a row of nothing.
Z[1, [0, 3]] = Z[2, 1] = Z[3, 1:] = Z[4] = np.nan
# Only in the first six rows do the maxima that fall together stay inside the root's first child.
TIMES = np.where(np.arange(8)[:, None] < 6, [0, 0, 0, 0, 5, 6], 0) + (
    rng.random((8, 6)) < 0.3
) * 10 * np.array([1, 1, 1, 1, 2, 3])
KINDS = {
    "full": {},
    "censored": {"thresholds": np.linspace(0.8, 2.5, 6)},
    "times": {"times": TIMES},
    "corrected": {"times": TIMES, "block_size": np.arange(6.0, 14.0)},
}
ALPHAS = np.array([0.85, 0.6, 0.3])


def nested(alphas):
    """Three levels, and two nodes of three children."""
    return alphas[0], [(alphas[1], [(alphas[2], [0, 3]), 1, 2]), 4, 5]


def stack(*trees):
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def padded(case, size):
    """With missing variables on the root, which change nothing."""
    z, (alpha, children) = np.array(case["z"], float), case["tree"]
    extra = (0, 0), (0, size - z.shape[1])
    options = {"times": None, "thresholds": None}
    if "times" in case:
        options["times"] = np.pad(np.nan_to_num(np.array(case["times"], float)), extra)
    if "thresholds" in case:
        options["thresholds"] = np.pad(case["thresholds"], extra[1], constant_values=1)
    tree = Tree.from_nested((alpha, [*children, *range(z.shape[1], size)]))
    return np.pad(z, extra, constant_values=np.nan), tree, options


in_algebra = jax.jit(rows_in, static_argnums=0)
in_stages = jax.jit(partial(rows_by, staged_log_derivative))


@pytest.mark.parametrize(
    ("smallest", "size"), [(2, 15), *(pytest.param(size, size, marks=slow) for size in (31, 79, 128))]
)
def test_both_algebras_give_the_reference_values(smallest, size):
    cases = [case for case in CASES if smallest <= len(case["z"][0]) <= size]
    assert {case["kind"] for case in cases} == {"full", "missing", "censored", "stephenson_tawn"}
    as_numbers = 0
    for case in cases:
        z, tree, options = padded(case, size)
        rows, wanted = observe(z, **options), np.array(case["log_likelihood"], float)
        assert_matches(in_algebra(algebras.AsLogs(), rows, tree.order, tree.heights), wanted)
        fits = [within_range(jax.tree.map(lambda x, k=k: x[:, [k]], rows), np.float64) for k in range(len(z))]
        found = in_algebra(algebras.AsNumbers(algebras.tilt(size)), rows, tree.order, tree.heights)
        assert_matches(np.asarray(found)[fits], wanted[fits])
        as_numbers += sum(fits)
    assert as_numbers >= 2 * len(cases)


@slow
@pytest.mark.parametrize(("smallest", "size"), [(2, 15), (31, 31), (79, 79), (128, 128)])
def test_the_stages_of_an_accelerator_give_the_reference_values(smallest, size):
    for case in (case for case in CASES if smallest <= len(case["z"][0]) <= size):
        z, tree, options = padded(case, size)
        rows, wanted = observe(z, **options), np.array(case["log_likelihood"], float)
        fits = [within_range(jax.tree.map(lambda x, k=k: x[:, [k]], rows), np.float64) for k in range(len(z))]
        fits = np.array(fits) | algebras.always_as_numbers(size, np.float64)
        assert_matches(np.asarray(in_stages(rows, tree.order, tree.heights))[fits], wanted[fits])


@slow
@pytest.mark.parametrize("size", sorted({len(case["z"][0]) for case in CASES}))
def test_the_public_function_gives_the_reference_values_unpadded(size):
    for case in (case for case in CASES if len(case["z"][0]) == size):
        z, tree, options = padded(case, size)
        assert_matches(tmjax.log_likelihood(z, tree, **options), np.array(case["log_likelihood"], float))


def test_data_beyond_the_range_of_numbers_give_what_logs_do():
    z = Z.copy()
    z[0] = 1e-70 * np.arange(1, 7)
    assert not within_range(observe(z, None, None), np.float64)
    tree = Tree.from_nested(nested(ALPHAS))
    found = tmjax.log_likelihood(z, tree)
    assert_matches(found[1:], tmjax.log_likelihood(Z, tree)[1:])
    assert np.isfinite(found[0]) and found[0] < -1e69
    assert_matches(found, in_algebra(algebras.AsLogs(), observe(z, None, None), tree.order, tree.heights))


TWO_LEVELS = [
    ([0, 1, 0, 1, 1, 2], 0.8, [0.4, 0.9, 1.0]),
    ([0, 0, 0, 0, 1, 2], 1.0, [0.05, 1.0, 1.0]),
    ([0, 1, 1, 2, 2, 0], 0.3, [1.0, 0.5, 0.999]),
]


def of_two_levels(labels, alpha0, alpha):
    members = [[i for i, label in enumerate(labels) if label == k] for k in range(len(alpha))]
    children = [(alpha0 * a, m) if len(m) > 1 else m[0] for a, m in zip(alpha, members, strict=True)]
    return Tree.from_nested((alpha0, children))


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_two_levels_agree_with_the_papers_recursion(kind):
    rows = observe(Z, **{"times": None, "thresholds": None, **KINDS[kind]})
    for labels, alpha0, alpha in TWO_LEVELS:
        wanted = jax.jit(general.row_log_likelihood)(rows, np.array(labels), alpha0, np.array(alpha))
        assert_matches(tmjax.log_likelihood(Z, of_two_levels(labels, alpha0, alpha), **KINDS[kind]), wanted)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_float32_stays_float32_and_close(kind):
    rows = observe(Z, **{"times": None, "thresholds": None, **KINDS[kind]})
    for labels, alpha0, alpha in TWO_LEVELS:
        wanted = jax.jit(general.row_log_likelihood)(rows, np.array(labels), alpha0, np.array(alpha))
        found = tmjax.log_likelihood(Z.astype("f4"), of_two_levels(labels, alpha0, alpha), **KINDS[kind])
        assert found.dtype == np.float32
        assert_matches(found, wanted, 1e-4)


@slow
def test_the_corrected_likelihood_is_the_density_of_maxima_and_their_times():
    found = tmjax.log_likelihood(Z, Tree.from_nested(nested(ALPHAS)), **KINDS["corrected"])
    for row in (0, 5, 7):
        groups = [np.flatnonzero(TIMES[row] == time) for time in np.unique(TIMES[row])]
        wanted = deep_log_derivative(
            Z[row], nested(ALPHAS), groups, int(KINDS["corrected"]["block_size"][row])
        )
        assert_matches(found[row], wanted)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_differences(kind):
    def total(alphas, z):
        return tmjax.log_likelihood(z, Tree.from_nested(nested(alphas)), **KINDS[kind])[:6].sum()

    gradient = jax.jit(jax.grad(total, (0, 1)))
    beyond_numbers = np.vstack([Z[:7], np.full(6, 1e-70)])
    for z in (Z, beyond_numbers):
        for alphas in (ALPHAS, np.array([1, 0.6, 0.3]), np.array([0.9, 0.8999, 0.05])):
            by_alpha, by_z = map(np.asarray, gradient(alphas, z))
            # From below, since there is nothing above 1.
            lower = np.array([[total(alphas - k * step, z) for k in range(3)] for step in 1e-7 * np.eye(3)])
            assert_matches(by_alpha, lower @ [1.5, -2, 0.5] / 1e-7, 1e-5)
            assert np.isfinite(by_z).all() and not by_z[np.isnan(z)].any()
            for direction in np.random.default_rng(1).normal(size=(3, *z.shape)) * np.nan_to_num(z):
                change = total(alphas, z + 1e-6 * direction) - total(alphas, z - 1e-6 * direction)
                assert_matches((by_z * direction).sum(), change / 2e-6, 1e-6)

    # A node with its parent's α is merged into it, which then has the derivative of both.
    tied, apart = (gradient(np.array([0.7, alpha, 0.3]), Z)[0] for alpha in (0.7, 0.7 - 1e-10))
    assert_matches(tied, [apart[0] + apart[1], 0, apart[2]], 1e-6)
    assert np.isfinite(gradient(np.array([0.5, 0.6, 0.3]), Z)[0]).all()


def test_the_heights_of_a_merged_node_follow_its_parents_alpha():
    slopes = jax.jit(jax.jacobian(lambda alphas: Tree.from_nested(nested(alphas)).heights))
    assert np.sum(slopes(np.array([0.7, 0.7, 0.3])), axis=0).tolist() == [4, 0, 1]
    assert np.sum(slopes(ALPHAS), axis=0).tolist() == [2, 2, 1]


@slow
def test_traced_alphas_out_of_order_or_range_give_minus_infinity():
    make = jax.jit(lambda alphas: Tree.from_nested(nested(alphas)))
    at = jax.jit(lambda tree: tmjax.log_likelihood(Z, tree))
    assert np.isfinite(at(make(ALPHAS))).all()
    for alphas in ([0.5, 0.6, 0.3], [1.1, 0.6, 0.3], [0.9, 0.6, -0.1], [0.9, np.nan, 0.3]):
        assert (at(make(np.array(alphas))) == -np.inf).all()


@slow
def test_stacked_trees_go_through_vmap():
    trees = [Tree.from_nested(nested(ALPHAS)), *(of_two_levels(*tree) for tree in TWO_LEVELS)]
    found = jax.vmap(lambda tree: tmjax.log_likelihood(Z, tree))(stack(*trees))
    assert_matches(found, [tmjax.log_likelihood(Z, tree) for tree in trees], 1e-12)
    with pytest.raises(InputError, match="vmap"):
        tmjax.log_likelihood(Z, stack(*trees))


@slow
def test_a_gradient_through_vmap_is_finite_when_data_sets_need_different_algebras():
    def total(alphas, z):
        return tmjax.log_likelihood(z, Tree.from_nested(nested(alphas)))[:6].sum()

    both = np.stack([Z, np.vstack([Z[:7], np.full(6, 1e-70)])])
    found = jax.jit(jax.grad(lambda alphas: jax.vmap(total, (None, 0))(alphas, both).sum()))(ALPHAS)
    assert_matches(found, 2 * jax.jit(jax.grad(total))(ALPHAS, Z))


def test_a_tree_of_jax_arrays_can_be_closed_over():
    alphas = list(jnp.asarray(ALPHAS))
    tree = jax.tree.map(jnp.asarray, Tree.from_nested(nested(ALPHAS)))
    for function in (
        lambda z: tmjax.log_likelihood(z, tree),
        lambda z: tmjax.log_likelihood(z, Tree.from_nested(nested(alphas))),
        lambda z: tmjax.NestedLogistic.from_tree(tree).log_prob(z),
        lambda z: tmjax.NestedLogistic.from_tree(tree).cdf(z),
    ):
        assert jax.eval_shape(function, Z).shape == (len(Z),)


def test_a_new_tree_compiles_nothing(caplog):
    def use(tree):
        frame = pd.DataFrame(Z, columns=tree.names and tree.names[::-1])
        return tmjax.log_likelihood(Z, tree), tmjax.log_likelihood(frame, tree)

    use(Tree.from_nested(nested(ALPHAS)))
    with jax.log_compiles():
        use(Tree.from_nested((1, list(range(6)))))
        use(Tree.from_nested(nested(ALPHAS / 2), names=list("uvwxyz")))
        use(Tree.from_newick("(((((a,b)0.1,c)0.2,d)0.3,e)0.4,f)0.5;"))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(jnp.ones(3))
        assert "Compiling" in caplog.text


def test_a_dataframe_is_matched_by_name():
    names = ["f", "b b", "d", "a", "e", "c"]
    tree, frame = Tree.from_nested(nested(ALPHAS), names), pd.DataFrame(Z, columns=names)
    wanted = tmjax.log_likelihood(Z, Tree.from_nested(nested(ALPHAS)))
    for same in (tree, Tree.from_nested(tree.to_nested())):
        assert_matches(tmjax.log_likelihood(frame[np.roll(names, 2)], same), wanted, 1e-12)
    assert_matches(tmjax.log_likelihood(pd.DataFrame(Z), tree=tree), wanted, 1e-12)
    with pytest.raises(InputError, match=r"'f'.*not a variable"):
        tmjax.log_likelihood(frame.rename(columns={"f": "g"}), tree)
    with pytest.raises(InputError, match="lacks g"):
        tmjax.log_likelihood(frame.assign(g=1.0), tree)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Tree.from_nested((0.5, [0, 1])),), "6 columns"),
        ((Tree.from_nested(nested(ALPHAS)), 0.5), "either a Tree"),
        ((Tree(np.zeros(6, int), np.ones(5)),), "each column once"),
        ((Tree(np.arange(6), np.ones(6)),), "D - 1 heights"),
        ((Tree(np.arange(6), np.zeros(5)),), r"\(0, 1\]"),
    ],
)
def test_what_is_no_tree_of_the_data_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        tmjax.log_likelihood(Z, *arguments)
