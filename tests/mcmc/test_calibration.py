"""Long statistical checks."""

import json
import warnings

import numpy as np
import pytest
from scipy import stats

import tmjax
from tests.support import run, simulate
from tmjax.mcmc import auto_kernel, make_target
from tmjax.mcmc.run.batches import Dataset, batches
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.sampling import sample
from tmjax.mcmc.samplers import kernel_for
from tmjax.model.trees import all_partitions
from tmjax.posterior.collect import KeepDraws

pytestmark = pytest.mark.slow


def statistics(labels, alpha0, alpha, log_likelihood):
    clusters = (labels == np.arange(6)).sum(-1)
    pairs = (labels[..., None] == labels[..., None, :]).sum((-1, -2))
    return np.stack(
        [clusters, pairs, labels[..., 1] == 0, alpha0, alpha[..., 0], alpha0 * alpha[..., 5], log_likelihood],
        -1,
    )


@pytest.mark.parametrize("rungs", [None, 3], ids=["default", "tempered"])
def test_simulation_based_calibration(x64, rungs, engine):
    """The truth, drawn from the prior, has a uniform rank among the posterior's draws."""
    random, count, kept = np.random.default_rng(0), 300 if rungs is None else 120, 19
    truths, datasets = [], []
    for seed in range(count):
        labels, values = random.choice(all_partitions(6)), np.minimum(2 * random.random(7), 1)
        z = simulate(seed, 30, labels, values[6], values[:6])
        value = float(tmjax.log_likelihood(z, labels, values[6], values[:6]).sum())
        truths.append(statistics(labels, values[6], values[labels], value))
        datasets.append(Dataset(z))
    collectors, plan = {}, Plan(chains=1, draws=kept, thin=40, rungs=rungs, engine=engine)
    for targets in batches(datasets, tmjax.Prior(), "float64", engine=engine):
        collectors |= {position: KeepDraws() for position in targets}
        sample(
            kernel_for(plan, 6, engine),
            list(targets.values()),
            plan,
            [collectors[p] for p in targets],
            numbers=list(targets),
        )
    ranks = []
    for position, truth in enumerate(truths):
        draws = collectors[position].sample()
        drawn = statistics(draws.partition, draws.sampler_alpha0, draws.alpha, draws.log_likelihood)[0]
        tied = np.isclose(drawn, truth, rtol=1e-10, atol=0)
        ranks.append(((drawn < truth) & ~tied).sum(0) + random.integers(tied.sum(0) + 1))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 2, minlength=10)).pvalue > 0.001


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


def test_the_papers_sampler_is_caught_on_the_danube(real_data):
    z = np.array(json.loads((real_data / "extremes" / "danube_coclustering.json").read_text())["z"])
    with pytest.warns(tmjax.TmjaxWarning, match="not converged.*--sampler auto"):
        assert not tmjax.fit(z, margins="frechet", sampler="paper").converged


def test_the_default_sampler_finds_the_danube_reference(real_data, engine):
    reference = json.loads((real_data / "extremes" / "danube_coclustering.json").read_text())
    with warnings.catch_warnings(action="ignore"):
        fit = tmjax.fit(np.array(reference["z"]), margins="frechet", engine=engine)
    assert fit.converged
    assert np.abs(fit.coclustering().to_numpy() - reference["coclustering"]).max() < 0.1
