"""The warning that gaps have raised the α of block maxima, and its estimate of by how much."""

import re

import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.report.made_up import nested_logistic
from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions
from tmjax.posterior.gaps import gap_cautions
from tmjax.posterior.inputs import Inputs

DAYS = pd.date_range("1951", "2020-12-31")


def cautions_and_alpha(days, block):
    (record,) = prepare(days, DataOptions(block=block))
    (margins,) = fit_margins([record], MarginOptions(location="none", scale="none"))
    alpha = tmjax.pairwise_logistic(margins.z).alpha.iloc[0]
    return gap_cautions(Inputs(record, margins, {}), np.full((2, 2), alpha)), alpha


@pytest.mark.parametrize("block", ["month", 40])
@pytest.mark.parametrize("share", [0.05, 0.12])
def test_scattered_gaps_are_warned_of_with_their_bias(share, block):
    random = np.random.default_rng(0)
    days = pd.DataFrame(np.log(nested_logistic(random, len(DAYS), (0, 1), 0.3, (0.3, 0.3))), DAYS, ["a", "b"])
    none, whole = cautions_and_alpha(days, block)
    (caution,), biased = cautions_and_alpha(days.mask(random.random(days.shape) < share), block)
    assert not none and caution.pairs == (("a", "b"),)
    assert float(re.search(r"about (\S+) too high", caution.text)[1]) == pytest.approx(
        biased - whole, abs=0.02
    )


def test_gaps_that_do_no_harm_are_not():
    random = np.random.default_rng(0)
    storms = np.log(nested_logistic(random, len(DAYS), (0, 1), 0.3, (0.3, 0.3)))
    days = pd.DataFrame(storms, DAYS, ["a", "b"])
    shared = days.mask(np.tile(random.random((len(days), 1)) < 0.1, 2))
    outage = days.assign(b=days.b.mask(days.index.year < 1970))
    lasting = days.rolling(6, min_periods=1).max().mask(random.random(days.shape) < 0.05)
    assert [cautions_and_alpha(one, "month")[0] for one in (shared, outage, lasting)] == [[], [], []]
