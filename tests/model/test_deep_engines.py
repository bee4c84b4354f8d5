"""The sampler's engines for trees of any depth, against the public likelihood."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tmjax
from tests.support import assert_matches, simulate
from tmjax.mcmc import make_target
from tmjax.model.deep.prior import draw_trees

SIZE, ROWS = 6, 80
pytestmark = pytest.mark.usefixtures("x64")
random = np.random.default_rng(0)
Z = simulate(0, ROWS, np.arange(SIZE) % 2, 0.8, [0.4, 0.7])
GAPPY = np.where(random.random(Z.shape) < 0.3, np.nan, Z)
TIMES = random.integers(3, size=Z.shape)
KINDS = {
    "missing": (GAPPY, {}),
    "full": (Z, {}),
    "censored": (GAPPY, {"thresholds": np.linspace(1, 4, SIZE)}),
    "stephenson-tawn": (GAPPY, {"times": TIMES}),
    "corrected": (GAPPY, {"times": TIMES, "block_size": 30}),
    "beyond range": (np.where(np.arange(ROWS)[:, None] == 0, 1e-70, Z), {}),
}


@jax.jit
def walk(target, trees, accepted):
    """Evaluate each tree as a proposal from the last accepted one."""

    def propose(cache, step):
        tree, accepts = step
        new = target.engine.evaluate(cache, tree, jnp.asarray(True))
        kept = jax.tree.map(partial(jnp.where, accepts), new.evaluation, cache.evaluation)
        return new._replace(evaluation=kept), new.evaluation.log_likelihood

    return jax.lax.scan(propose, target.engine.empty_cache(target.z.dtype), (trees, accepted))[1]


def history(steps=200):
    """Trees that differ in one α, in one node, in one subtree's place, or in everything."""
    fresh, trees = draw_trees(random, steps, SIZE, node_weight=1, atom=0.3), []
    for step, tree in enumerate(map(tmjax.Tree, fresh.order, fresh.heights)):
        if step % 10:
            order, heights, place = (
                trees[-1].order.copy(),
                trees[-1].heights.copy(),
                random.integers(SIZE - 1),
            )
            match random.integers(4):
                case 0:
                    heights[heights == heights[place]] = random.uniform(0.02, 1)
                case 1:
                    heights[place] = random.choice([random.uniform(0.02, 1), 1])
                case 2:
                    heights[place] = random.choice(heights)
                case 3:
                    order[[place, place + 1]] = order[[place + 1, place]]
            tree = tmjax.Tree(order, heights)
        trees.append(tmjax.Tree(tree.order, np.maximum(tree.heights, 0.02)))
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


TREES = history()


@pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
@pytest.mark.parametrize(
    "kind", ["missing", *(pytest.param(kind, marks=pytest.mark.slow) for kind in list(KINDS)[1:])]
)
def test_any_history_of_moves_gives_the_public_likelihood(kind, engine):
    z, options = KINDS[kind]
    target = make_target(z, depth="any", incremental=engine == "serial", **options)
    wanted = jax.lax.map(lambda tree: tmjax.log_likelihood(z, tree, **options).sum(), TREES)
    assert_matches(walk(target, TREES, np.random.default_rng(1).random(len(wanted)) < 0.6), wanted)


@pytest.mark.slow
def test_float32_is_close(engine):
    single, double = (
        make_target(GAPPY, depth="any", incremental=engine == "serial", dtype=dtype)
        for dtype in (np.float32, np.float64)
    )
    trees, accepted = tmjax.Tree(TREES.order, TREES.heights.astype(np.float32)), np.ones(200, bool)
    found = walk(single, trees, accepted)
    assert found.dtype == np.float32
    assert_matches(found, walk(double, tmjax.Tree(trees.order, trees.heights.astype(float)), accepted), 1e-5)


@pytest.mark.parametrize(
    ("size", "dtype", "warned"), [(31, np.float32, True), (31, np.float64, False), (6, np.float32, False)]
)
def test_a_target_says_when_float32_makes_it_slow(size, dtype, warned, engine, recwarn):
    z = simulate(0, 50, np.arange(size) % 2, 0.8, [0.4, 0.7])
    make_target(z, depth="any", incremental=engine == "serial", dtype=dtype)
    assert [getattr(warning.message, "kind", None) for warning in recwarn].count("precision") == warned
