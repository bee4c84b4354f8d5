"""A split and merge that the pairwise dependence guides, with two anchors as in Jain and Neal's sampler."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from tmjax.mcmc.helpers import choose, columns, replace, uniforms
from tmjax.mcmc.moves.guess import favour, guess, mean_over_pairs, student_cdf, trust
from tmjax.mcmc.state import Context, Proposal, State
from tmjax.model.loops import take

# Arrays of three describe the two parts of a split, and then the cluster that they merge into.
_FIRST_PART, _SECOND_PART, _WHOLE = 0, 1, 2


class _Anchors(NamedTuple):
    """Two variables, which a split puts in different parts."""

    first: Int[Array, ""]
    second: Int[Array, ""]


def guided_split_merge(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """Pick two variables. If they share a cluster, split it between them; if not, merge their clusters.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: its pairwise estimates guide the division and the new α's.

    Returns:
        The split or merged state and its correction. It declines most tries that the pairs speak against.
    """
    return _split_or_merge(key, state, context, screened=True)


def unscreened_split_merge(key: PRNGKeyArray, state: State, context: Context) -> Proposal:
    """`guided_split_merge` for chains in lockstep, where a declined try costs as much as any other.

    Args:
        key: for the move's random numbers.
        state: the current one, in canonical form.
        context: its pairwise estimates guide the division and the new α's.

    Returns:
        The split or merged state and its correction.
    """
    return _split_or_merge(key, state, context, screened=False)


def _split_or_merge(key: PRNGKeyArray, state: State, context: Context, screened: bool) -> Proposal:
    """Propose either direction. The correction is worked out for the split, and negated for the merge."""
    labels, alpha0, alpha = state
    uniform = uniforms(
        key,
        alpha.dtype,
        first_anchor=(),
        second_anchor=(),
        sharpness=(),
        alphas=(3,),
        trust=(),
        screening=(),
        sides=labels.shape,
    )
    anchors = _pick_anchors(uniform.first_anchor, uniform.second_anchor, context)
    splitting = labels[anchors.first] == labels[anchors.second]
    members = (labels == labels[anchors.first]) | (labels == labels[anchors.second])

    # Divide the members between the anchors. A merge needs the probability of the reverse division.
    probability = _probability_of_first_part(anchors, members, uniform.sharpness, context)
    with_first = jnp.where(splitting, uniform.sides < probability, labels == labels[anchors.first])
    log_division = jnp.log(jnp.where(members, jnp.where(with_first, probability, 1 - probability), 1)).sum()

    # Draw an α for each cluster that is new, and take the density of the old ones too.
    clusters = jnp.stack([members & with_first, members & ~with_first, members])
    sizes = clusters.sum(1)
    pair_sums = jnp.where(clusters, jnp.where(clusters[:, None], context.log_pairwise, 0).sum(2), 0).sum(1)
    guesses = guess(pair_sums, sizes, alpha0, context)
    old_alphas = take(alpha, take(labels, jnp.stack([anchors.first, anchors.second, anchors.first])))
    is_new = (jnp.arange(3) != _WHOLE) == splitting
    alphas = jnp.where(is_new, guesses.quantile(uniform.alphas), old_alphas)
    log_density = guesses.log_density(alphas)
    log_split_correction = (
        log_density[_WHOLE] - log_density[_FIRST_PART] - log_density[_SECOND_PART] - log_division
    )

    # Most tries that the pairs speak against are declined here, before they cost a likelihood.
    log_odds_of_split = jnp.zeros_like(alpha0)
    if screened:
        log_odds_of_split = trust(uniform.trust, context) * _gain_of_splitting(pair_sums, sizes, alpha0)
    # Passing this screen is part of proposing, so the correction has the ratio of the two ways' passing.
    log_split_correction += jnp.log(favour(-log_odds_of_split) / favour(log_odds_of_split))
    goes_on = uniform.screening < favour(jnp.where(splitting, log_odds_of_split, -log_odds_of_split))

    # Each anchor's column is free to be a label, since other clusters are labelled by their own members.
    new_labels = jnp.where(members, jnp.where(splitting & ~with_first, anchors.second, anchors.first), labels)
    new_alpha = replace(alpha, anchors.second, alphas[_SECOND_PART])
    new_alpha = replace(new_alpha, anchors.first, jnp.where(splitting, alphas[_FIRST_PART], alphas[_WHOLE]))
    log_correction = jnp.where(splitting, log_split_correction, -log_split_correction)
    proposed = state._replace(labels=new_labels, alpha=new_alpha)
    return Proposal(proposed, jnp.where(goes_on, log_correction, -jnp.inf), tunes=False)


def _pick_anchors(for_first: Float[Array, ""], for_second: Float[Array, ""], context: Context) -> _Anchors:
    """Pick any variable, and one that tends to depend on it. The choice ignores the state, so it cancels."""
    pairs = context.log_pairwise
    first = (for_first * len(pairs)).astype(jnp.int32)
    second = choose(for_second, jnp.where(columns(pairs) == first, 0, (0.1 - pairs[first]) ** 2))
    return _Anchors(first=first, second=second)


def _probability_of_first_part(
    anchors: _Anchors, members: Bool[Array, " D"], for_sharpness: Float[Array, ""], context: Context
) -> Float[Array, " D"]:
    """Sort the members by their nearer anchor, and favour the side that each depends on more."""
    pairs = context.log_pairwise
    is_first, is_second = columns(members) == anchors.first, columns(members) == anchors.second
    nearer_first = ~is_second & ((pairs[anchors.first] < pairs[anchors.second]) | is_first)
    sides = jnp.stack([members & nearer_first, members & ~nearer_first])
    others_on_side = jnp.maximum(sides.sum(1, keepdims=True) - sides, 1).astype(pairs.dtype)
    with_first_side, with_second_side = jnp.where(sides[:, None], pairs, 0).sum(2) / others_on_side

    # The sharpness varies from try to try, and no division is impossible, as the pairs can mislead.
    sharpness = 6 * for_sharpness * jnp.sqrt(context.rows * context.power)
    probability = 0.002 + 0.996 * student_cdf(sharpness * (with_second_side - with_first_side))
    return jnp.where(is_first, 1, jnp.where(is_second, 0, probability))


def _gain_of_splitting(
    pair_sums: Float[Array, "3"], sizes: Int[Array, "3"], alpha0: Float[Array, ""]
) -> Float[Array, ""]:
    """Compute how much a split lowers the squared error of the pairwise estimates.

    Pairs within a part are then fitted by that part's own mean, and pairs between the parts by α0.
    """
    means = mean_over_pairs(pair_sums, sizes)
    sum_between = pair_sums[_WHOLE] - pair_sums[_FIRST_PART] - pair_sums[_SECOND_PART]
    between = sum_between / (2 * sizes[_FIRST_PART] * sizes[_SECOND_PART]).astype(means.dtype)
    gain_within = ((sizes - 1).astype(means.dtype) * (means - means[_WHOLE]) ** 2).sum()
    return gain_within + (between - means[_WHOLE]) ** 2 - (between - jnp.log(alpha0)) ** 2
