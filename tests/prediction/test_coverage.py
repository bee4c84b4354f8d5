"""How often the default 95% intervals hold the truth. Run with `-m slow -s` to see the rates."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import tmjax
from tests.prediction.known import GEV, exact, law
from tests.report.made_up import nested_logistic

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")]

REPLICATES, AT_ONCE, PERIOD = 400, 50, 100
NAMES, LABELS, ALPHA0, WITHIN = ["A", "B", "C"], (0, 0, 2), 0.8, (0.5, 0.5, 0.8)
SCALES = np.array([GEV[name][1] for name in NAMES])
SAMPLING = {"by": "site", "chains": 1, "rungs": 1, "warmup": 200, "draws": 1000, "progress": False}


def own_units(z):
    return pd.DataFrame({name: law(name).isf(-np.expm1(-1 / z[name].to_numpy())) for name in NAMES})


def simulate(random, rows):
    return pd.DataFrame(nested_logistic(random, rows, LABELS, ALPHA0, WITHIN), columns=NAMES)


def total(draws):
    return draws.A + draws.B + draws.C


def fits(random, blocks, trend, replicates):
    """Every location rises by `trend` scales over the record, and is that of `law` in the last year."""
    rise = np.outer(np.linspace(-trend, 0, blocks), SCALES)
    for _ in range(replicates // AT_ONCE):
        sites = [
            (own_units(simulate(random, blocks)) + rise).assign(site=f"s{n}", year=1920 + np.arange(blocks))
            for n in range(AT_ONCE)
        ]
        yield from tmjax.fit(pd.concat(sites, ignore_index=True), **SAMPLING).values()


def held(fit, truth, margin_uncertainty=True):
    asked = {"margin_uncertainty": margin_uncertainty}
    high = own_units(pd.DataFrame(20.0, [0], NAMES)).iloc[0]
    found = {
        "level of A": fit.return_levels("A", periods=PERIOD, **asked).iloc[0],
        "level of the sum": fit.return_levels(total, periods=PERIOD, **asked).iloc[0],
        "joint probability": fit.exceedance(high, **asked),
        "α0·α_k": fit.summary(**asked).loc["α0·α_k of A"],
    }
    return {name: row.lower <= truth[name] <= row.upper for name, row in found.items()}


@pytest.fixture(scope="module")
def truth():
    sums = total(own_units(simulate(np.random.default_rng(0), 4_000_000)))
    return {
        "level of A": law("A").isf(1 / PERIOD),
        "level of the sum": sums.quantile(1 - 1 / PERIOD),
        "joint probability": exact((LABELS, ALPHA0, (WITHIN[0] / ALPHA0, 1, 1)), np.full(3, 20.0)),
        "α0·α_k": WITHIN[0],
    }


@pytest.fixture(scope="module", params=[(30, 0), (30, 2), (100, 0), (100, 1)], ids=str)
def covered(request, truth):
    blocks, trend = request.param
    random = np.random.default_rng([blocks, trend])
    table = pd.DataFrame([held(fit, truth) for fit in fits(random, blocks, trend, REPLICATES)])
    print(f"\n{blocks} blocks, trend of {trend} scales: {table.mean().to_dict()}")
    assert len(table) == REPLICATES
    return table.sum().rename(request.param)


def test_default_intervals_cover_at_least_91_in_100(covered):
    assert (100 * covered >= 91 * REPLICATES).all()


@pytest.mark.parametrize("quantity", ["level of A", "level of the sum", "joint probability", "α0·α_k"])
def test_default_intervals_reach_their_nominal_level(covered, quantity):
    assert covered[quantity] >= binom.ppf(0.001, REPLICATES, 0.95)


def test_intervals_with_fixed_margins_do_not(truth):
    covered = pd.DataFrame([held(fit, truth, False) for fit in fits(np.random.default_rng(1), 100, 0, 100)])
    print(f"\nWith fixed margins: {covered.mean().to_dict()}")
    assert (covered.sum().drop("α0·α_k") < binom.ppf(0.001, len(covered), 0.95)).all()


def test_short_stationary_records_give_no_wild_levels():
    """With its terms chosen by BIC and then taken as certain, 11 of these levels are over twice the truth."""
    random, names = np.random.default_rng(4), list("abcde")
    sites = [
        pd.DataFrame(50 + 100 * (random.exponential(size=(30, 5)) ** -0.1 - 1), columns=names).assign(
            site=f"s{number:03}", year=np.arange(1990, 2020)
        )
        for number in range(100)
    ]
    found = tmjax.fit(pd.concat(sites, ignore_index=True), **SAMPLING)
    levels = np.array(
        [fit.return_levels(x, periods=PERIOD).level[0] for fit in found.values() for x in names]
    )
    true_level = law("A").isf(1 / PERIOD)
    wild, error = np.sum(levels > 2 * true_level), np.median(np.abs(levels - true_level))
    print(f"\nOf {len(levels)} levels, {wild} are over twice the truth, and the median error is {error:.1f}")
    assert wild <= 3
    assert error <= 15
