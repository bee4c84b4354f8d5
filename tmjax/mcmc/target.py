"""A data set and a prior, in the form that the kernel takes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Integer, Real

from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.estimate.frechet_data import FrechetData
from tmjax.mcmc.deep.space import DEEP_TREES, DeepTrees
from tmjax.mcmc.move import explaining_faults
from tmjax.mcmc.partitions import PARTITIONS, Partitions
from tmjax.mcmc.space import Space, TreeSpace
from tmjax.model.depths import Depth, read_depth
from tmjax.model.likelihood import Observations, check_data, observe
from tmjax.model.likelihood.engine import Cache, Engine, Evaluation, NoLikelihood, OwnLikelihood
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.likelihood.pair_engine import PairEngine, SerialPairEngine
from tmjax.model.likelihood.pair_scores import PairScores
from tmjax.model.priors import Prior, PriorTable, check_prior
from tmjax.model.user_functions import as_pytree, pinned

# `tmjax.mcmc` offers the engine's classes from here, beside the target that holds one.
__all__ = ["Cache", "Engine", "Evaluation", "Target", "dataset_of", "make_target", "space_of", "target_of"]

# Rounding in a float32 log-likelihood grows with the values summed, and must stay well below 0.1.
FLOAT32_MOST_VALUES = 20_000


class Target(NamedTuple):
    """The posterior to sample.

    It is all arrays: a new data set or prior of the same shape compiles nothing, and targets can be stacked.

    Attributes:
        z, log_pairwise, rows, prior: what every move is shown; see `Context`.
        engine: evaluates the likelihood of a state.
        space: gives the canonical form of a state, and its density under `prior`.
        times, thresholds, block_size: those of the built-in likelihood, from which its gradients come.
    """

    z: Float[Array, "N D"]
    log_pairwise: Float[Array, "D D"]
    rows: Float[Array, ""]
    prior: PriorTable
    engine: Engine
    space: Space = PARTITIONS
    times: Integer[Array, "N D"] | None = None
    thresholds: Float[Array, " D"] | None = None
    block_size: Float[Array, " N"] | None = None

    @property
    def any_depth(self) -> bool:
        """Whether each of its states is a `Tree`."""
        return isinstance(self.space, DeepTrees)

    @property
    def has_built_in_prior(self) -> bool:
        """Whether no code of the user's has a part in the prior."""
        is_usual = type(self.space) in (Partitions, DeepTrees) and type(self.prior) is PriorTable
        return is_usual and self.prior.log_factor is None


def make_target(
    z: Float[ArrayLike, "N D"],
    *,
    times: Real[ArrayLike, "N D"] | None = None,
    thresholds: Float[ArrayLike, " D"] | None = None,
    block_size: Real[ArrayLike, "*#N"] | None = None,
    prior: Prior | None = None,
    depth: Depth = 2,
    likelihood: bool = True,
    log_likelihood: Callable[[Any, Float[Array, "N D"]], Any] | None = None,
    incremental: bool = False,
    dtype: type | None = None,
) -> Target:
    """Prepare one data set for `sample`, or for `Kernel.init` and `Kernel.step`. Call it outside jit.

    Args:
        z: maxima on the unit Fréchet scale, NaN where missing.
        times: for the Stephenson–Tawn likelihood, as in `tmjax.log_likelihood`.
        thresholds: for the censored likelihood, as in `tmjax.log_likelihood`.
        block_size: to correct Stephenson–Tawn, as in `tmjax.log_likelihood`.
        prior: by default the paper's.
        depth: 2 for the paper's trees, whose state is a `State`; "any" for those whose state is a `Tree`.
        likelihood: False samples the prior.
        log_likelihood: a JAX function of a canonical state and `z`, in place of the nested logistic
            likelihood. It returns the total, or a value for each row.
        incremental: use the serial engine, which reuses what a move leaves alone, if the data's range allows.
            This is several times faster for a chain at a time on a CPU. The default is the batched engine.
        dtype: by default, JAX's current default float type. A warning says when float32 is too narrow for
            the fast engines, or too coarse for so much data.

    Returns:
        The target, a pytree of arrays.
    """
    dtype = dtype or jnp.result_type(float).type
    data = FrechetData.read(z, times, thresholds, block_size)
    if log_likelihood is not None:
        _check_own_likelihood(log_likelihood, data.dataset, likelihood)
    if likelihood:
        data.warn_unless_frechet()
    space, prior = space_of(read_depth(depth)), prior or Prior()
    target = target_of(
        data.dataset,
        prior,
        space,
        likelihood=log_likelihood or likelihood,
        incremental=incremental,
        dtype=dtype,
    )
    ignored = space.ignored_options(prior)
    if incremental and log_likelihood:
        ignored["incremental"] = "a likelihood of your own is computed whole each time"
    cautions = [
        Caution("unused_option", f"{flag(name)} has no effect, since {why}. Leave it out.")
        for name, why in ignored.items()
    ]
    if likelihood and (fault := _fault_of_precision(data.dataset, space, dtype, incremental)):
        remedy = "Call jax.config.update('jax_enable_x64', True) first, and make the target in float64."
        cautions.append(Caution("precision", f"{fault} {remedy}"))
    for caution in cautions:
        caution.warn(stacklevel=2)
    return target


def _check_own_likelihood(function: Any, dataset: Dataset, likelihood: bool) -> None:
    if not callable(function):
        raise InputError(f"log_likelihood= must be a function of (state, z), not {function!r}.")
    unread = [f"{name}=" for name in Dataset._fields[1:] if getattr(dataset, name) is not None]
    if unread := unread + ["likelihood=False"] * (not likelihood):
        raise InputError(
            f"{unread[0]} is for the built-in likelihood, which log_likelihood= replaces. Leave it out, and "
            "let your function read what it needs."
        )


def _fault_of_precision(dataset: Dataset, space: TreeSpace, dtype: type, incremental: bool) -> str | None:
    if np.dtype(dtype) != np.float32:
        return None
    if np.count_nonzero(~np.isnan(dataset.z)) > FLOAT32_MOST_VALUES:
        return f"With over {FLOAT32_MOST_VALUES:,} values, rounding in float32 can change the posterior."
    is_fast = partial(space.has_fast_engine, observe(*dataset), incremental=incremental)  # type: ignore[arg-type]
    if not is_fast(dtype) and is_fast(np.float64):
        return "This data is too large or too extreme for the fast engines in float32, so sampling is slower."
    return None


def space_of(depth: Depth) -> TreeSpace:
    """Look up the space that answers the sampler's questions about trees of this depth."""
    return PARTITIONS if depth == 2 else DEEP_TREES


def target_of(
    dataset: Dataset,
    prior: Prior,
    space: TreeSpace = PARTITIONS,
    *,
    likelihood: bool | Callable[..., Any] = True,
    incremental: bool,
    dtype: type,
) -> Target:
    """Make a target as `make_target` does, for data whose margins have been checked or need no check.

    `likelihood` says whether to use the built-in one, or is the user's function.
    """
    check_prior(prior)
    dataset = dataset._replace(z=(values := np.asarray(dataset.z, float)))
    check_data(*dataset)
    if values.shape[1] < 2 or np.isnan(values).all():
        raise InputError("Dependence needs at least two variables and one observed value.")
    space.check_sampler(prior=prior)
    rows = observe(*dataset)  # type: ignore[arg-type]
    log_pairwise, informative = _pairwise(rows, censored=dataset.thresholds is not None)
    # The arrays stay on the host, in NumPy, until the runner has chosen their devices.
    as_floats: Any = partial(jax.tree.map, partial(np.asarray, dtype=dtype))
    if callable(likelihood):
        engine: Engine = OwnLikelihood(as_pytree(likelihood), as_floats(values))
    else:
        engine = space.make_engine(rows, dtype, incremental=incremental) if likelihood else NoLikelihood()
    target = Target(
        z=as_floats(values),
        log_pairwise=as_floats(log_pairwise),
        rows=as_floats(informative),
        prior=space.prior_table(prior, values.shape[1], dtype),
        engine=engine,
        space=space,
    )
    if likelihood and not callable(likelihood):
        target = _with_kind_of_likelihood(target, dataset, rows)
    return _with_own_functions_pinned(target)


def pairwise_target(
    scores: PairScores, prior: Prior, space: TreeSpace, *, incremental: bool, dtype: type
) -> Target:
    """Make a target of the pairwise likelihood. Tables stand in for its rows, so its `z` is one empty row."""
    coefficients, log_pairwise, rows = jax.tree.map(partial(np.asarray, dtype=dtype), scores)
    target = Target(
        z=np.full((1, len(log_pairwise)), np.nan, dtype),  # type: ignore[arg-type]
        log_pairwise=log_pairwise,
        rows=rows,
        prior=space.prior_table(prior, len(log_pairwise), dtype),
        engine=(SerialPairEngine if incremental else PairEngine)(coefficients),
        space=space,
    )
    return _with_own_functions_pinned(target)


def _with_kind_of_likelihood(target: Target, dataset: Dataset, rows: Observations) -> Target:
    """Targets must stack if their engines do. So a threshold of 0 is none, and so is an infinite block."""
    (length, size), dtype = target.z.shape, target.z.dtype
    kind: dict[str, Any] = {}
    if rows.groups is None:
        kind["thresholds"] = np.full(size, 0 if dataset.thresholds is None else dataset.thresholds, dtype)
    else:
        kind["times"] = rows.groups.T.astype(np.int8)  # each time is named by a column, so a byte holds it
        if dataset.block_size is not None or target.any_depth:
            sizes = np.inf if dataset.block_size is None else dataset.block_size
            kind["block_size"] = np.full(length, sizes, dtype)
    return target._replace(**kind)


def dataset_of(target: Target) -> Dataset:
    """Read a target's data back, on the host, with None for what its likelihood does not use."""
    z, times, thresholds, sizes = jax.device_get([getattr(target, name) for name in Dataset._fields])
    is_censored, has_blocks = (
        thresholds is not None and thresholds.any(),
        sizes is not None and sizes.max() < np.inf,
    )
    return Dataset(z, times, thresholds if is_censored else None, sizes if has_blocks else None)


def _with_own_functions_pinned(target: Target) -> Target:
    """Trace the user's prior and likelihood, which also shows a fault in them now and not in the sampler."""
    prior, engine, space = target.prior, target.engine, target.space
    if prior.log_factor is None and not isinstance(engine, OwnLikelihood):
        return target
    with jax.enable_x64(target.z.dtype == np.float64):
        start = space.run_start(np.random.default_rng(0), target, dispersed=False, given=None)
        if prior.log_factor is not None:
            with explaining_faults(subject := "The prior's log_factor", start):
                prior = prior._replace(log_factor=pinned(prior.log_factor, subject, start))
                jax.eval_shape(space.assess, start, prior)
        if isinstance(engine, OwnLikelihood):
            with explaining_faults(subject := "log_likelihood=", start):
                engine = OwnLikelihood(pinned(engine.function, subject, start, engine.z), engine.z)
                jax.eval_shape(engine.evaluate, engine.empty_cache(target.z.dtype), start, True)
    return target._replace(prior=prior, engine=engine)


def _pairwise(rows: Observations, censored: bool) -> tuple[np.ndarray, float]:
    """Estimate each pair's log α by moments, and count the rows that inform a pair.

    The estimate comes from E|log Z₁ - log Z₂| = 2α log 2, or for censored data from joint exceedances.
    """
    log_z, present, active = (np.asarray(x, float) for x in (rows.log_z, rows.present, rows.active))
    if censored:
        exceedances = active @ present.T
        either = exceedances + exceedances.T - active @ active.T
        alpha = np.log2((2 * either + 2) / (exceedances + exceedances.T + 1))
    else:
        distance = np.stack(
            [(np.abs(log_z - y) * present) @ seen for y, seen in zip(log_z, present, strict=True)]
        )
        # A tenth of an imagined independent row keeps pairs without overlap at 1.
        alpha = (distance / (2 * math.log(2)) + 0.1) / (present @ present.T + 0.1)
    log_alpha = np.log(np.clip((alpha + alpha.T) / 2, 0.01, 1))
    np.fill_diagonal(log_alpha, 0)
    return log_alpha, max(1.0, active.sum(1).mean())
