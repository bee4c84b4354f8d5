"""Calibration of the sampler in a short form, and the long statistical checks."""

import json
import warnings

import numpy as np
import pytest
from scipy import stats

import tmjax
from tests.enumeration import all_partitions
from tests.support import run, simulate
from tmjax.mcmc import auto_kernel, make_target
from tmjax.mcmc.datasets import sample_datasets
from tmjax.mcmc.run.plan import Plan
from tmjax.model.likelihood.observations import Dataset


def statistics(labels, alpha0, alpha, log_likelihood):
    clusters = (labels == np.arange(labels.shape[-1])).sum(-1)
    pairs = (labels[..., None] == labels[..., None, :]).sum((-1, -2))
    return np.stack(
        [
            clusters,
            pairs,
            labels[..., 1] == 0,
            alpha0,
            alpha[..., 0],
            alpha0 * alpha[..., -1],
            log_likelihood,
        ],
        -1,
    )


def calibration_p_value(count, size, rows, plan, prior=None):
    """The truth, drawn from the paper's prior, has a uniform rank among the posterior's draws.

    Returns the smallest p-value of that among the `statistics`, when the sampler assumes `prior`.
    """
    random, partitions, truths, datasets = np.random.default_rng(0), all_partitions(size), [], []
    for seed in range(count):
        labels, values = random.choice(partitions), np.minimum(2 * random.random(size + 1), 1)
        z = simulate(seed, rows, labels, values[-1], values[:-1])
        value = float(tmjax.log_likelihood(z, labels, values[-1], values[:-1]).sum())
        truths.append(statistics(labels, values[-1], values[labels], value))
        datasets.append(Dataset(z))
    runs = sample_datasets(datasets, plan, prior)
    ranks = []
    for position, truth in enumerate(truths):
        draws = runs[position].sample
        drawn = statistics(draws.partition, draws.sampler_alpha0, draws.alpha, draws.log_likelihood)[0]
        tied = np.isclose(drawn, truth, rtol=1e-10, atol=0)
        ranks.append(((drawn < truth) & ~tied).sum(0) + random.integers(tied.sum(0) + 1))
    bins = np.transpose(ranks) * 10 // (plan.draws + 1)
    return min(stats.chisquare(np.bincount(column, minlength=10)).pvalue for column in bins)


def test_calibration_in_short(x64):
    """It also shows its power, on a sampler that has the wrong prior."""
    plan = Plan(chains=1, draws=19, thin=20, rungs=1, engine="serial")
    assert calibration_p_value(200, 5, 40, plan) > 0.001
    assert calibration_p_value(200, 5, 40, plan, tmjax.Prior(atom=0.15)) < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("rungs", [None, 3], ids=["default", "tempered"])
def test_simulation_based_calibration(x64, rungs, engine):
    plan = Plan(chains=1, draws=19, thin=40, rungs=rungs, engine=engine)
    assert calibration_p_value(300 if rungs is None else 120, 6, 30, plan) > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(("sizes", "rows"), [((2, 2), 100), ((3, 4, 3), 200), ((4, 6, 5), 400)])
def test_float32_gives_the_posterior_of_float64(sizes, rows, engine):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    z = simulate(0, rows, labels, 0.8, np.linspace(0.3, 0.7, len(sizes)) / 0.8)
    low, high = (
        run(
            auto_kernel(len(labels), lockstep=engine == "batched"),
            make_target(z, incremental=engine == "serial", dtype=dtype),
            engine=engine,
            rungs=1,
            draws=2000,
            seed=seed,
        )[0]
        for seed, dtype in enumerate((np.float32, np.float64))
    )
    error = np.hypot(low.coclustering_error, high.coclustering_error)
    assert np.all(np.abs(low.coclustering - high.coclustering) <= 4.5 * error + 1e-3)
    means = [
        np.concatenate([s.alpha0[..., None], s.within], -1).reshape(40, -1, len(labels) + 1).mean(1)
        for s in (low, high)
    ]
    scores = stats.ttest_ind(*means).statistic
    print(
        f"{engine}, D={len(labels)}: pairs differ by "
        f"{np.abs(low.coclustering - high.coclustering).max():.4f}, |t| ≤ {abs(scores).max():.1f}"
    )
    assert np.all(np.abs(scores) < 4.5)


@pytest.mark.slow
def test_the_papers_sampler_is_caught_on_the_danube(real_data):
    z = np.array(json.loads((real_data / "extremes" / "danube_coclustering.json").read_text())["z"])
    with pytest.warns(tmjax.TmjaxWarning, match="not converged.*`sampler='auto'`"):
        assert not tmjax.fit(z, margins="frechet", sampler="paper").converged


@pytest.mark.slow
def test_the_default_sampler_finds_the_danube_reference(real_data, engine):
    reference = json.loads((real_data / "extremes" / "danube_coclustering.json").read_text())
    with warnings.catch_warnings(action="ignore"):
        fit = tmjax.fit(np.array(reference["z"]), margins="frechet", engine=engine)
    assert fit.converged
    assert np.abs(fit.coclustering().to_numpy() - reference["coclustering"]).max() < 0.1
