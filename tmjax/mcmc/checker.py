"""Test a move for detailed balance. `trial.py` tries it on many states, and `balance.py` judges it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from tmjax.base.validation import whole_number
from tmjax.errors import InputError
from tmjax.mcmc.balance import ENOUGH_CHANGES, imbalances
from tmjax.mcmc.move import Move, Propose, as_move
from tmjax.mcmc.space import TreeSpace
from tmjax.mcmc.target import Target, make_target
from tmjax.mcmc.trial import Tries, try_move
from tmjax.model.depths import Depth
from tmjax.model.priors import Prior
from tmjax.model.simulate import nested_logistic
from tmjax.model.trees import MAX_VARIABLES

_USUAL_VARIABLES, _ROWS = 6, 30
_MALFORMED = {
    False: "an invalid partition. Labels must lie in 0..D-1",
    True: "no tree. Its order must hold each column once",
}


@dataclass(frozen=True)
class MoveCheck:
    """The verdict of `check_move`. It is true if the move passed, and prints as sentences.

    Attributes:
        name: the move's.
        problems: what was found, with its likely cause.
        tries: how many states the move was tried on.
        acceptance: the share of them that it changed. A proposal is weighed by the built-in prior alone.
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


def check_move(
    move: Move | Propose,
    *,
    data: Any = None,
    depth: Depth | None = None,
    prior: Prior | None = None,
    variables: int | None = None,
    tries: int | None = None,
    seed: int = 0,
) -> MoveCheck:
    """Test whether a move leaves the posterior unchanged, and say what is off if it does not.

    The move sees step sizes and powers that vary from try to try. A fault in a branch that is seldom
    accepted, or that needs more `variables`, can pass; more `tries` find smaller ones.

    Args:
        move: a `Move`, or its proposal function.
        data: unit Fréchet maxima of any size, or a target from `make_target` with its likelihood, prior and
            depth. By default the move sees 30 simulated rows.
        depth: 2, the default, for a move on the paper's `State`, or "any" for one on a `Tree`.
        prior: by default the paper's. It may have a `log_factor`.
        variables: how many the simulated data have; by default 6.
        tries: about how many states the move is tried on; by default 300,000, or down to 10,000 if that
            would take long.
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
    move, seed = as_move(move), whole_number(seed, "seed=", least=0)
    tries = None if tries is None else whole_number(tries, "tries=")
    with jax.enable_x64(True):
        data_key, move_key = jax.random.split(jax.random.key(seed))
        if isinstance(data, Target):
            target, built_in = _given_target(data, depth=depth, prior=prior, variables=variables)
        else:
            prior = prior or Prior()
            target = make_target(_maxima(data, variables, data_key), prior=prior, depth=depth or 2)
            built_in = Prior(prior.atom, prior.concentration, prior.max_clusters, prior.node_weight)
        target.space.check_sampler(prior=built_in, moves=[move])  # type: ignore[attr-defined]
        made = try_move(move, target, built_in, tries, move_key, seed)
    problems = [
        *_faults(move, target, made),
        *imbalances(made, np.asarray(target.log_pairwise)),
    ]
    if not problems and made.weight.sum() < ENOUGH_CHANGES:
        problems.append(
            "The move almost never changes the state, so it could not be tested."
            if made.acceptance.sum() < ENOUGH_CHANGES
            else "Too few of the move's steps could be compared with their reverses, so it could not be "
            "tested. Give more tries=, or data= with fewer rows or variables."
        )
    return MoveCheck(move.name, tuple(problems), len(made.weight), float(made.acceptance.mean()))


def _maxima(data: Any, variables: int | None, key: jax.Array) -> Any:
    if data is None:
        size = whole_number(
            _USUAL_VARIABLES if variables is None else variables, "variables=", 2, MAX_VARIABLES
        )
        return nested_logistic(key, _ROWS, np.arange(size) % 3, np.float64(0.85), np.array([0.4, 0.7, 1]))
    if variables is not None:
        raise InputError("variables= is for simulated data. Leave it out, or leave out data=.")
    return data


def _given_target(target: Target, **options: Any) -> tuple[Target, Prior]:
    """Return a user's target in float64, and a built-in prior with its support."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"The target in data= settles {given[0]}=. Leave that out.")
    if not isinstance(target.space, TreeSpace) or target.z.ndim != 2:
        raise InputError("check_move takes one target, whose states are a State or a Tree.")
    target = jax.tree.map(lambda x: np.asarray(x, float) if np.asarray(x).dtype.kind == "f" else x, target)
    most_clusters = None if target.any_depth else int(target.prior.max_clusters)
    return target, Prior(float(target.prior.atom), max_clusters=most_clusters)


def _faults(move: Move, target: Target, made: Tries) -> Iterator[str]:
    """Describe the faults that show in single tries."""
    if made.malformed.any():
        remedy = "the state as it was" if move.accepts_itself else "a log_correction of -inf"
        yield (
            f"{made.malformed.mean():.1%} of the proposals are {_MALFORMED[target.any_depth]}; return "
            f"{remedy} where the move is impossible."
        )
    if (unsound := made.unsound & ~made.malformed).any():
        fault = "a posterior density of 0" if move.accepts_itself else "a NaN or +inf correction"
        of_prior = "" if target.has_built_in_prior else " Or your prior is NaN or +inf there."
        yield f"{unsound.mean():.1%} of the proposals have a NaN parameter, or {fault}.{of_prior}"
    if made.misreported.any():
        yield (
            f"{made.misreported.mean():.1%} of the steps return a log_likelihood that is not that of their "
            "state. It must be context.log_likelihood of the new state, without the power and the prior."
        )
    regroups = move.schedule == "each_cluster" and made.before.labels != made.after.labels
    if np.any(regroups & (made.acceptance > 0)[:, None]):
        yield "A move scheduled for each cluster must not change the partition."
