"""The paper's recursion against independent values, and every engine against the paper's recursion.

Each shape of data and each list of cluster sizes costs a compilation, so there are few of them here.
test_likelihood.py holds the recursion to the rest of the stored values.
"""

import jax
import numpy as np
import pytest

import tmjax
from tests.oracles import (
    by_reference,
    exponent,
    log_density_by_partitions,
    set_partitions,
    stored_case_by_reference,
)
from tests.support import assert_matches, reference
from tmjax.model.likelihood import observe
from tmjax.model.likelihood.deep.engines import BatchedDeepEngine, SerialDeepEngine, make_deep_engine
from tmjax.model.likelihood.deep.sets import make_sets
from tmjax.model.likelihood.engines import BatchedEngine, GeneralEngine, SerialEngine, make_engine
from tmjax.model.likelihood.reference import full_log_likelihood, log_exponent

pytestmark = pytest.mark.usefixtures("x64")
ROWS, SIZE = 40, 5


@pytest.mark.parametrize(
    ("source", "kind"),
    [("likelihoods", "full"), ("likelihoods", "stephenson_tawn"), ("likelihoods_from_r", "full")],
)
def test_the_recursion_gives_the_stored_values_of_seven_variables(source, kind):
    cases = [case for case in reference(source) if case["kind"] == kind and len(case["labels"]) == 7]
    assert cases
    for case in cases:
        assert_matches(stored_case_by_reference(case), case["log_likelihood"])


@pytest.mark.parametrize(("alpha0", "alpha"), [(0.8, [0.4, 0.7]), (1.0, [0.3, 0.6]), (0.5, [1.0, 0.6])])
def test_the_recursion_gives_the_sum_over_all_partitions(alpha0, alpha):
    z, labels = [0.7, 2.5, 1.1, 4.0], [0, 1, 0, 0]
    arguments = np.array(z), ((0, 2, 3), (1,)), alpha0, np.array(alpha)
    log_v, _ = jax.jit(log_exponent, static_argnums=1)(*arguments)
    assert_matches(np.exp(log_v), float(exponent(z, labels, alpha0, alpha)))
    found = jax.jit(full_log_likelihood, static_argnums=1)(*arguments)
    assert_matches(found, log_density_by_partitions(z, labels, alpha0, alpha))

    # Each term of that sum is the Stephenson–Tawn likelihood of one partition.
    times = [
        [min(part) for i in range(4) for part in parts if i in part] for parts in set_partitions(range(4))
    ]
    terms = by_reference([z] * len(times), labels, alpha0, alpha, times)
    assert_matches(np.logaddexp.reduce(terms), found)


def random_problems():
    """Yield data, times and a tree. Each list of sizes comes with no α at 1, with some, and with α0 at 1."""
    random = np.random.default_rng(0)
    for sizes in [(5,), (2, 3), (1, 2, 2), (1, 1, 1, 1, 1)]:
        for at_one in [[], [], [0], [-1], [0, 1], slice(None)]:
            cluster = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
            alphas = random.uniform(0.1, 1, 1 + len(sizes))
            alphas[at_one] = 1
            alpha0, alpha = alphas[0], alphas[1:][cluster]
            times = random.integers(3, size=(ROWS, SIZE))
            if alpha0 == 1 and np.any(alpha < 1):
                # Independent maxima never coincide, and one such row would make the total -inf.
                times = np.where(alpha < 1, times + 3 * cluster, -1 - np.arange(SIZE))
            labels = (cluster[:, None] == cluster).argmax(1).astype(np.int32)
            yield 1 / random.exponential(size=(ROWS, SIZE)), times, (labels, alpha0, alpha)


def as_deep_tree(labels, alpha0, alpha):
    order = np.argsort(labels, kind="stable").astype(np.int32)
    left, right = labels[order[:-1]], labels[order[1:]]
    return tmjax.Tree(order, alpha0 * np.where(left == right, alpha[left], 1))


ENGINES = {
    "serial": (SerialEngine, lambda rows: make_engine(rows, np.float64, incremental=True)),
    "batched": (BatchedEngine, lambda rows: make_engine(rows, np.float64, incremental=False)),
    "general": (GeneralEngine, GeneralEngine),
    "deep serial": (SerialDeepEngine, lambda rows: make_deep_engine(rows, np.float64, incremental=True)),
    "deep stages": (BatchedDeepEngine, lambda rows: BatchedDeepEngine(make_sets(rows, np.float64), True)),
    "deep merges": (BatchedDeepEngine, lambda rows: BatchedDeepEngine(make_sets(rows, np.float64), False)),
}


@jax.jit
def total(engine, tree, wanted):
    return engine.evaluate(engine.empty_cache(np.float64), tree, wanted).evaluation.log_likelihood


@pytest.mark.parametrize("likelihood", ["full", "stephenson-tawn"])
@pytest.mark.parametrize("name", ENGINES)
def test_each_engine_gives_the_recursions_values(name, likelihood):
    kind, make = ENGINES[name]
    found, wanted = [], []
    for z, times, tree in random_problems():
        times = None if likelihood == "full" else times
        engine = make(observe(z, times, None))
        assert type(engine) is kind
        found.append(total(engine, as_deep_tree(*tree) if "deep" in name else tree, np.True_))
        wanted.append(by_reference(z, *tree, times).sum())
    assert np.isfinite(wanted).mean() > 0.75
    assert np.isneginf(wanted).any() == (likelihood == "stephenson-tawn")
    assert_matches(found, wanted, 1e-11)
