"""The check of joint answers against the record: its counts, its power and its false alarms."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import tmjax
from tests.prediction.known import exact, fit_with_tree, kinds_of
from tests.report.made_up import nested_logistic

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
# Each pair of `only_pairs` has an extremal coefficient of 1 + 2^0.7 / 2.
ALPHA = np.log2(1 + 2**0.7 / 2)
STATE = ((0, 1, 2), ALPHA, (1, 1, 1))


def censored(z):
    return fit_with_tree(pd.DataFrame(z, columns=list("abc")), STATE, margins="frechet", threshold=0.95)


@pytest.fixture(scope="module")
def only_pairs():
    z, random = np.zeros((20_000, 3)), np.random.default_rng(0)
    for pair in ([0, 1], [0, 2], [1, 2]):
        z[:, pair] = np.maximum(z[:, pair], nested_logistic(random, len(z), (0, 1), 0.7, (0.7, 0.7)) / 2)
    return censored(z)


def test_the_counts_are_of_the_event_at_a_level_that_the_record_reaches(only_pairs):
    found, warned = kinds_of(lambda: only_pairs.exceedance(dict.fromkeys("abc", 1e6)))
    check, z = found.attrs["check"], only_pairs.margins.z
    level = next(x for x in 1e6 / 2 ** (np.arange(40) / 2) if (z > x).mean().min() == check["tail"])
    matched = -1 / np.log1p(-(z > level).mean().to_numpy())
    assert found["observed"] == (z > level).all(axis=1).sum() < 10
    assert 36 <= found["expected"] == pytest.approx(len(z) * exact(STATE, matched))
    assert (
        f"there are {found['observed']}. So joint extremes are probably predicted too high"
        in warned["joint_misfit"]
    )


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.exceedance({"a": 150, "b": 150}, given={"c": 150}),
        lambda fit: fit.exceedance({"a": 150, "b": 150}, below={"c": 1.5}),
        lambda fit: fit.exceedance({"a": [100, 200], "b": 150, "c": 150}),
        lambda fit: fit.return_levels(lambda x: x.min(axis=1), periods=1000, draws=4),
        lambda fit: fit.predict(10, given={"a": 150}),
        lambda fit: fit.event_set(10, per=365),
    ],
)
def test_every_joint_answer_is_checked(only_pairs, ask):
    assert "joint_misfit" in kinds_of(lambda: ask(only_pairs))[1]


def test_pairs_that_fit_are_not_warned_of(only_pairs):
    for ask in (
        lambda: only_pairs.exceedance({"a": 150, "b": 150}),
        lambda: only_pairs.isoline(["a", "c"], 1e4),
    ):
        found, warned = kinds_of(ask)
        assert found.attrs["check"]["agrees"] and not warned
    assert only_pairs.exceedance({"a": 150}).attrs["check"] is None


def test_coputopias_answer_is_warned_of(real_data):
    z = np.exp(pd.read_csv(real_data / "eva2023/coputopia.csv.gz").filter(regex=r"Y\d"))
    fit = tmjax.fit(z, margins="frechet", family="auto", bootstrap=40, progress=False)
    assert "too high" in kinds_of(lambda: fit.exceedance(dict.fromkeys(z, np.exp(6))))[1]["joint_misfit"]


def alarms(fit):
    def least(draws):
        return draws.min(axis=1)

    rare = dict.fromkeys("abc", 1000)
    events = [
        tmjax.Event(periods={"a": 100, "b": 1000}),
        tmjax.Event(periods=rare),
        tmjax.Event(periods=rare, at_least=2),
        tmjax.Event(periods=rare, at_least=1),
        tmjax.Event(periods={"a": 100, "b": 100}, below=fit.record.values[["c"]].median()),
    ]
    of_function = fit.return_levels(least, periods=1000, draws=2, simulations=256, margin_uncertainty=False)
    return [*~fit.exceedance(events, draws=2).agrees, not of_function.attrs["check"]["agrees"]]


def with_runs(random, rows, lasting):
    storms = nested_logistic(random, rows + lasting - 1, (0, 1, 2), ALPHA, (ALPHA,) * 3) / lasting
    return np.max([storms[lag : lag + rows] for lag in range(lasting)], axis=0)


@pytest.mark.parametrize("lasting", [1, 4])
def test_the_true_model_is_seldom_warned_of(lasting):
    random = np.random.default_rng(lasting)
    found = np.array([alarms(censored(with_runs(random, 6000, lasting))) for _ in range(15)])
    assert found.any(axis=1).sum() <= binom.isf(0.001, len(found), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "lasting"), [(50, 0), (400, 0), (6000, 1), (6000, 4)])
def test_at_most_one_question_in_twenty_is_a_false_alarm(rows, lasting):
    random = np.random.default_rng([rows, lasting])
    sites = [
        pd.DataFrame(np.log(with_runs(random, rows, max(lasting, 1))), columns=list("abc")).assign(
            site=f"s{n}"
        )
        for n in range(100)
    ]
    options = {"likelihood": "censored"} if lasting else {}
    fits = tmjax.fit(pd.concat(sites), by="site", chains=1, rungs=1, draws=500, progress=False, **options)
    rates = np.mean([alarms(fit) for fit in fits.values()], axis=0)
    print(f"\n{rows} rows, runs of {lasting}: {rates.round(2).tolist()}, in all {rates.mean():.3f}")
    assert rates.mean() <= 0.05
