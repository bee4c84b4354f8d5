"""Which family each independent group has: drawn after the sampling, and then tabulated."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int, Integer
from scipy.special import softmax

from tmjax.base.host import float64_on_host
from tmjax.mcmc.output.bagged import BaggedSample
from tmjax.mcmc.space import Space
from tmjax.model.families.copulas import independent_groups
from tmjax.model.likelihood.pair_engine import PairEngine
from tmjax.model.likelihood.pair_scores import PairScores
from tmjax.posterior.tables import check_least, clade_rows

# One call takes this many draws, so that one compiled program serves chains of any length.
_AT_ONCE = 50


def draw_families(
    states: Any, resamples: Sequence[PairScores], space: Space, seed: int
) -> Integer[np.ndarray, "resamples draws D"]:
    """Draw each group's family, given the tree and the resample. `states` are by resample and draw.

    A draw's random numbers do not depend on the chain's length, so a run that goes on keeps its families.
    """
    _, length, size = jax.tree.leaves(states)[0].shape
    parts = np.minimum(np.arange(-(-length // _AT_ONCE) * _AT_ONCE), length - 1).reshape(-1, _AT_ONCE)
    family = np.empty((len(resamples), length, size), np.int8)
    with float64_on_host():
        for number, scores in enumerate(resamples):
            engine = jax.device_put(PairEngine(scores.coefficients))  # type: ignore[arg-type]
            found = [
                _scored(engine, space, jax.tree.map(itemgetter((number, part)), states)) for part in parts
            ]
            group, by_group = (np.concatenate(arrays)[:length] for arrays in zip(*found, strict=True))
            uniform = np.random.default_rng([seed, 7, number]).random((length, 1, size))
            chosen = (softmax(by_group, axis=1).cumsum(1)[:, :-1] < uniform).sum(1)
            family[number] = np.take_along_axis(chosen, group, axis=1)
    return family


@jax.jit
def _scored(
    engine: PairEngine, space: Space, states: Any
) -> tuple[Int[Array, "draws D"], Float[Array, "draws families D"]]:
    return jax.lax.map(lambda state: engine.group_scores(space.as_arrays(state, float)), states)


def family_table(
    sample: BaggedSample, names: Sequence[str], families: Sequence[str], lasts: Sequence[bool], least: float
) -> pd.DataFrame:
    """Tabulate the independent groups of two variables or more, each with its probability of each family."""
    check_least(least)
    assert sample.family is not None
    labels = independent_groups(sample.forest)
    chain, draw, first = np.nonzero(labels == np.arange(sample.size))
    members = labels[chain, draw] == first[:, None].astype(labels.dtype)
    several = members.sum(1) > 1
    chain, family = chain[several], sample.family[chain, draw, first][several]
    groups, which = np.unique(np.packbits(members[several], axis=1), axis=0, return_inverse=True)
    visits = np.zeros((len(groups), sample.chains, len(families)))
    np.add.at(visits, (which.ravel(), chain, family), 1)

    probability = visits.sum((1, 2)) / (sample.chains * sample.draws)
    order = np.argsort(-probability, kind="stable")[: np.count_nonzero(probability >= least)]
    visits = visits[order]
    shares = visits.sum(1) / visits.sum((1, 2))[:, None]
    lasting = shares @ np.array(lasts, float)
    # This is the error of a ratio of two sums over independent resamples.
    residuals = visits @ np.array(lasts, float) - lasting[:, None] * visits.sum(2)
    error = np.sqrt(sample.chains * residuals.var(1, ddof=1)) / visits.sum((1, 2))
    columns = {"probability": probability[order], **dict(zip(families, shares.T, strict=True))}
    in_group = np.unpackbits(groups[order], axis=1, count=sample.size).astype(bool)
    table = clade_rows(in_group, names, **columns | {"lasts": lasting, "mc_error": error})
    return table.rename(columns={"clade": "group"})
