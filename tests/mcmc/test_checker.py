import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chisquare

import tmjax
from tests.enumeration import all_partitions
from tests.mcmc.test_posterior import prior_probabilities
from tests.support import simulate
from tmjax.mcmc import (
    Partitions,
    Proposal,
    auto_kernel,
    cluster_sizes,
    free_label,
    moves,
    paper_kernel,
    pick_cluster,
    replace,
)

BUILT_IN = {move.name: move for kernel in (paper_kernel(), auto_kernel(6)) for move in kernel.moves}


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_move_passes(name):
    verdict = tmjax.check_move(BUILT_IN[name], tries=100_000)
    assert verdict, str(verdict)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize(("variables", "prior"), [(3, tmjax.Prior(0.0)), (8, tmjax.Prior(0.2, 0.6, 5))])
def test_built_in_moves_pass_a_stricter_check(name, variables, prior):
    verdict = tmjax.check_move(BUILT_IN[name], prior=prior, variables=variables, tries=500_000)
    assert verdict, str(verdict)


def scale_without_jacobian(key, state, context):
    alpha0 = state.alpha0 * jnp.exp(0.5 * jax.random.normal(key))
    return Proposal(state._replace(alpha0=alpha0), jnp.where(state.alpha0 < 1, 0, -jnp.inf))


def _direction(before, after):
    return (cluster_sizes(after.labels) > 0).sum() - (cluster_sizes(before.labels) > 0).sum()


def split_without_jacobian(key, state, context):
    new, log_correction, _ = moves.split_merge(key, state, context)
    continuous = ((new.labels != state.labels) & (state.alpha < 1)).any()
    return Proposal(new, log_correction - _direction(state, new) * continuous * jnp.log(2))


def split_without_choice_of_pair(key, state, context):
    new, log_correction, _ = moves.split_merge(key, state, context)
    apart = jnp.maximum((cluster_sizes(new.labels) > 0).sum(), (cluster_sizes(state.labels) > 0).sum())
    return Proposal(
        new, log_correction + _direction(state, new) * jnp.log(jnp.maximum(apart * (apart - 1) / 2, 1))
    )


def reallocate_with_a_wrong_sum(key, state, context, share=0.8):
    """It proposes no α, and so has no Jacobian. A share of 1 is right."""
    which, where = jax.random.split(key)
    columns, sizes = jnp.arange(len(state.labels)), cluster_sizes(state.labels)
    own = state.labels[variable := jax.random.choice(which, columns)]
    weights = jnp.where(sizes > 0, 4 * state.alpha, -jnp.inf)
    forward = jnp.where(columns == own, -jnp.inf, weights)
    back = jnp.where(columns == (new := jax.random.categorical(where, forward)), -jnp.inf, weights)
    log_correction = back[own] - forward[new] + share * (jax.nn.logsumexp(forward) - jax.nn.logsumexp(back))
    possible = (sizes[own] > 1) & ((sizes > 0).sum() > 1)
    labels = replace(state.labels, variable, new.astype(state.labels.dtype))
    return Proposal(state._replace(labels=labels), jnp.where(possible, log_correction, -jnp.inf))


def test_a_selection_by_the_alphas_is_not_taken_for_a_jacobian():
    verdict = str(tmjax.check_move(reallocate_with_a_wrong_sum, tries=100_000))
    assert "A selection probability" in verdict and "Jacobian" not in verdict and "atom" not in verdict
    assert tmjax.check_move(partial(reallocate_with_a_wrong_sum, share=1), tries=100_000)


def test_data_of_many_variables_under_a_factor():
    z = simulate(0, 50, np.arange(24) % 4, 0.9, [0.4] * 4)
    prior = tmjax.Prior(log_factor=lambda state: jnp.where(state.alpha0 < 0.2, -jnp.inf, -state.alpha[0]))
    verdicts = [
        tmjax.check_move(move, data=z, prior=prior, tries=20_000)
        for move in (moves.split_merge, split_without_jacobian)
    ]
    assert list(map(bool, verdicts)) == [True, False]


@pytest.mark.parametrize("prior", [tmjax.Prior(), tmjax.Prior(concentration=0.7, max_clusters=3)])
def test_the_states_follow_the_prior_of_partitions(prior):
    labels = Partitions().prior_sampler(prior, 5)(np.random.default_rng(0), 50_000).labels
    counts, expected = (labels[:, None] == all_partitions(5)).all(2).sum(0), prior_probabilities(prior)
    assert counts[expected > 0].sum() == 50_000
    assert chisquare(counts[expected > 0], 50_000 * expected[expected > 0]).pvalue > 0.001


def walk_off_the_atom(key, state, context):
    return Proposal(state._replace(alpha0=state.alpha0 + 0.2 * jax.random.normal(key)), 0.0)


def label_out_of_range(key, state, context):
    label, _ = pick_cluster(key, state.labels)
    return Proposal(state._replace(labels=replace(state.labels, label, free_label(state.labels))), 0.0)


def rotate(key, state, context):
    """Leaves the prior as it is, but would not leave a posterior."""
    return Proposal(state._replace(alpha0=jnp.where(state.alpha0 < 1, (state.alpha0 + 0.3) % 1, 1)), 0.0)


@pytest.mark.parametrize(
    ("move", "words"),
    [
        (scale_without_jacobian, "A Jacobian"),
        (split_without_jacobian, "A Jacobian"),
        (split_without_choice_of_pair, "A selection probability"),
        (walk_off_the_atom, "The atom at 1"),
        (label_out_of_range, "invalid partition"),
        (rotate, "cycle"),
        (lambda key, state, context: Proposal(state, jnp.nan), "NaN"),
        (lambda key, state, context: Proposal(state, 0.0), "never changes"),
        (dataclasses.replace(BUILT_IN["swap"], schedule="each_cluster"), "must not change the partition"),
    ],
)
def test_a_fault_is_named(move, words):
    verdict = tmjax.check_move(move, tries=50_000)
    assert not verdict
    assert words in str(verdict)
    other_causes = {"A Jacobian", "A selection probability", "The atom at 1"} - {words}
    if len(other_causes) == 2:
        assert not any(cause in str(verdict) for cause in other_causes)


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda key, state, context: state, "must return Proposal"),
        (lambda key, state, context: (state._replace(alpha=state.alpha[1:]), 0.0), "alpha of shape"),
        (lambda key, state, context: (state._replace(labels=state.alpha), 0.0), "must be integers"),
    ],
)
def test_a_malformed_answer_is_an_error(move, message):
    with pytest.raises(tmjax.InputError, match=message):
        tmjax.check_move(move)
