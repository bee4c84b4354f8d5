"""Reference values, and short ways to sample."""

import json
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest

from tmjax.mcmc import sample
from tmjax.mcmc.run.executor import stack
from tmjax.model.simulate import nested_logistic

ROOT = Path(__file__).parents[1]


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def padded_case(case, size, rows):
    """A reference case with missing variables and rows added, so that many share one compilation."""
    z = np.array(case["z"], float)
    extra = (0, rows - len(z)), (0, size - z.shape[1])
    options = {}
    if case["kind"] == "stephenson_tawn":
        options["times"] = np.pad(np.nan_to_num(np.array(case["times"], float)), extra)
    if case["kind"] == "censored":
        options["thresholds"] = np.pad(case["thresholds"], extra[1], constant_values=1)
    alpha = np.pad(case["alpha"], (0, size - len(case["alpha"])), constant_values=1).astype(float)
    arguments = (
        np.pad(z, extra, constant_values=np.nan),
        np.pad(case["labels"], extra[1]),
        case["alpha0"],
        alpha,
    )
    return arguments, options, np.pad(np.array(case["log_likelihood"], float), extra[0])


def assert_matches(got, wanted, tolerance=1e-9):
    got, wanted = np.asarray(got, float), np.asarray(wanted, float)
    finite = np.isfinite(wanted)
    np.testing.assert_array_equal(got[~finite], wanted[~finite])
    assert np.all(np.abs(got[finite] - wanted[finite]) <= tolerance * np.maximum(1, np.abs(wanted[finite])))


def simulate(seed, rows, labels, alpha0, alpha):
    with jax.enable_x64(True):
        return np.array(
            nested_logistic(jax.random.key(seed), rows, np.array(labels), alpha0, np.array(alpha, float))
        )


def run(kernel, target, labels=None, **options):
    """The draws as trees, and the whole run."""
    outcome = sample(kernel, target, start=labels, warn=False, **options)
    return outcome.sample, outcome


def first_states(target, rungs, seed=0):
    random = np.random.default_rng(seed)
    return stack([target.space.run_start(random, target, dispersed=True, given=None) for _ in range(rungs)])


def total_variation(ranking, exact):
    """Against probabilities keyed like "0,2|1"."""
    found = {
        "|".join(",".join(map(str, np.flatnonzero(labels == k))) for k in np.unique(labels)): probability
        for labels, probability in zip(ranking.labels, ranking.probability, strict=True)
    }
    return sum(abs(found.get(key, 0) - exact.get(key, 0)) for key in found.keys() | exact.keys()) / 2


def z_score(values, expected, batches=10):
    """Of the mean of (chain, draw) values, with the error from batch means."""
    means = np.asarray(values, float).reshape(len(values) * batches, -1).mean(1)
    return (means.mean() - expected) / (means.std(ddof=1) / np.sqrt(len(means)))


@contextmanager
def full_disk(most_bytes=20_000):
    """Make writes fail part of the way through a file, as they do on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
