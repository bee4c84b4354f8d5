"""A move is a value: a proposal function, and how often to use it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from tmjax.base.validation import check_choice
from tmjax.errors import InputError
from tmjax.mcmc.state import Context, Proposal, State, Transition
from tmjax.model.deep.tree import Tree
from tmjax.model.loops import varying
from tmjax.model.user_functions import name_of

Propose = Callable[[PRNGKeyArray, Any, Context], Any]
Answer = TypeVar("Answer", Proposal, Transition)
SCHEDULES = ("once", "each_cluster", "random")


@dataclass(frozen=True)
class Move:
    """A Metropolis–Hastings proposal, or a whole step that accepts itself.

    It must be its own reverse: put a split and its merge in one move.

    Attributes:
        propose: `propose(key, state, context)` returns `Proposal(new_state, log_correction)`.
        weight: for a random move, about how many times it is tried in an iteration.
        step_size: where `context.step_size` starts. It adapts in warm-up.
        name: for reports; by default the function's.
        schedule: "random", "once" an iteration, or "each_cluster" (which must keep the partition).
        max_step_size: the limit of adaptation.
        target_rate: the share of acceptances that the step size adapts to; by default any from 0.2 to 0.5.
        accepts_itself: True for a step such as Gibbs or HMC, which the kernel takes as it is. It returns
            `Transition(new_state)`, and must be reversible under prior × likelihood^`context.power`.

    Examples:
        Draw α0 afresh from its prior, twice an iteration. Give the move to `fit` as `moves=[move]`.

        >>> import jax, tmjax
        >>> from tmjax.mcmc import Proposal
        >>> def redraw(key, state, context):
        ...     new = context.prior.alpha_quantile(jax.random.uniform(key))
        ...     log_density = context.prior.alpha_log_density
        ...     return Proposal(state._replace(alpha0=new), log_density(state.alpha0) - log_density(new))
        >>> move = tmjax.Move(redraw, weight=2)
        >>> move.name, move.schedule
        ('redraw', 'random')
    """

    propose: Propose
    weight: float = 1.0
    step_size: float = 0.1
    name: str = ""
    schedule: Literal["once", "each_cluster", "random"] = "random"
    max_step_size: float = 1.0
    target_rate: float | None = None
    accepts_itself: bool = False

    def __post_init__(self) -> None:
        if not callable(self.propose):
            raise InputError(
                f"A move needs a function (key, state, context) -> Proposal, not {self.propose!r}."
            )
        if not self.name:
            # A saved fit knows its moves by these names, so a partial's stays "partial".
            object.__setattr__(self, "name", getattr(self.propose, "__name__", type(self.propose).__name__))
        if not (isinstance(self.weight, Real) and 0 <= self.weight < math.inf):
            raise InputError(
                f"The weight of move {self.name} must be a number from 0 up, not {self.weight!r}."
            )
        if not 0 < self.step_size <= self.max_step_size:
            raise InputError(f"The step_size of move {self.name} must lie in (0, max_step_size].")
        check_choice(self.schedule, f"The schedule of move {self.name}", SCHEDULES)
        if not (
            self.target_rate is None or (isinstance(self.target_rate, Real) and 0 < self.target_rate < 1)
        ):
            raise InputError(
                f"The target_rate of move {self.name} must lie between 0 and 1, not {self.target_rate!r}."
            )


def as_move(move: Move | Propose | tuple[Propose, float]) -> Move:
    """Make a `Move` from a function, or from a function and its weight."""
    if isinstance(move, Move):
        return move
    return Move(*move) if isinstance(move, tuple) else Move(move)


def as_moves(moves: Any) -> list[Move]:
    """Read `moves=`, which is one move or a list of them."""
    return [as_move(move) for move in (moves if isinstance(moves, list | tuple) else [moves])]


def run_move(propose: Propose, key: PRNGKeyArray, state: Any, context: Context) -> Proposal:
    """Run a move, check that its answer has the form of the state, and give it the state's types."""
    name, answer = name_of(propose), _answer(propose, key, state, context)
    if isinstance(answer, Transition):
        raise InputError(f"Move {name} returns a Transition, so make it with Move(..., accepts_itself=True).")
    if not (isinstance(answer, tuple) and len(answer) in (2, 3) and type(answer[0]) is type(state)):
        raise InputError(
            f"Move {name} must return Proposal(state, log_correction), with a {type(state).__name__} "
            "like the one that it was given."
        )
    return _conformed(name, Proposal(*answer), Proposal(state, context.power, jnp.asarray(True)))


def run_transition(step: Propose, key: PRNGKeyArray, state: Any, context: Context) -> Transition:
    """Do as `run_move` does, for a move that accepts itself. A likelihood that it leaves out becomes NaN."""
    name, answer = name_of(step), _answer(step, key, state, context)
    if not (isinstance(answer, Transition) and type(answer.state) is type(state)):
        raise InputError(
            f"Move {name} accepts itself, so it must return tmjax.mcmc.Transition(state), with a "
            f"{type(state).__name__} like the one that it was given."
        )
    if answer.log_likelihood is None:
        answer = answer._replace(log_likelihood=jnp.nan)
    return _conformed(name, answer, Transition(state, context.power, jnp.asarray(True)))


def _answer(propose: Propose, key: PRNGKeyArray, state: Any, context: Context) -> Any:
    with explaining_faults(f"Move {name_of(propose)}", state):
        return propose(key, state, context)


class _NotForJaxError(InputError, TypeError):
    """It is a TypeError too, as JAX's own error is."""


@contextmanager
def explaining_faults(subject: str, state: Any) -> Iterator[None]:
    """Name the cause if a user's function was written for the other kind of state, or not for JAX."""
    try:
        yield
    except AttributeError as error:
        other = {State: Tree, Tree: State}.get(type(state))
        is_of_state = type(error.obj) is type(state)
        if not is_of_state or other is None or error.name not in (*dir(other), *other.__annotations__):
            raise
        raise InputError(
            f"{subject} reads {error.name!r}, which a {other.__name__} has, but it was given a "
            f"{type(state).__name__}. A State needs depth=2, and a Tree depth='any'."
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise _NotForJaxError(
            f"{subject} cannot be compiled: {str(error).splitlines()[0]} Use jnp.where in place of if, and "
            "jax.numpy in place of NumPy on whatever comes from the state, as in jnp.asarray(table)[labels]."
        ) from error


def _conformed(name: str, answer: Answer, model: Answer) -> Answer:
    """Check each array of a move's answer against its model, and give it the model's type."""

    def conform(path: Any, wanted: Array, value: Any) -> Array:
        field = jax.tree_util.keystr(path, simple=True, separator=".").removeprefix("state.")
        value = jnp.asarray(value)
        if value.shape != wanted.shape:
            raise InputError(
                f"Move {name} returned {field} of shape {value.shape}; it must be {wanted.shape}."
            )
        if jnp.issubdtype(wanted.dtype, jnp.integer) and not jnp.issubdtype(value.dtype, jnp.integer):
            raise InputError(f"Move {name} returned {field} of type {value.dtype}; they must be integers.")
        return varying(value.astype(wanted.dtype))

    return jax.tree.map_with_path(conform, model, answer)
