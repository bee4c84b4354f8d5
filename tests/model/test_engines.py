from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import tmjax
from tests.support import assert_matches, padded_case, reference, simulate
from tmjax.mcmc.datasets import make_targets
from tmjax.mcmc.run.batches import shortened
from tmjax.mcmc.run.executor import stack
from tmjax.mcmc.state import State
from tmjax.mcmc.target import make_target
from tmjax.model.likelihood import fastmath, general, observe
from tmjax.model.likelihood.observations import Dataset

SIZE, ROWS = 15, 300


@jax.jit
def walk(target, states, accepted):
    """Evaluate each state as a proposal from the last accepted one."""

    def propose(cache, step):
        state, accepts = step
        new = target.engine.evaluate(cache, target.space.assess(state, target.prior).state, jnp.asarray(True))
        kept = jax.tree.map(partial(jnp.where, accepts), new.evaluation, cache.evaluation)
        return new._replace(evaluation=kept), new.evaluation.log_likelihood

    return jax.lax.scan(propose, target.engine.empty_cache(target.z.dtype), (states, accepted))[1]


def total(target, labels, alpha0, alpha, steps=1):
    state = State(np.asarray(labels, np.int32), np.float64(alpha0), alpha)
    return walk(target, jax.tree.map(lambda x: np.stack([x] * steps), state), np.ones(steps, bool))[0]


def random_walk(random, steps):
    """Changes of one α, of α0 with and without the products held, of one label, and of all."""
    labels, alpha0, alpha = np.arange(SIZE) % 3, 0.8, np.full(SIZE, 0.6)
    for _ in range(steps):
        labels, alpha = labels.copy(), alpha.copy()
        kind, value = random.integers(6), min(1, random.uniform(0.02, 1.3))
        if kind == 0:
            alpha[random.choice(labels)] = value
        elif kind == 1:
            alpha0 = value
        elif kind == 2:
            alpha0, alpha = value, np.minimum(alpha * alpha0 / value, 1)
        elif kind == 3:
            labels[random.integers(SIZE)] = random.integers(SIZE)
        elif kind == 4:
            labels = random.integers(random.integers(1, SIZE), size=SIZE)
        yield labels.astype(np.int32), alpha0, alpha


@pytest.mark.parametrize("kind", ["full", "missing", "censored", "stephenson-tawn", "corrected"])
def test_any_history_of_moves_gives_the_general_likelihood(x64, kind, engine):
    random = np.random.default_rng(1)
    z, options = simulate(0, ROWS, np.arange(SIZE) % 3, 0.8, [0.4, 0.6, 0.9]), {}
    if kind != "full":
        z[random.random(z.shape) < 0.15] = z[7] = np.nan
    if kind == "censored":
        options["thresholds"] = np.linspace(5, 20, SIZE)
    if kind in ("stephenson-tawn", "corrected"):
        options["times"] = random.integers(1 + np.arange(ROWS)[:, None] % 9, size=z.shape)
    if kind == "corrected":
        options["block_size"] = random.uniform(9, 400, ROWS).round()
    states = list(random_walk(random, 120))
    stacked = State(*map(np.array, zip(*states, strict=True)))
    target = make_target(z, incremental=engine == "serial", **options)
    assert target.engine.name == engine
    rows, recursion = (
        observe(z, *map(options.get, ("times", "thresholds", "block_size"))),
        jax.jit(general.row_log_likelihood),
    )
    wanted = [recursion(rows, labels, float(alpha0), alpha).sum() for labels, alpha0, alpha in states]
    assert np.isneginf(wanted).any() == (kind == "stephenson-tawn")
    assert_matches(walk(target, stacked, random.random(120) < 0.6), wanted, 1e-11)


def test_reference_values(x64, engine):
    cases = [case for case in reference("likelihoods") if len(case["labels"]) <= SIZE]
    for case in cases:
        (z, *tree), options, wanted = padded_case(case, SIZE, ROWS)
        target = make_target(z, incremental=engine == "serial", **options)
        assert target.engine.name == engine
        assert_matches(total(target, *tree, steps=120), wanted.sum())


def test_each_largest_row_is_right_whichever_engine_takes_it(x64):
    taken = []
    for case in (
        case
        for case in reference("likelihoods")
        if len(case["labels"]) >= 30 and case["kind"] in ("full", "missing")
    ):
        (z, *tree), _, wanted = padded_case(case, 128, 6)
        for row, value in zip(z[: len(case["z"]), None], wanted, strict=False):
            if np.isnan(row).all():
                continue
            target = make_target(row, incremental=True)
            taken.append(target.engine.name == "serial")
            assert_matches(total(target, *tree), value)
    assert 0.5 <= np.mean(taken) < 1


def test_wholly_censored_rows_share_one_evaluation(x64, engine):
    z = simulate(0, ROWS, np.arange(SIZE) % 3, 0.8, [0.4, 0.6, 0.9])
    thresholds, tree = np.full(SIZE, 50.0), (np.arange(SIZE) % 3, 0.8, np.full(SIZE, 0.6))
    (target,) = shortened(
        make_targets([Dataset(z, None, thresholds)], tmjax.Prior(), incremental=engine == "serial")
    )
    weight = target.engine.tiles.weight if engine == "serial" else target.engine.weight
    assert engine == "serial" or len(weight) < 1.15 * np.count_nonzero(weight)
    assert_matches(
        total(target, *tree, steps=120), tmjax.log_likelihood(z, *tree, thresholds=thresholds).sum()
    )
    assert np.count_nonzero(weight) == (z > 50).any(1).sum() + 1
    assert weight.sum() == ROWS


def test_fast_exp_and_log_are_accurate(x64):
    random = np.random.default_rng(0)
    x = np.concatenate([random.uniform(-700, 700, 300), random.normal(size=300), [0]])
    np.testing.assert_allclose(jax.jit(fastmath.exp)(x), [float(mp.exp(v)) for v in x], rtol=2e-15)
    y = np.concatenate([np.exp(x), 1 + random.normal(size=100) * 1e-9])
    np.testing.assert_allclose(jax.jit(fastmath.log)(y), [float(mp.log(v)) for v in y], rtol=2e-15)
    assert 0 <= fastmath.exp(jnp.array(-1e30)) < 1e-300


def test_data_sets_of_one_shape_stack_whatever_they_hold(x64):
    z = simulate(0, 40, np.arange(5) % 2, 0.8, [0.4, 0.6])
    gappy = np.where(np.arange(z.size).reshape(z.shape) % 7, z, np.nan)
    data = [(z, None), (gappy, None), (z * 1e-9, None), (z, np.full(5, 3.0))]
    stacked = stack([make_target(values, thresholds=levels) for values, levels in data])
    tree = np.zeros(5, np.int32), np.float64(0.8), np.full(5, 0.5)
    found = jax.vmap(lambda target: total(target, *tree))(stacked)
    assert_matches(found, [tmjax.log_likelihood(x, *tree, thresholds=u).sum() for x, u in data])


def test_many_variables_in_float32_go_to_the_general_recursion():
    z, tree = (
        simulate(0, 6, np.arange(40) % 3, 0.8, [0.4, 0.6, 0.9]),
        (np.arange(40) % 3, 0.8, np.full(40, 0.6)),
    )
    target = make_target(z)
    assert target.engine.name == "general"
    with jax.enable_x64(True):
        wanted, in_float64 = np.asarray(tmjax.log_likelihood(z, *tree)).sum(), make_target(z)
    assert_matches(total(target, *tree), wanted, 1e-4)
    with pytest.raises(tmjax.InputError, match="made in float64"):
        total(in_float64, *tree)
