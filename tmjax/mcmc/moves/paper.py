"""The paper's moves: the steps of the α's (section 4.1), and the split, merge and swap (section 4.2).

They use only what `tmjax.mcmc` exports, so any of them can be copied as the start of a move of your own.
A move returns its proposal with the log of `reverse proposal density / forward density · |Jacobian|`. The
kernel adds the ratios of the priors and of the likelihoods.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from tmjax.mcmc import (
    Context,
    Proposal,
    State,
    choose,
    cluster_sizes,
    columns,
    log_subset_count,
    proper_subset,
    replace,
    subset_of_size,
    uniforms,
)

# The probability of the jump to 1, and so also of the window, where both are open.
_HALF = 0.5
# The paper's η: the most that a split moves an α.
ETA = 0.4


# The steps of the α's


class Step(NamedTuple):
    """A new value of one α.

    Attributes:
        tunes: whether both values are below 1. Only such steps may tune the window: jumps to and from 1 get
            rarer as it shrinks, so they would close it.
    """

    alpha: Float[Array, ""]
    log_correction: Float[Array, ""]
    tunes: Bool[Array, ""]


class _Window(NamedTuple):
    """The part of (0, 1) within a step of some α, and whether that α may jump to 1 instead."""

    low: Float[Array, ""]
    width: Float[Array, ""]
    may_jump: Bool[Array, ""]

    @classmethod
    def around(cls, alpha: Float[Array, ""], step_size: Float[Array, ""]) -> "_Window":
        low, high = jnp.maximum(alpha - step_size, 0), jnp.minimum(alpha + step_size, 1)
        return cls(low=low, width=high - low, may_jump=(alpha < 1) & (alpha + step_size >= 1))

    def density(self, alpha: Float[Array, ""]) -> Float[Array, ""]:
        """Compute the paper's q for proposing `alpha`, which is a mass at 1 and a density below it."""
        return jnp.where(self.may_jump, _HALF, 1) / jnp.where(alpha == 1, 1, self.width)


def window_step(
    old: Float[Array, ""], step_size: Float[Array, ""], *, jump: Float[Array, ""], position: Float[Array, ""]
) -> Step:
    """Propose an α uniformly within ± `step_size` (the paper's ε), or jump to 1 if the window reaches it.

    The uniform number `jump` decides whether to go to 1, and `position` where else to go.
    """
    window = _Window.around(old, step_size)
    new = jnp.where(window.may_jump & (jump < _HALF), 1, window.low + window.width * position)
    log_correction = jnp.log(_Window.around(new, step_size).density(old) / window.density(new))
    return Step(alpha=new, log_correction=log_correction, tunes=(old < 1) & (new < 1))


def alpha0_step(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Step α0.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: its `step_size` is half the window's width.

    Returns:
        The state with the new α0, and the log ratio of the two windows' densities.
    """
    uniform = uniforms(key, state.alpha.dtype, jump=(), position=())
    step = window_step(state.alpha0, context.step_size, jump=uniform.jump, position=uniform.position)
    return Proposal(state._replace(alpha0=step.alpha), step.log_correction, tunes=step.tunes)


def cluster_step(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Step one cluster's α. A singleton's has no effect on the likelihood, and is drawn from the prior.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: names the `cluster`, and its `step_size` is half the window's width.

    Returns:
        The state with the new α_k, and the log ratio of the two proposal densities.
    """
    uniform = uniforms(key, state.alpha.dtype, jump_or_redraw=(), position=())
    old, prior = state.alpha[context.cluster], context.prior
    step = window_step(old, context.step_size, jump=uniform.jump_or_redraw, position=uniform.position)

    redrawn = prior.alpha_quantile(uniform.jump_or_redraw)
    redraw_correction = prior.alpha_log_density(old) - prior.alpha_log_density(redrawn)

    alone = (state.labels == context.cluster).sum() == 1
    alpha = replace(state.alpha, context.cluster, jnp.where(alone, redrawn, step.alpha))
    log_correction = jnp.where(alone, redraw_correction, step.log_correction)
    return Proposal(state._replace(alpha=alpha), log_correction, tunes=step.tunes & ~alone)


# The moves of the tree


def split_merge(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Split a cluster in two with α ± u, or merge two with their mean α, each half of the time.

    Both directions are described by one merged cluster and its two parts, `first` and `second`. The
    correction is worked out for the split, and that of the merge is its negative.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: not used.

    Returns:
        The new state and its correction. It declines where there is nothing to split or to merge, and a
        merge that no split could undo.
    """
    labels, alpha, sizes = state.labels, state.alpha, cluster_sizes(state.labels)
    uniform = uniforms(
        key, alpha.dtype, direction=(), first=(), second_or_offset=(), order=labels.shape, subset_size=()
    )
    splitting = uniform.direction < 0.5

    # Pick the clusters. One that is to split needs two variables, and its second part a new label.
    first = choose(uniform.first, sizes >= jnp.where(splitting, 2, 1))
    others = (sizes > 0) & (columns(labels) != first)
    new_label = jnp.where(sizes == 0, columns(labels), 0).max()
    second = jnp.where(splitting, new_label, choose(uniform.second_or_offset, others))

    # Regroup their variables.
    members = (labels == first) | (labels == second)
    leaving = splitting & proper_subset(uniform.order, uniform.subset_size, members)
    new_labels = jnp.where(leaving, second, jnp.where(members, first, labels))

    # Give the parts α ± u, with u uniform on ±reach so that both stay in (0, 1].
    merged_alpha = jnp.where(splitting, alpha[first], (alpha[first] + alpha[second]) / 2)
    reach = jnp.minimum(ETA, jnp.minimum(merged_alpha, 1 - merged_alpha))
    offset = jnp.where(splitting, reach * (2 * uniform.second_or_offset - 1), 0)
    new_alpha = replace(replace(alpha, second, merged_alpha - offset), first, merged_alpha + offset)

    # u has the density 1 / (2·reach), and the Jacobian is 2. At α = 1 there is no u.
    log_jacobian_over_density = jnp.where(merged_alpha < 1, jnp.log(4 * reach), 0)
    uninvolved_sizes = jnp.where(others & (columns(labels) != second), sizes, 0)
    log_selection = _log_selection_ratio(uninvolved_sizes, members.sum(), alpha.dtype)
    log_split_correction = log_selection + log_jacobian_over_density

    both_or_neither_at_one = (alpha[first] == 1) == (alpha[second] == 1)
    a_split_could_undo = both_or_neither_at_one & (jnp.abs(alpha[first] - alpha[second]) <= 2 * reach)
    possible = jnp.where(splitting, sizes[first] > 1, others.any() & a_split_could_undo)
    log_correction = jnp.where(splitting, log_split_correction, -log_split_correction)
    proposed = state._replace(labels=new_labels, alpha=new_alpha)
    return Proposal(proposed, jnp.where(possible, log_correction, -jnp.inf), tunes=False)


def _log_selection_ratio(
    uninvolved_sizes: Int[Array, " D"], merged_size: Int[Array, ""], dtype: Any
) -> Float[Array, ""]:
    """Compute log(P(picking this merge) / P(picking this split)), a factor that the paper omits."""
    clusters_after_split = ((uninvolved_sizes > 0).sum() + 2).astype(dtype)
    log_merge = -jnp.log(clusters_after_split * (clusters_after_split - 1) / 2)
    splittable_after_merge = ((uninvolved_sizes > 1).sum() + 1).astype(dtype)
    # A subset with α + u and its complement with α - u are the same split.
    log_split = math.log(2) - jnp.log(splittable_after_merge) - log_subset_count(merged_size, dtype)
    return log_merge - log_split


def swap(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Let two clusters exchange equally many variables, and keep their α's.

    Their sizes do not change, so the way back is as likely as the way there.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: not used.

    Returns:
        The state after the exchange, with a correction of 0. It declines if there is one cluster.
    """
    labels, sizes = state.labels, cluster_sizes(state.labels)
    uniform = uniforms(key, state.alpha.dtype, first=(), second=(), count=(), order=labels.shape)

    first = choose(uniform.first, sizes > 0)
    others = (sizes > 0) & (columns(labels) != first)
    second = choose(uniform.second, others)

    count = 1 + (uniform.count * jnp.minimum(sizes[first], sizes[second])).astype(jnp.int32)
    leave_first = subset_of_size(uniform.order, labels == first, count)
    leave_second = subset_of_size(uniform.order, labels == second, count)
    swapped = jnp.where(leave_second, first, jnp.where(leave_first, second, labels))
    return Proposal(state._replace(labels=swapped), jnp.where(others.any(), 0, -jnp.inf), tunes=False)
