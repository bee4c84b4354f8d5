"""What a fit records of its prior. A saved fit holds no code, so a prior with code must be given again."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from tmjax.base.host import float64_on_host
from tmjax.errors import InputError
from tmjax.mcmc.move import explaining_faults
from tmjax.mcmc.state import State
from tmjax.mcmc.target import space_of
from tmjax.model.deep.tree import Tree
from tmjax.model.depths import Depth
from tmjax.model.priors import Prior, check_prior
from tmjax.model.user_functions import name_of
from tmjax.results.cautions import own_prior_name
from tmjax.settings import PRIOR_OPTIONS

_SET_STATES = 128


def numbers_of(prior: Prior) -> dict[str, Any]:
    """Give the prior's fields that are no code."""
    return {name: getattr(prior, name) for name in PRIOR_OPTIONS if name != "log_factor"}


def describe_prior(prior: Prior, depth: Depth, variables: int) -> dict[str, Any]:
    """Make the prior's entries in the settings of a fit with so many variables."""
    described: dict[str, Any] = {"prior": numbers_of(prior)}
    if prior.log_factor is not None:
        described["log_factor"] = name_of(prior.log_factor)
    if type(prior) is not Prior:
        described["prior_class"] = type(prior).__name__
    if own_prior_name(described):
        described["prior_check"] = _on_set_states(prior, depth, variables)
    return described


def prior_of(settings: Mapping[str, Any], variables: int, given: Prior | None, remedy: str) -> Prior:
    """Return the prior that a fit was made with. If it has code, that is the `given` one, once checked."""
    name = own_prior_name(settings)
    if given is None:
        if name:
            raise InputError(
                f"This fit was made with a prior of your own, {name}, and a saved fit holds no code. {remedy}"
            )
        return Prior(**settings["prior"])
    check_prior(given)
    now = describe_prior(given, settings["depth"], variables)
    # Format 4 has only the name of a subclass.
    check = now.get("prior_check", 0)
    same_code = own_prior_name(now) == name and np.allclose(settings.get("prior_check", check), check, 1e-9)
    if not same_code or any(settings["prior"][field] != value for field, value in now["prior"].items()):
        made_with = f"{name} and {settings['prior']}" if name else settings["prior"]
        raise InputError(
            f"This prior is not the one that the fit was made with, which had {made_with}. A run keeps its "
            "prior, so give that one, or fit the data again."
        )
    return given


def _on_set_states(prior: Prior, depth: Depth, variables: int) -> list[float]:
    """Take two weighted sums that tell priors apart: of the log prior at set states, and of where it is -inf.

    The sums are saved, so the states must never change. NumPy promises that of `RandomState`.
    """
    random, shape = np.random.RandomState(0), (_SET_STATES, variables)
    weights, alpha = (
        random.random_sample(_SET_STATES),
        np.minimum(1.2 - 1.19 * random.random_sample(shape), 1),
    )
    # The states have from one cluster, or one level, to about as many as variables.
    groups = np.exp(random.random_sample((_SET_STATES, 1)) * np.log(2 * variables))
    labels = (random.random_sample(shape) * groups).astype(np.int32) % variables
    order = np.argsort(random.random_sample(shape)).astype(np.int32)
    heights = np.take_along_axis(alpha, labels[:, 1:], 1)
    states: Any = State(labels, alpha[::-1, 0], alpha) if depth == 2 else Tree(order, heights)  # type: ignore[arg-type]
    space = space_of(depth)
    with float64_on_host(), explaining_faults("The prior's log_factor", states):
        table = space.prior_table(prior, variables, np.float64)
        values = np.asarray(jax.jit(jax.vmap(space.log_prior, (0, None)))(states, table))
    allowed = np.isfinite(values)
    # A few huge penalties must not hide the rest.
    return [float(weights[allowed] @ np.arcsinh(values[allowed])), float(weights @ allowed)]
