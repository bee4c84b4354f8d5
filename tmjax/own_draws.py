"""Turn the draws of a user's own sampler into the parts of a `Fit`, and check that they suit the data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from scipy.stats import rankdata

from tmjax.base.host import float64_on_host
from tmjax.base.labels import column_labels
from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.estimate.frechet_data import FrechetData
from tmjax.margins.fit import fit_margins
from tmjax.margins.margins import Margins
from tmjax.mcmc.context import has_built_in_likelihood
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.output.superchains import superchain_count
from tmjax.mcmc.run.outcome import Run
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.state import State
from tmjax.mcmc.target import Target, dataset_of, space_of, target_of
from tmjax.model.deep.tree import Tree, for_columns
from tmjax.model.depths import Depth
from tmjax.model.likelihood.engine import OwnLikelihood
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.likelihood_kinds import FINITE_BLOCKS
from tmjax.model.priors import Prior, PriorTable
from tmjax.model.user_functions import name_of
from tmjax.posterior.inputs import Inputs
from tmjax.results.cautions import OWN_SAMPLER
from tmjax.results.fit import Fit
from tmjax.settings import read_settings

_CHECKED_DRAWS, _AT_ONCE = 20, 256
# Relative to a log-likelihood or a value, and wide enough for a loop in float32.
_ROUNDING = 1e-4
# The settings that an earlier fit must not hand on.
_OF_OWN_CODE = "log_factor", "prior_class", "prior_check", "log_likelihood"


def parts_of_fit(
    draws: Any, z: Any, target: Target | None
) -> tuple[Sample, Record, Margins, dict[str, Any], dict[str, Any]]:
    """Make the arguments of `Fit` from those of `Fit.from_states`."""
    if isinstance(z, Target):
        z, target = z.z, z
    if target is not None and not isinstance(target, Target):
        raise InputError(
            f"target= must come from tmjax.mcmc.make_target, and not be a {type(target).__name__}."
        )
    if isinstance(z, Fit) and "bootstrap" in z.settings:
        raise InputError(
            "A fit with the bootstrap has other margins for each resample, and your draws are of one data "
            "set. Give a fit of the same data without it."
        )
    run = draws if isinstance(draws, Run) else None
    draws = run.draws if run else draws
    states, reported = draws if isinstance(draws, Draws) else (draws, None)

    inputs = z.inputs if isinstance(z, Fit) else _inputs_of(z, target)
    names = inputs.variables if isinstance(z, Fit) else column_labels(z)
    states = _by_chain_and_draw(states, names, len(inputs.variables))
    depth: Depth = "any" if isinstance(states, Tree) else 2
    precision = np.asarray(jax.tree.leaves(states)[-1]).dtype.name
    with float64_on_host():
        built_in = target_of(inputs.dataset, Prior(), space_of(depth), incremental=True, dtype=np.float64)
        if target is not None:
            _check_target(target, built_in)
        states = _canonical(states, built_in)
        sampled = built_in if target is None or has_built_in_likelihood(target) else target
        log_likelihood = _log_likelihoods(states, sampled, reported)

    _check_axes(log_likelihood)
    chains, length = log_likelihood.shape
    superchains = superchain_count(chains) if run else 0
    of_sampler = dict.fromkeys(field.name for field in dataclasses.fields(Plan) if field.name != "seed")
    of_sampler |= {"sampler": OWN_SAMPLER, "chains": chains, "draws": length, "precision": precision}
    of_sampler |= {"thin": run.state.plan.thin if run else 1, "depth": depth, "tree": None, "moves": []}
    of_data = {name: value for name, value in inputs.settings.items() if name not in _OF_OWN_CODE}
    facts = {"stopped": "requested", "warmup": run and run.warmup, "draws": length, "precision": precision}
    facts |= {"powers": run.powers if run else [1.0], "moves": run.moves if run else []}
    return (
        Sample.of(Draws(states, log_likelihood), superchains),
        inputs.record,
        inputs.margins,
        of_data | of_sampler | {"prior": {}} | _own_code(target),
        facts | {"superchains": superchains or None},
    )


def _own_code(target: Target | None) -> dict[str, str]:
    """Name the user's functions and classes in a target, for the settings."""
    if target is None:
        return {}
    names = {}
    if factor := getattr(target.prior, "log_factor", None):
        names["log_factor"] = name_of(factor)
    elif not target.has_built_in_prior:
        names["prior_class"] = type(
            target.space if type(target.prior) is PriorTable else target.prior
        ).__name__
    if not has_built_in_likelihood(target):
        engine = target.engine
        is_function = isinstance(engine, OwnLikelihood)
        names["log_likelihood"] = name_of(engine.function) if is_function else type(engine).__name__  # type: ignore[attr-defined]
    return names


def _inputs_of(z: Any, target: Target | None) -> Inputs:
    """Take unit Fréchet data as they are. No row or column may go, since the draws are of all of them."""
    _, times, thresholds, sizes = Dataset(z) if target is None else dataset_of(target)
    values = FrechetData.read(z, thresholds=thresholds).dataset.z
    labels = column_labels(z)
    unnamed = labels is None or list(labels) == list(range(values.shape[1]))
    names = (
        [f"V{column + 1}" for column in range(values.shape[1])] if unnamed else list(map(str, labels or ()))
    )
    record = Record(pd.DataFrame(values, columns=names))
    options: dict[str, Any] = {"margins": "frechet"}
    likelihood = "full"
    if thresholds is not None:
        if np.ptp(thresholds) > 0:
            raise InputError(
                "A fit of unit Fréchet data has one threshold for all variables, and this target has "
                "several. Use one, or give the Fit that the thresholds came from in the place of z."
            )
        likelihood, options["threshold"] = "censored", float(np.exp(-1 / float(np.max(thresholds))))
    settings = read_settings(likelihood, options)
    if times is not None and times.shape == values.shape:
        rows = None if sizes is None else sizes.astype(int)
        times = np.where(np.isnan(values), -1, times.astype(int))
        record = dataclasses.replace(record, times=times, block_rows=rows)
        settings = settings._replace(likelihood="stephenson-tawn" if rows is None else FINITE_BLOCKS)
    described = {name: list(x) if isinstance(x, tuple) else x for name, x in settings.to_dict().items()}
    return Inputs(record, fit_margins([record], settings.margins)[0], described)


def _by_chain_and_draw(states: Any, names: Any, variables: int) -> Any:
    """Check the arrays' shapes, and bring them to the host. Draws along one axis are one chain."""
    if not isinstance(states, State | Tree):
        raise InputError(
            "The states must be one tmjax.mcmc.State or tmjax.Tree whose arrays are by chain and draw, not a "
            f"{type(states).__name__}. Stack a list with jax.tree.map(lambda *x: np.stack(x), *states)."
        )
    states = jax.tree.map(np.asarray, states, is_leaf=lambda part: isinstance(part, list))
    arrays = jax.tree.leaves(states)
    leading = arrays[0].shape[:-1]
    ends = [(variables,), (variables - 1,)] if isinstance(states, Tree) else [(variables,), (), (variables,)]
    fits = [array.shape for array in arrays] == [leading + end for end in ends]
    if not fits or len(leading) not in (1, 2) or 0 in leading or arrays[0].dtype.kind not in "iu":
        wanted = ", ".join(str(("chains", "draws", *end)).replace("'", "") for end in ends)
        raise InputError(
            f"For data of {variables} variables, the states' arrays must have the shapes {wanted}, and the "
            f"first must hold integers. They have {', '.join(str(array.shape) for array in arrays)}."
        )
    states = for_columns(states, names) if isinstance(states, Tree) else states
    return states if len(leading) == 2 else jax.tree.map(lambda array: array[None], states)


def _check_target(target: Target, built_in: Target) -> None:
    """Refuse a target of other data, another depth or another built-in likelihood than the fit will have."""
    if target.any_depth != built_in.any_depth:
        raise InputError("The states are of another depth than target=. Give the target that was sampled.")
    for name in Dataset._fields if has_built_in_likelihood(target) else ["z"]:
        given, wanted = getattr(target, name), getattr(built_in, name)
        if given is None and wanted is None:
            continue
        comparable = given is not None and wanted is not None and given.shape == wanted.shape
        if not (comparable and np.allclose(given, wanted, _ROUNDING, 0, equal_nan=True)):
            raise InputError(f"target= and the data differ in their {name}. Give the data that were sampled.")


def _check_axes(log_likelihood: Float[np.ndarray, "chains draws"]) -> None:
    """Refuse draws whose axes are swapped, as a scan over a vmap leaves them. They would seem to mix well."""
    chains, length = log_likelihood.shape
    if not chains > length > 1:
        return
    ranks = rankdata(log_likelihood).reshape(chains, length)
    across, along = (np.abs(np.diff(ranks, axis=axis)).mean() for axis in (0, 1))
    # Within a chain, neighbours are at least as alike as between chains, up to the noise of these means.
    if across < along * (1 - 5 / np.sqrt(ranks.size)):
        raise InputError(
            f"These seem to be {length} chains of {chains:,} draws, by draw and then by chain. Swap the "
            "axes, with jax.tree.map(lambda array: array.swapaxes(0, 1), states)."
        )


def _canonical(states: Any, built_in: Target) -> Any:
    def assess(state: Any) -> tuple[Any, Array]:
        state, log_prior, well_formed = built_in.space.assess(
            built_in.space.as_arrays(state, float), built_in.prior
        )
        return built_in.space.compact(state), well_formed & (log_prior > -jnp.inf)

    by_chain = jax.jit(lambda chain: jax.lax.map(assess, chain, batch_size=_AT_ONCE))
    canonical, valid = jax.device_get(jax.lax.map(by_chain, states))
    if not valid.all():
        chain, draw = np.argwhere(~valid)[0]
        raise InputError(
            f"{np.count_nonzero(~valid):,} of the states are no trees, the first at draw {draw} of chain "
            f"{chain}. Each α must lie in (0, 1], labels must lie in 0..D-1, and a Tree's order must hold "
            "each column once."
        )
    return canonical


def _log_likelihoods(states: Any, target: Target, reported: Any) -> Float[np.ndarray, "chains draws"]:
    """Evaluate every state. If the sampler has `reported` the values, only check a few."""
    shape = jax.tree.leaves(states)[0].shape[:2]
    count = shape[0] * shape[1]
    chosen = np.arange(count) if reported is None else np.linspace(0, count - 1, _CHECKED_DRAWS).astype(int)
    flat = jax.tree.map(lambda array: array.reshape(count, *array.shape[2:])[chosen], states)
    values = np.asarray(_evaluated_in_turn(target, flat), float)
    advice = "If they were sampled with another likelihood, give their target as target=."
    if not np.isfinite(values).all():
        raise InputError(f"Some of the states are impossible under the likelihood of these data. {advice}")
    if reported is None:
        return values.reshape(shape)
    if not np.allclose(np.ravel(reported)[chosen], values, _ROUNDING, _ROUNDING):
        raise InputError(f"The draws' log-likelihoods are not those of these data. {advice}")
    return np.asarray(reported, float).reshape(shape)


@jax.jit
def _evaluated_in_turn(target: Target, states: Any) -> Float[Array, " draws"]:
    """Neighbouring draws are alike, so an incremental engine reuses much of its work."""

    def evaluate(cache: Any, state: Any) -> tuple[Any, Array]:
        cache = target.engine.evaluate(
            cache, target.space.as_arrays(state, target.z.dtype), jnp.asarray(True)
        )
        return cache, cache.evaluation.log_likelihood

    return jax.lax.scan(evaluate, target.engine.empty_cache(target.z.dtype), states)[1]
