"""Every public traceable function gives one answer eagerly, closed over, jitted and vmapped."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tmjax
from tests.support import reference
from tmjax import NestedLogistic, mcmc
from tmjax.model import simulate

Z = np.array(reference("exact_posterior")[1]["z"])
LABELS, ALPHA0, ALPHA = np.array([0, 0, 2, 2, 2], np.int32), np.float64(0.8), np.linspace(0.3, 0.7, 5)
TREE, KEY = (LABELS, ALPHA0, ALPHA), np.array([0, 7], np.uint32)
KERNEL, PRIOR = mcmc.paper_kernel(), tmjax.Prior(0.3, 2.0).table(5)
STATES = mcmc.State(LABELS[None], ALPHA0[None], ALPHA[None])
# Its inner nodes have the rows 5 (0.3), 6 (0.8) and 7 (0.5).
DEEP = tmjax.Tree.from_nested((0.8, [(0.3, [0, 1]), (0.5, [2, 3, 4])]))


def method(name):
    return lambda argument, *tree: getattr(NestedLogistic(*tree), name)(argument)


def generated(generator):
    return lambda key, *tree: generator(key, 3, *tree)


def target(**options):
    return mcmc.make_target(Z, dtype=np.float64, **options)


def step(key, chain, target):
    return KERNEL.step(key, chain, target)


CASES = {
    "log_likelihood": (tmjax.log_likelihood, Z, *TREE),
    "censored": (lambda u, *rest: tmjax.log_likelihood(*rest, thresholds=u), np.ones(5), Z, *TREE),
    "times": (lambda t, *rest: tmjax.log_likelihood(*rest, times=t), (Z > 1).astype(int), Z, *TREE),
    "sample": (method("sample"), KEY, *TREE),
    "log_prob": (method("log_prob"), Z, *TREE),
    "cdf": (method("cdf"), Z, *TREE),
    "extremal_coefficient": (method("extremal_coefficient"), np.array([0, 2]), *TREE),
    "nested_logistic": (generated(simulate.nested_logistic), KEY, *TREE),
    "nested_clayton": (generated(simulate.nested_clayton), KEY, *TREE),
    "student_t": (generated(simulate.student_t), KEY, LABELS, np.float64(0.2), ALPHA),
    "block_maxima": (
        lambda key, *tree: simulate.block_maxima(key, simulate.nested_logistic, 2, 3, *tree),
        KEY,
        *TREE,
    ),
    "cluster_sizes": (mcmc.cluster_sizes, LABELS),
    "free_label": (mcmc.free_label, LABELS),
    "log_subset_count": (mcmc.log_subset_count, np.int32(3)),
    "pick_cluster": (mcmc.pick_cluster, KEY, LABELS),
    "pick_subset": (mcmc.pick_subset, KEY, LABELS == 2),
    "replace": (mcmc.replace, ALPHA, np.int32(1), ALPHA0),
    "columns": (mcmc.columns, LABELS),
    "choose": (mcmc.choose, ALPHA0, ALPHA),
    "subset_of_size": (mcmc.subset_of_size, ALPHA, LABELS == 2, np.int32(2)),
    "proper_subset": (mcmc.proper_subset, ALPHA, ALPHA0, LABELS == 2),
    "uniforms": (lambda key: vars(mcmc.uniforms(key, float, coin=(), order=(5,))), KEY),
    "pick_node": (mcmc.pick_node, KEY, np.arange(9) > 4),
    "with_alpha": (mcmc.with_alpha, DEEP, np.int32(5), np.float64(0.4)),
    "gather": (mcmc.gather, DEEP, np.isin(np.arange(9), [2, 4]), np.float64(0.4)),
    "prune": (mcmc.prune, DEEP, np.int32(2)),
    "graft": (
        lambda tree, *place: mcmc.graft(mcmc.prune(tree, 2), *place),
        DEEP,
        np.int32(0),
        np.float64(0.2),
    ),
    "log_likelihood of a Tree": (tmjax.log_likelihood, Z, DEEP),
    "alpha_quantile": (lambda u, prior: prior.alpha_quantile(u), ALPHA, PRIOR),
    "alpha_log_density": (lambda alpha, prior: prior.alpha_log_density(alpha), ALPHA, PRIOR),
    "init": (KERNEL.init, KEY, target()),
    "init, serial": (KERNEL.init, KEY, target(incremental=True)),
    "init, from a start": (
        lambda powers, key, target, start: KERNEL.init(key, target, start=start, powers=powers, warmup=5),
        *(np.array([1, 0.5]), KEY, target(), mcmc.State(*TREE)),
    ),
    "step": (step, KEY, KERNEL.chain_from(STATES, np.ones(1), 10), target()),
    "step, serial": (step, KEY, KERNEL.chain_from(STATES, np.ones(1), 10), target(incremental=True)),
}
# Each way of calling compiles anew. So other arguments of the same functions are among the slow tests, and so
# are the functions of a Tree, which have tests of their own under jit and vmap.
VARIANTS = "censored", "times", "step, serial", "init, from a start"
VARIANTS += "with_alpha", "gather", "prune", "graft", "log_likelihood of a Tree"


def second(tree):
    return jax.tree.map(lambda x: x[1], tree)


def twice(tree):
    return jax.tree.map(lambda x: x.__array_namespace__().stack([x, x]), tree)


def test_the_cases_cover_the_functions_of_tmjax_mcmc():
    on_the_host = {"auto_kernel", "deep_kernel", "paper_kernel", "make_target", "sample"}
    assert {name for name in mcmc.__all__ if name.islower()} - on_the_host <= CASES.keys()


def assert_ways_agree(name, closed_over):
    function, *given = CASES[name]
    wanted, whole, mapped = function(*given), jax.jit(function), jax.vmap(function)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(wanted))
    answers = []
    for convert in (np.asarray, jnp.asarray):
        arguments = jax.tree.map(convert, given)
        answers += [function(*arguments), whole(*arguments), second(mapped(*twice(arguments)))]
    for convert, transform in closed_over:
        first, *rest = jax.tree.map(convert, given)
        closed = transform(lambda first, rest=rest: function(first, *rest))
        answers.append(second(closed(twice(first))) if transform is jax.vmap else closed(first))
    for answer in answers:
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-10), answer, wanted)


@pytest.mark.parametrize("name", [name for name in CASES if name not in VARIANTS])
def test_all_ways_of_calling_agree(x64, name):
    assert_ways_agree(name, closed_over=[(np.asarray, jax.jit)])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_also_for_each_variant_and_each_way_of_closing_over(x64, name):
    assert_ways_agree(name, itertools.product((np.asarray, jnp.asarray), (jax.jit, jax.vmap)))


def test_a_loop_of_ones_own_runs_in_float32_with_typed_keys():
    data, key = mcmc.make_target(Z), jax.random.key(0)
    chain = KERNEL.init(key, data)
    for number in range(20):
        chain, _ = KERNEL.step(jax.random.fold_in(key, number), chain, data)
    assert chain.log_likelihood.dtype == np.float32
    np.testing.assert_allclose(
        chain.log_likelihood[0], tmjax.log_likelihood(Z, *chain.state).sum(), rtol=1e-5
    )
    assert jax.vmap(KERNEL.init, (0, None))(jax.random.split(key, 3), data).state.labels.shape == (3, 5)
