"""The Stephenson–Tawn likelihood, corrected for blocks of n rows."""

import jax
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import tmjax
from tests.oracles import exponent, set_partitions
from tests.report.made_up import made_up_fit, nested_logistic
from tmjax.model.likelihood import general, observe

LABELS, ALPHA = [0, 0, 0, 3, 3], [0.5, 1, 1, 0.8, 1]
Z = np.array([0.7, 3.0, 1.5, 0.2, 9.0])
PARTITIONS = list(set_partitions(list(range(5))))
TIMES = np.array([[next(k for k, part in enumerate(p) if i in part) for i in range(5)] for p in PARTITIONS])


@mp.workdps(40)
def by_differentiation(partition, alpha0, rows):
    """Each group is the record of its own row, and no other value of the block is higher."""

    def one_row(*z):
        return mp.exp(-exponent(z, LABELS, alpha0, ALPHA) / rows)

    slopes = [mp.diff(one_row, list(Z), [int(i in part) for i in range(5)]) for part in partition]
    return float(mp.log(mp.ff(rows, len(slopes)) * mp.fprod(slopes) * one_row(*Z) ** (rows - len(slopes))))


@pytest.mark.parametrize("alpha0", [0.7, 1.0])
def test_it_is_the_exact_density_of_maxima_and_their_times(alpha0, x64):
    z, sizes = np.tile(Z, (len(TIMES), 1)), 5.0 + 3 * np.arange(len(TIMES))
    found = tmjax.log_likelihood(z, LABELS, alpha0, ALPHA, times=TIMES, block_size=sizes)
    wanted = [by_differentiation(PARTITIONS[row], alpha0, sizes[row]) for row in range(0, len(z), 4)]
    np.testing.assert_allclose(found[::4], wanted, rtol=1e-10)
    recursion = jax.jit(general.row_log_likelihood)
    np.testing.assert_allclose(
        recursion(observe(z, TIMES, None, sizes), np.array(LABELS), alpha0, np.array(ALPHA)), found
    )

    each = tmjax.log_likelihood(z, LABELS, alpha0, ALPHA, times=TIMES, block_size=np.full(len(z), 7.0))
    assert logsumexp(np.asarray(each)) == pytest.approx(
        float(tmjax.log_likelihood(z, LABELS, alpha0, ALPHA)[0]), rel=1e-12
    )


def test_long_blocks_give_the_limit(x64):
    z = np.tile(Z, (len(TIMES), 1))
    found = tmjax.log_likelihood(z, LABELS, 0.7, ALPHA, times=TIMES, block_size=np.full(len(z), 1e13))
    np.testing.assert_allclose(found, tmjax.log_likelihood(z, LABELS, 0.7, ALPHA, times=TIMES), rtol=1e-9)


def test_a_pair_is_estimated_without_bias():
    days = nested_logistic(np.random.default_rng(0), 3000 * 10, (0, 1), 0.9, (0.9, 0.9)).reshape(3000, 10, 2)
    z, times = days.max(axis=1) / 10, days.argmax(axis=1)
    limit = tmjax.pairwise_logistic(z, times=times).iloc[0]
    corrected = tmjax.pairwise_logistic(z, times=times, block_size=10).iloc[0]
    assert abs(corrected.alpha - 0.9) < 4 * corrected.se < 0.9 - limit.alpha
    joint = tmjax.maximum_likelihood(z, [0, 1], times=times, block_size=10)
    assert joint.alpha0 == pytest.approx(corrected.alpha, abs=1e-5)


@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
def test_independent_days_in_monthly_blocks_are_found_independent():
    days = pd.date_range("1980-01-01", "2019-12-31")
    data = pd.DataFrame(1 / np.random.default_rng(0).exponential(size=(len(days), 3)), days, list("abc"))
    options = {"block": "month", "margins": "frechet", "draws": 300, "chains": 2, "rungs": 1}
    fit = tmjax.fit(data, likelihood="stephenson-tawn-corrected", **options)
    assert fit.record.block_rows[:2].tolist() == [31, 29]
    assert fit.summary().p_at_1.min() > 0.5
    assert "short_blocks" not in {caution.kind for caution in fit.cautions}


@pytest.mark.parametrize(("rows", "warns"), [(31, True), (365, False)])
def test_the_limit_warns_of_short_blocks(rows, warns):
    timed = {"times": np.zeros((100, 3), int), "block_rows": np.full(100, rows)}
    fit = made_up_fit({(0, 0, 2): 1}, record=timed)
    fit.settings["likelihood"] = "stephenson-tawn"
    assert any("stephenson-tawn-corrected" in text for text in fit.warnings) == warns


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block_size": 30}, "Give times too"),
        ({"times": [[1, 2]], "block_size": [30, 30]}, "one for each of the 1 rows"),
        ({"times": [[1, 2]], "block_size": 0}, "1 or more"),
        ({"times": [[1, 2]], "block_size": 1}, "2 different times"),
    ],
)
def test_block_sizes_that_cannot_be(options, message):
    with pytest.raises(tmjax.InputError, match=message):
        tmjax.log_likelihood([[1.0, 2.0]], [0, 1], 0.5, [1.0, 1.0], **options)
