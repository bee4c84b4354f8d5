"""Test a move for detailed balance.

States are drawn exactly from the prior and given one try each, so the move need not be able to reach every
tree. If it is valid, each kind of transition is as frequent as its reverse. The kernel supplies the
likelihood ratio itself, so balance under the prior implies balance under every posterior.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from tmjax.base.validation import whole_number
from tmjax.mcmc.helpers import choose
from tmjax.mcmc.move import Move, Propose, as_move, run_move
from tmjax.mcmc.state import State
from tmjax.mcmc.target import Target, make_target, move_context
from tmjax.mcmc.turn import weigh_proposal
from tmjax.model.partitions import all_partitions
from tmjax.model.priors import Prior
from tmjax.model.simulate import nested_logistic

_BATCH = 10_000
# By Hoeffding's bound, a valid move exceeds this in any of the few thousand sums less than once in 1,000.
_LIMIT = 5.6
_ENOUGH = 100

_ATOM = "The atom at 1 is mishandled: 1 has a mass and not a density, and every way off it needs a way back."
_DENSITY = "A Jacobian or the density of a proposed α is missing from log_correction, or is upside down."
_SELECTION = (
    "A selection probability is missing from log_correction or is upside down: count the chance of picking "
    "the direction, the cluster and the subset, both ways."
)


@dataclass(frozen=True)
class MoveCheck:
    """The verdict of `check_move`. It is true if the move passed, and prints as sentences.

    Attributes:
        name: the move's.
        problems: what was found, with its likely cause.
        tries: how many states the move was tried on.
        acceptance: the share of them that it would have changed, under the prior.
    """

    name: str
    problems: tuple[str, ...]
    tries: int
    acceptance: float

    @property
    def passed(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if self.passed:
            return (
                f"{self.name} passed: no imbalance in {self.tries:,} tries, {self.acceptance:.1%} accepted."
            )
        return "\n".join([f"{self.name} failed.", *(f"- {problem}" for problem in self.problems)])


class _Tries(NamedTuple):
    before: State
    after: State
    chance: Float[Array | np.ndarray, " tries"]
    unsound: Bool[Array | np.ndarray, " tries"]
    bad_labels: Bool[Array | np.ndarray, " tries"]


def check_move(
    move: Move | Propose,
    *,
    prior: Prior | None = None,
    variables: int = 6,
    tries: int = 300_000,
    seed: int = 0,
) -> MoveCheck:
    """Test whether a move leaves the posterior unchanged, and say what is off if it does not.

    The move sees simulated data, and step sizes and powers that vary from try to try. A fault in a branch
    that is seldom accepted, or that needs more `variables`, can pass; more `tries` find smaller ones.

    Args:
        move: a `Move`, or its proposal function.
        prior: what the states are drawn from; by default the paper's.
        variables: how many, from 2 to 10.
        tries: about how many states the move is tried on.
        seed: the same seed gives the same verdict.

    Returns:
        A verdict that is true if the move passed, and prints as sentences.

    Examples:
        This move only ever lowers α0, so it has no way back.

        >>> import tmjax
        >>> from tmjax.mcmc import Proposal
        >>> def shrink(key, state, context):
        ...     return Proposal(state._replace(alpha0=0.9 * state.alpha0), 0.0)
        >>> verdict = tmjax.check_move(shrink, tries=10_000)
        >>> verdict.passed
        False
        >>> print(verdict)
        shrink failed.
        ...α0 drifts...
    """
    move, prior = as_move(move), prior or Prior()
    variables = whole_number(variables, "variables=", least=2, most=10)
    tries = whole_number(tries, "tries=")
    with jax.enable_x64(True):
        made = _try_move(move, prior, variables, -(-tries // _BATCH), seed)
    regroups = (made.before.labels != made.after.labels).any(1)
    problems = []
    if made.bad_labels.any():
        problems.append(
            f"{made.bad_labels.mean():.1%} of the proposals are an invalid partition. Labels must lie in "
            f"0..D-1; return a log_correction of -inf where the move is impossible."
        )
    if (unsound := made.unsound & ~made.bad_labels).any():
        problems.append(
            f"{unsound.mean():.1%} of the proposals have a NaN parameter, or a NaN or +inf correction."
        )
    if move.schedule == "each_cluster" and (regroups & (made.chance > 0)).any():
        problems.append("A move scheduled for each cluster must not change the partition.")
    problems += _imbalances(made)
    changes = (
        regroups | (made.before.alpha != made.after.alpha).any(1) | (made.before.alpha0 != made.after.alpha0)
    )
    if not problems and made.chance[changes].sum() < _ENOUGH:
        problems.append("The move almost never changes the state, so it could not be tested.")
    return MoveCheck(move.name, tuple(problems), len(changes), float(np.mean(made.chance * changes)))


def _try_move(move: Move, prior: Prior, size: int, batches: int, seed: int) -> _Tries:
    data_key, move_key = jax.random.split(jax.random.key(seed))
    z = nested_logistic(data_key, 30, np.arange(size) % 3, np.float64(0.85), np.array([0.4, 0.7, 1]))
    target = make_target(z, prior=prior, likelihood=False)
    partitions = all_partitions(size).astype(np.int32)
    sizes = (partitions[:, None] == np.arange(size)[:, None]).sum(2)
    weights = np.exp(np.asarray(target.prior.log_cluster)[sizes].sum(1)) * (
        (sizes > 0).sum(1) <= target.prior.max_clusters
    )

    def once(key: Array, state: State, uniform: Array, target: Target) -> _Tries:
        for_step_size, for_cluster, for_power = uniform
        context = move_context(
            target,
            power=1 - 0.95 * for_power,
            step_size=jnp.minimum(move.step_size * 5 ** (2 * for_step_size - 1), move.max_step_size),
            cluster=choose(for_cluster, target.space.occupied(state)) * (move.schedule == "each_cluster"),
        )
        proposal = run_move(move.propose, key, state, context)
        candidate = weigh_proposal(target, target.space.log_prior(state, target.prior), proposal)
        outside = ((proposal.state.labels < 0) | (proposal.state.labels >= size)).any()
        return _Tries(
            before=state,
            after=candidate.state,
            chance=jnp.exp(jnp.minimum(candidate.log_ratio, 0)),
            unsound=~candidate.sound,
            bad_labels=~candidate.sound & outside,
        )

    batch, random, results = jax.jit(jax.vmap(once, (0, 0, 0, None))), np.random.default_rng(seed), []
    for key in jax.random.split(move_key, (batches, _BATCH)):
        labels = random.choice(partitions, _BATCH, p=weights / weights.sum())
        values = np.minimum((1 - random.random((_BATCH, size + 1))) / (1 - prior.atom), 1)
        states = State(labels, values[:, -1], np.take_along_axis(values, labels, 1))  # type: ignore[arg-type]
        results.append(batch(key, states, random.random((_BATCH, 3)), target))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _features(state: State) -> dict[str, np.ndarray]:
    labels, alpha0, alpha = (np.asarray(values) for values in state)
    count = labels.shape[1]
    leads, sizes = labels == np.arange(count), (labels[:, None] == labels[..., None]).sum(2)
    clusters = leads.sum(1)
    features = {
        "the number of clusters": clusters,
        "the number of α's at 1": (leads & (alpha == 1)).sum(1) + (alpha0 == 1),
        "α0": alpha0,
        "the distance of α0 from ½": np.abs(alpha0 - 0.5),
        "the mean α_k": (alpha * leads).sum(1) / clusters,
        "the distance of the α_k from ½": (np.abs(alpha - 0.5) * leads).sum(1) / clusters,
        "the spread of the α_k": alpha.std(1),
        "the number of singletons": (sizes == 1).sum(1),
        "the number of clustered pairs": sizes.sum(1),
    }
    features |= {f"the α of variable {i}": alpha[:, i] for i in range(count)}
    return features | {
        f"the bond of variables {i} and {j}": labels[:, i] == labels[:, j]
        for j in range(count)
        for i in range(j)
    }


def _worst_imbalance(before: dict, after: dict, chance: Any, rows: np.ndarray) -> str:
    """Tests sums of f(x) g(x') - g(x) f(x'), which are symmetric about 0 under detailed balance."""
    before, after = ({name: values[rows] for name, values in side.items()} for side in (before, after))
    chance = chance[rows]
    x, y = (np.column_stack([np.ones(len(chance)), *features.values()]) for features in (before, after))
    centre = (x.sum(0) + y.sum(0)) / max(2 * len(x), 1) * (np.arange(x.shape[1]) > 0)
    x, y, weight = x - centre, y - centre, chance[:, None]
    flow, squares = (weight * x).T @ y, (weight**2 * x**2).T @ y**2
    variance = squares + squares.T - 2 * (weight**2 * x * y).T @ (x * y)
    score = np.abs(flow - flow.T) / np.sqrt(np.maximum(variance, 0) + 1e-6)
    if score.max() < _LIMIT:
        return ""
    names = list(before)
    if score[0].max() < _LIMIT:
        first, second = np.unravel_index(score.argmax(), score.shape)
        return f"it goes round in a cycle between {names[first - 1]} and {names[second - 1]}"
    name = names[int(np.argmax(score[0] >= _LIMIT)) - 1]
    rises, falls = chance[after[name] > before[name]].sum(), chance[after[name] < before[name]].sum()
    return f"{name} drifts: it rose {rises:,.0f} times and fell {falls:,.0f} times"


def _imbalances(made: _Tries) -> list[str]:
    """Kinds of transition are judged apart, since which of them fail points to the cause."""
    made = jax.tree.map(lambda values: values[made.chance > 0], made)
    states = made.before, made.after
    bonds = [state.labels[:, None] == state.labels[..., None] for state in states]
    moved = (bonds[0] != bonds[1]).any(2)
    at_one = [state.alpha == 1 for state in states]
    regroups = moved.any(1)
    crosses = (at_one[0] != at_one[1]).any(1) | ((states[0].alpha0 == 1) != (states[1].alpha0 == 1))
    only_atoms = regroups & ~crosses & (at_one[0] | ~moved).all(1)
    no_atoms = regroups & ~crosses & ~(at_one[0] & moved).any(1)
    kinds = {
        "Within a partition": ~regroups & ~crosses,
        "When an α moves to or from 1": ~regroups & crosses,
        "Among clusters with α = 1": only_atoms,
        "Among clusters with α < 1": no_atoms,
        "Among clusters with α = 1 and α < 1": regroups & ~only_atoms & ~no_atoms,
    }
    before, after = (_features(state) for state in states)
    found = [_worst_imbalance(before, after, made.chance, rows) for rows in kinds.values()]
    within, crossing, atoms, continuous, mixed = found
    causes = [_DENSITY] if within else []
    if continuous:
        # Where every α is 1 there is no Jacobian, which tells the two causes apart.
        tested = made.chance[only_atoms].sum() > 10 * _ENOUGH
        causes.append(_SELECTION if atoms else _DENSITY if tested else f"{_SELECTION} Or: {_DENSITY}")
    elif atoms or mixed or (crossing and not within):
        causes.append(_ATOM)
    seen = [f"{kind}, {text}." for kind, text in zip(kinds, found, strict=True) if text]
    return [*dict.fromkeys(causes), *seen]
