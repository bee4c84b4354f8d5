"""A move is a value: a proposal function, and how often to use it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from tmjax.base.validation import check_choice
from tmjax.errors import InputError
from tmjax.mcmc.state import Context, Proposal, State
from tmjax.model.deep.tree import Tree
from tmjax.model.loops import varying

Propose = Callable[[PRNGKeyArray, Any, Context], Any]
SCHEDULES = ("once", "each_cluster", "random")


@dataclass(frozen=True)
class Move:
    """A Metropolis–Hastings proposal. It must be its own reverse: put a split and its merge in one move.

    Attributes:
        propose: `propose(key, state, context)` returns `Proposal(new_state, log_correction)`.
        weight: for a random move, about how many times it is tried in an iteration.
        step_size: where `context.step_size` starts. It adapts in warm-up to 20–50% acceptance.
        name: for reports; by default the function's.
        schedule: "random", "once" an iteration, or "each_cluster" (which must keep the partition).
        max_step_size: the limit of adaptation.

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

    def __post_init__(self) -> None:
        if not callable(self.propose):
            raise InputError(
                f"A move needs a function (key, state, context) -> Proposal, not {self.propose!r}."
            )
        if not self.name:
            object.__setattr__(self, "name", getattr(self.propose, "__name__", type(self.propose).__name__))
        if not (isinstance(self.weight, Real) and 0 <= self.weight < math.inf):
            raise InputError(
                f"The weight of move {self.name} must be a number from 0 up, not {self.weight!r}."
            )
        if not 0 < self.step_size <= self.max_step_size:
            raise InputError(f"The step_size of move {self.name} must lie in (0, max_step_size].")
        check_choice(self.schedule, f"The schedule of move {self.name}", SCHEDULES)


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
    name = getattr(propose, "__name__", type(propose).__name__)
    try:
        answer = propose(key, state, context)
    except AttributeError as error:
        other = {State: Tree, Tree: State}.get(type(state))
        if error.obj is not state or other is None or error.name not in (*dir(other), *other.__annotations__):
            raise
        raise InputError(
            f"Move {name} reads {error.name!r}, which a {other.__name__} has, but it was given a "
            f"{type(state).__name__}. A move on a State needs depth=2, and one on a Tree depth='any'."
        ) from error
    if not (isinstance(answer, tuple) and len(answer) in (2, 3) and type(answer[0]) is type(state)):
        raise InputError(
            f"Move {name} must return Proposal(state, log_correction), with a {type(state).__name__} "
            "like the one that it was given."
        )

    def conform(field: str, model: Array, value: Any) -> Array:
        value = jnp.asarray(value)
        if value.shape != model.shape:
            raise InputError(
                f"Move {name} returned {field} of shape {value.shape}; it must be {model.shape}."
            )
        if jnp.issubdtype(model.dtype, jnp.integer) and not jnp.issubdtype(value.dtype, jnp.integer):
            raise InputError(f"Move {name} returned {field} of type {value.dtype}; they must be integers.")
        return varying(value.astype(model.dtype))

    def conform_field(path: Any, model: Array, value: Any) -> Array:
        return conform(jax.tree_util.keystr(path, simple=True, separator=".") or "a state", model, value)

    proposal = Proposal(*answer)
    return Proposal(
        state=jax.tree.map_with_path(conform_field, state, proposal.state),
        log_correction=conform("log_correction", context.power, proposal.log_correction),
        tunes=conform("tunes", jnp.asarray(True), proposal.tunes),
    )
