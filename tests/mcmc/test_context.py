"""A move's view of its target, and moves that accept themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tmjax
from tests.support import reference, z_score
from tmjax import InputError, Move, Prior, Tree
from tmjax.mcmc import Kernel, Proposal, State, Transition, make_target, paper_kernel, sample, with_alpha
from tmjax.mcmc.context import move_context

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")]
Z = np.array(reference("exact_posterior")[0]["z"])
TIMES = np.random.default_rng(0).integers(4, size=Z.shape)
KINDS = {
    "full": {},
    "censored": {"thresholds": np.array([1.0, 2, 1.5, 3])},
    "times": {"times": TIMES},
    "short blocks": {"times": TIMES, "block_size": 20},
}
# Neither is in canonical form.
STATE = State(np.array([3, 1, 3, 1]), 0.8, np.array([9, 0.6, 9, 0.7]))
TREE = Tree(np.array([3, 2, 0, 1]), np.array([0.8, 0.4, 0.8]))


def context_of(target):
    one = jnp.ones(())
    return move_context(target, power=one, step_size=one, cluster=jnp.int32(0), current_log_likelihood=one)


def cases():
    usual = {("censored", 2, True), ("full", 2, True), ("short blocks", 2, False), ("times", "any", True)}
    for case in [(kind, depth, serial) for kind in KINDS for depth in (2, "any") for serial in (True, False)]:
        yield pytest.param(*case, marks=() if case in usual else pytest.mark.slow)


@pytest.mark.parametrize(("kind", "depth", "incremental"), list(cases()))
def test_the_likelihood_is_the_targets_own_and_has_its_gradient(kind, depth, incremental):
    z = np.where(np.arange(Z.size).reshape(Z.shape) % 11 == 0, np.nan, Z)
    context = context_of(make_target(z, depth=depth, incremental=incremental, **KINDS[kind]))

    def state_at(alphas):
        if depth == 2:
            return STATE._replace(alpha0=alphas[0], alpha=jnp.asarray(STATE.alpha).at[3].set(alphas[1]))
        return with_alpha(with_alpha(TREE, jnp.int32(4), alphas[0]), jnp.int32(5), alphas[1])

    value = jax.jit(lambda alphas: context.log_likelihood(state_at(alphas)))
    slope = jax.jit(jax.grad(value))
    at, steps = np.array([0.85, 0.5]), 1e-6 * np.eye(2)
    parameters = (STATE.labels, 0.85, np.array([1, 0.6, 1, 0.5])) if depth == 2 else [state_at(at)]
    np.testing.assert_allclose(value(at), tmjax.log_likelihood(z, *parameters, **KINDS[kind]).sum(), 1e-10)
    np.testing.assert_allclose(slope(at), [(value(at + h) - value(at - h)) / 2e-6 for h in steps], rtol=1e-5)
    for outside in np.array([[1.2, 0.5], [0.85, -0.1], [0.85, 0]]):
        assert value(outside) == -np.inf and not slope(outside).any()


@pytest.mark.parametrize("kinds", [("full", "censored"), ("times", "short blocks")])
def test_targets_stack_if_their_engines_do(kinds):
    targets = [make_target(Z, depth="any", **KINDS[kind]) for kind in kinds]
    assert len(set(map(jax.tree.structure, targets))) == 1


def test_a_users_prior_and_likelihood_reach_the_context():
    prior = Prior(atom=0.2, max_clusters=2, log_factor=lambda state: 3 * jnp.log(state.alpha0))
    target = make_target(Z, prior=prior, log_likelihood=lambda state, z: -z[:, 0] * state.alpha[1] ** 2)
    context = context_of(target)
    assert context.log_prior(STATE) == pytest.approx(3 * np.log(0.8) + 3 * np.log(0.8))
    assert jax.grad(lambda x: context.log_prior(STATE._replace(alpha0=x)))(0.5) == pytest.approx(6)
    slope = jax.grad(lambda x: context.log_likelihood(STATE._replace(alpha=x)))(STATE.alpha)
    np.testing.assert_allclose(slope, [0, -1.2 * Z[:, 0].sum(), 0, 0])
    apart = State(np.arange(4), 0.5, np.ones(4))
    assert context.log_prior(apart) == -np.inf
    assert context.log_likelihood(apart) == pytest.approx(-Z[:, 0].sum())


def walk(key, state, context, *, power=None, jacobian=True, report=lambda value, context: value):
    """A Metropolis step of log α0 that accepts itself. The options plant faults."""
    step, accept = jax.random.split(key)
    log_scale = 0.3 * jax.random.normal(step)
    new = state._replace(alpha0=state.alpha0 * jnp.exp(log_scale))
    value = context.log_likelihood(new)
    log_ratio = (power or context.power) * (value - context.current_log_likelihood) + jacobian * log_scale
    log_ratio += context.log_prior(new) - context.log_prior(state)
    moves = (state.alpha0 < 1) & (jnp.log(jax.random.uniform(accept)) < log_ratio)
    return Transition(
        state._replace(alpha0=jnp.where(moves, new.alpha0, state.alpha0)), report(value, context)
    )


def beta(state, z):
    """With the factor α0², the posterior of α0 below 1 is Beta(6, 3)."""
    return 3 * jnp.log(state.alpha0) + 2 * jnp.log1p(-state.alpha0)


def beta_target(log_likelihood=beta):
    prior = Prior(log_factor=lambda state: 2 * jnp.log(state.alpha0))
    return make_target(Z[:, :2], prior=prior, log_likelihood=log_likelihood)


@pytest.mark.parametrize("engine", ["serial", "batched"])
@pytest.mark.parametrize("reports", [True, False])
def test_a_step_that_accepts_itself_samples_its_target_on_a_ladder(engine, reports):
    def step(*given):
        return walk(*given, report=lambda value, _: value if reports else None)

    kernel = Kernel([Move(step, accepts_itself=True, weight=3)], lockstep=engine == "batched")
    run = sample(kernel, beta_target(), start=[0, 0], rungs=2, draws=3000, engine=engine)
    alpha0 = run.draws.states.alpha0
    assert abs(z_score(alpha0, 6 / 9)) < 4 and abs(z_score(alpha0**2, 6 * 7 / 90)) < 4
    np.testing.assert_allclose(run.draws.log_likelihood, beta(run.draws.states, None))
    assert 0.3 < run.moves[0]["accepted"] / run.moves[0]["proposed"] < 0.9


@pytest.mark.parametrize("lockstep", [False, True])
def test_a_step_that_accepts_itself_wastes_no_likelihood(lockstep):
    calls = []

    def counted(state, z):
        jax.debug.callback(calls.append, state.alpha0)
        return beta(state, z)

    kernel, target = Kernel([Move(walk, accepts_itself=True)], lockstep=lockstep), beta_target(counted)
    chains = jax.vmap(lambda key: kernel.init(key, target))(keys := jax.random.split(jax.random.key(0), 3))
    step = jax.vmap(lambda key, chain: kernel.step(key, chain, target)[0])
    jax.effects_barrier()
    calls.clear()
    jax.block_until_ready(step(keys, chains))
    jax.effects_barrier()
    assert len(calls) == 3


def test_a_move_that_reads_neither_function_compiles_neither():
    def likelihoods_in(*moves):
        kernel, target = paper_kernel().with_moves(*moves), beta_target()
        chain = kernel.init(key := jax.random.key(0), target)
        return jax.jit(kernel.step).lower(key, chain, target).as_text().count("log_plus_one")

    assert likelihoods_in(lambda key, state, context: Proposal(state, 0.0)) == likelihoods_in() > 0
    assert likelihoods_in(Move(walk, accepts_itself=True)) > likelihoods_in()


def test_a_step_into_nothing_is_counted_and_not_taken():
    def leap(key, state, context):
        return Transition(state._replace(alpha0=jnp.where(jax.random.bernoulli(key), 1.5, 1.0)))

    with pytest.warns(tmjax.TmjaxWarning) as caught:
        run = sample(Kernel([Move(leap, accepts_itself=True)]), beta_target(), rungs=1, draws=20)
    assert run.moves[0]["invalid"] == 80 and (run.draws.states.alpha0 < 1).all()
    assert any("your own prior or likelihood" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("rate", [0.15, 0.8])
def test_a_step_size_adapts_to_its_moves_own_rate(rate):
    def step(key, state, context):
        return Proposal(state._replace(alpha0=state.alpha0 + context.step_size * jax.random.normal(key)), 0.0)

    run = sample(Kernel([Move(step, target_rate=rate, max_step_size=9)]), beta_target(), rungs=1, draws=3000)
    assert run.moves[0]["accepted"] / run.moves[0]["proposed"] == pytest.approx(rate, abs=0.05)


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({}, "passed"),
        ({"jacobian": False}, "not reversible"),
        ({"power": 1}, "seems not to read context.power"),
        ({"report": lambda value, context: context.power * value}, "without the power"),
    ],
)
def test_the_check_judges_a_step_that_accepts_itself(faults, words):
    move = Move(lambda *given: walk(*given, **faults), accepts_itself=True)
    verdict = str(tmjax.check_move(move, data=beta_target(), tries=100_000))
    assert words in verdict
    assert ("seems not" in verdict) == ("power" in faults)


def test_the_likelihood_does_not_hide_a_missing_jacobian():
    assert not tmjax.check_move(Move(lambda *given: walk(*given, jacobian=False), accepts_itself=True))


def test_a_value_that_the_model_reads_is_never_out_of_date():
    def weighted(state, z):
        return weight * state.alpha0 + table[0]

    def values(target):
        start = paper_kernel().init(jax.random.key(0), target, start=(np.zeros(4), 0.5, np.ones(4)))
        return float(start.log_likelihood[0]), float(
            jax.jit(target.space.log_prior)(start.state, target.prior)
        )

    prior, found = Prior(log_factor=lambda state: weighted(state, None) + (table * state.alpha0).sum()), []
    for weight, table in [(1, np.zeros(2)), (1 + 2e-9, np.zeros(2)), (1, np.array([0, 4.0]))]:  # noqa: B007
        found.append(values(make_target(Z, prior=prior, log_likelihood=weighted)))
    np.testing.assert_allclose(np.diff(found, axis=0), [[1e-9, 1e-9], [-1e-9, 2 - 1e-9]], rtol=1e-5)
    weight = 7
    stale = make_target(Z, log_likelihood=weighted)
    weight = 8
    with pytest.raises(InputError, match="has changed since its target was made"):
        values(stale)


def test_the_check_holds_a_step_to_the_priors_factor():
    def from_the_plain_prior(key, state, context):
        return Transition(state._replace(alpha0=context.prior.alpha_quantile(jax.random.uniform(key))))

    move, factor = (
        Move(from_the_plain_prior, accepts_itself=True),
        Prior(log_factor=lambda state: state.alpha0),
    )
    flat = [make_target(Z, likelihood=False, prior=prior) for prior in (Prior(), factor)]
    assert [bool(tmjax.check_move(move, data=target, tries=20_000)) for target in flat] == [True, False]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Move(walk, target_rate=57), "between 0 and 1"),
        (lambda: tmjax.check_move(walk, data=beta_target()), "accepts_itself=True"),
        (lambda: tmjax.check_move(Move(lambda k, s, c: (s, 0), accepts_itself=True)), "Transition"),
        (lambda: tmjax.check_move(walk, data=beta_target(), prior=Prior()), "settles prior="),
        (lambda: tmjax.check_move(walk, data=Z, variables=4), "for simulated data"),
        (lambda: Prior(log_factor=2.0), "a function of the state"),
        (lambda: make_target(Z, prior=Prior(log_factor=lambda state: state.alpha)), r"shape \(4,\)"),
        (lambda: make_target(Z, prior=Prior(log_factor=lambda state: state.alpha0 < 1)), "bool"),
        (lambda: make_target(Z, prior=Prior(log_factor=lambda state: None)), "not None"),
        (lambda: make_target(Z, prior=Prior(log_factor=lambda x: x.alpha0), depth="any"), "needs depth=2"),
        (lambda: make_target(Z, prior=Prior(log_factor=lambda x: Z[0][x.labels].sum())), "jnp.asarray"),
        (lambda: make_target(Z, log_likelihood=lambda state, z: z), "one number"),
        (lambda: make_target(Z, log_likelihood=beta, times=TIMES), "times= is for the built-in"),
        (lambda: make_target(Z, log_likelihood=beta, likelihood=False), "likelihood=False is for"),
    ],
)
def test_a_mistake_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize("incremental", [False, True])
def test_such_moves_trace_under_shard_map_and_in_float32(incremental):
    prior = Prior(log_factor=lambda state: -state.alpha0)

    def uphill(key, state, context):
        slope = jax.grad(lambda alpha0: context.log_likelihood(state._replace(alpha0=alpha0)))(state.alpha0)
        return Proposal(state._replace(alpha0=state.alpha0 + slope), 0.0)

    kernel = Kernel(
        [*paper_kernel().moves, uphill, Move(walk, accepts_itself=True, target_rate=0.4)], lockstep=True
    )
    mesh = jax.sharding.AbstractMesh((2,), ("chains",), axis_types=(jax.sharding.AxisType.Auto,))
    by_chain = jax.sharding.PartitionSpec("chains")
    with jax.enable_x64(False):
        target = make_target(Z, prior=prior, incremental=incremental)
        step = jax.vmap(lambda key: kernel.step(key, kernel.init(key, target), target)[0].state)
        sharded = jax.shard_map(step, mesh=mesh, in_specs=by_chain, out_specs=by_chain)
        alpha = jax.eval_shape(sharded, jax.random.split(jax.random.key(0), 4)).alpha
    assert (alpha.shape, alpha.dtype) == ((4, 4), np.float32)
