"""Hold the likelihood and the sampler to values that were computed without them.

`known.json` has 80-digit log-likelihoods of 7 variables, and a posterior of 4 by quadrature.
"""

import json
from importlib.resources import files
from typing import Any, NamedTuple

import jax
import numpy as np

from tmjax.mcmc.datasets import sample_datasets
from tmjax.mcmc.output.draws import Sample
from tmjax.mcmc.run.devices import Placement, on_cpu
from tmjax.mcmc.run.plan import Plan
from tmjax.model.likelihood import log_likelihood
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.partitions import labels_from_clusters
from tmjax.model.priors import Prior

LIKELIHOOD_TOLERANCE = 1e-9
# A right sampler is this many standard errors off on some tree about once in 10,000 checks.
_STANDARD_ERRORS = 5
_ROWS = 6


class Finding(NamedTuple):
    passed: bool
    sentence: str


def known() -> dict[str, Any]:
    return json.loads(files(__package__).joinpath("known.json").read_text(encoding="utf-8"))


def relative_error(found: np.ndarray, wanted: np.ndarray) -> float:
    """Find the largest error, relative to max(1, |wanted|). It is infinite if any is not a number."""
    with np.errstate(invalid="ignore"):
        errors = np.where(found == wanted, 0, np.abs(found - wanted) / np.maximum(1, np.abs(wanted)))
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def check_likelihood(placement: Placement) -> Finding:
    """Check each kind of likelihood on the first device, with missing values too."""
    cases = known()["likelihoods"]
    with jax.default_device(placement.devices[0]):
        error = max(
            relative_error(_evaluate(case), np.array(case["log_likelihood"], float)) for case in cases
        )
    return Finding(
        error <= LIKELIHOOD_TOLERANCE,
        f"The likelihood is within {error:.0e} of {len(cases)} known cases "
        f"(limit {LIKELIHOOD_TOLERANCE:.0e}).",
    )


def _evaluate(case: dict[str, Any]) -> np.ndarray:
    """Evaluate a case. All are given one shape, so that each kind compiles once."""
    z = np.array(case["z"], float)
    rows = np.arange(_ROWS) % len(z)
    times = np.array(case["times"], float)[rows] if "times" in case else None
    alpha = np.resize(np.array(case["alpha"], float), z.shape[1])
    tree = case["labels"], float(case["alpha0"]), alpha
    return np.asarray(log_likelihood(z[rows], *tree, times=times, thresholds=case.get("thresholds")))[
        : len(z)
    ]


def check_posterior(placement: Placement) -> Finding:
    """Check each tree's probability, with its standard error taken from the independent chains."""
    exact, draws = known()["posterior"]["trees"], _draws(placement, 1000)
    errors, allowed = [], []
    for key, probability in exact.items():
        clusters = [[int(column) for column in cluster.split(",")] for cluster in key.split("|")]
        by_chain = (draws.tree == labels_from_clusters(clusters, range(draws.size))).all(-1).mean(1)
        errors.append(abs(by_chain.mean() - probability))
        # The floor is for trees too rare to be visited, whose standard error is then 0.
        allowed.append(_STANDARD_ERRORS * by_chain.std(ddof=1) / np.sqrt(draws.chains) + 1e-3)
    worst = int(np.argmax(np.divide(errors, allowed)))
    return Finding(
        errors[worst] <= allowed[worst],
        f"The sampler is within {errors[worst]:.4f} of an exact posterior (limit {allowed[worst]:.4f}).",
    )


def check_repetition(placement: Placement) -> Finding:
    first, second = (_draws(placement, 50) for _ in range(2))
    same = np.array_equal(first.alpha, second.alpha) and np.array_equal(
        first.log_likelihood, second.log_likelihood
    )
    return Finding(same, f"One seed gave {'the same' if same else 'different'} draws in two runs.")


def _draws(placement: Placement, count: int) -> Sample:
    engine, devices = placement
    plan = Plan(chains=40 if on_cpu(devices) else 256, warmup=200, draws=count, rungs=1, engine=engine)
    return sample_datasets([Dataset(np.array(known()["posterior"]["z"]))], plan, Prior(), devices=devices)[
        0
    ].sample
