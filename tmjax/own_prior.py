"""What a fit records of its prior. A saved fit holds no code, so a prior with code must be given again."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from tmjax.base.host import float64_on_host
from tmjax.errors import InputError
from tmjax.mcmc.move import explaining_the_depth
from tmjax.mcmc.state import State
from tmjax.mcmc.target import space_of
from tmjax.model.deep.tree import tree_of
from tmjax.model.depths import Depth
from tmjax.model.priors import Prior
from tmjax.model.user_functions import name_of
from tmjax.results.cautions import own_prior_name
from tmjax.settings import PRIOR_OPTIONS


def describe_prior(prior: Prior, depth: Depth, variables: int) -> dict[str, Any]:
    """Make the prior's entries in the settings of a fit with so many variables."""
    numbers = {name: getattr(prior, name) for name in PRIOR_OPTIONS if name != "log_factor"}
    described: dict[str, Any] = {"prior": numbers}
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
    if not isinstance(given, Prior):
        raise InputError(f"prior must be a tmjax.Prior, not {given!r}.")
    now = describe_prior(given, settings["depth"], variables)
    if "prior_check" in settings and "prior_check" in now:
        before, after = (np.array(one["prior_check"], float) for one in (settings, now))
        same_code = np.allclose(before, after, rtol=1e-9, atol=1e-9, equal_nan=True)
    else:
        same_code = own_prior_name(now) == name  # format 4 has only the name of a subclass
    if not same_code or any(settings["prior"][field] != value for field, value in now["prior"].items()):
        made_with = f"{name} and {settings['prior']}" if name else settings["prior"]
        raise InputError(
            f"This prior is not the one that the fit was made with, which had {made_with}. A run keeps its "
            "prior, so give that one, or fit the data again."
        )
    return given


def _on_set_states(prior: Prior, depth: Depth, variables: int) -> list[float | None]:
    """Evaluate the log prior at a few states, which tells it from another. None stands for -inf.

    The values are saved, so these states must never change.
    """
    column = np.arange(variables)
    labels = np.array(
        [*(column % n for n in (1, 2, 3, variables)), *(column // n * n for n in (2, 3))], np.int32
    )
    alpha = np.linspace(0.15, 0.95, variables)[labels]
    states: Any = State(labels, np.linspace(0.5, 1, len(labels)), alpha)  # type: ignore[arg-type]
    states = states if depth == 2 else tree_of(states.forest())
    space = space_of(depth)
    with float64_on_host(), explaining_the_depth("The prior's log_factor", states):
        table = space.prior_table(prior, variables, np.float64)
        values = np.asarray(jax.jit(jax.vmap(space.log_prior, (0, None)))(states, table))
    return [float(value) if np.isfinite(value) else None for value in values]
