"""Input that is labelled, in the wrong units, or given options that cannot apply."""

import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.report.made_up import made_up_fit, nested_logistic
from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions
from tmjax.mcmc import make_target

RANDOM = np.random.default_rng(0)
Z = pd.DataFrame(
    nested_logistic(RANDOM, 100, (0, 0, 2), 0.8, (0.4, 0.4, 0.8)), range(1900, 2000), list("abc")
)
TIMES = pd.DataFrame(RANDOM.integers(3, size=Z.shape), Z.index, Z.columns)
LIMITS, LABELS = pd.Series({"a": 50.0, "b": 10.0, "c": 2.0}), pd.Series({"a": 0, "b": 0, "c": 1})
ALPHA, RAW = pd.Series([0.5, 1.0]), pd.DataFrame(RANDOM.gumbel(100, 15, (100, 3)), columns=list("abc"))


def backwards(labelled):
    return labelled.iloc[::-1, ::-1] if labelled.ndim == 2 else labelled.iloc[::-1]


@pytest.mark.parametrize("options", [{"thresholds": LIMITS}, {"times": TIMES}])
def test_a_likelihood_matches_everything_by_its_labels(options):
    turned = {name: backwards(value) for name, value in options.items()}
    plain = {name: value.to_numpy() for name, value in options.items()}
    np.testing.assert_array_equal(
        tmjax.log_likelihood(Z, backwards(LABELS), 0.7, backwards(ALPHA), **turned),
        tmjax.log_likelihood(Z.to_numpy(), [0, 0, 1], 0.7, [0.5, 1], **plain),
    )
    for found, wanted in zip(
        make_target(Z, **turned).engine.rows, make_target(Z, **plain).engine.rows, strict=True
    ):
        np.testing.assert_array_equal(found, wanted)


def test_a_tree_of_labels_is_matched_by_name():
    assert tmjax.maximum_likelihood(Z, backwards(LABELS)).clusters == [["a", "b"]]


def test_margins_match_by_name():
    margins = made_up_fit({(0, 0, 2): 1}, list("abc"), z=Z.to_numpy() * [1, 10, 100], margins="rank").margins
    row = pd.Series({"a": 2.0, "b": 20.0, "c": 200.0})
    for convert in (margins.to_frechet, margins.from_frechet):
        wanted = convert(row.to_numpy())
        for given in (backwards(row), backwards(row).to_dict(), pd.Series(row.to_numpy())):
            np.testing.assert_array_equal(convert(given), wanted)
        np.testing.assert_array_equal(convert(backwards(row).to_frame().T.assign(other=1)), [wanted])
        with pytest.raises(tmjax.InputError, match="no entry for 'c'"):
            convert(row.rename({"c": "x"}))


def test_rows_that_cannot_be_matched_are_refused():
    with pytest.raises(tmjax.InputError, match="rows of times"):
        tmjax.log_likelihood(Z, LABELS, 0.7, ALPHA, times=TIMES.set_axis(Z.index + 1))


@pytest.mark.parametrize("thresholds", [None, 20.0])
def test_values_in_their_own_units_are_warned_of(thresholds, recwarn):
    for estimate in (tmjax.pairwise_logistic, make_target):
        estimate(Z, thresholds=thresholds)
        assert not recwarn.list
        with pytest.warns(tmjax.TmjaxWarning, match="b are far from unit Fréchet") as caught:
            estimate(Z.assign(b=RAW.b.to_numpy()), thresholds=thresholds)
        assert caught[0].message.variables == ("b",)


def test_maximum_likelihood_and_a_censored_fit_warn_of_them_too():
    with pytest.warns(tmjax.TmjaxWarning, match="a, b, c are far from unit Fréchet"):
        tmjax.maximum_likelihood(RAW, [["a", "b"]])
    (record,) = prepare(RAW, DataOptions(), series=True)
    (margins,) = fit_margins([record], MarginOptions("frechet", threshold=0.9))
    assert [caution.kind for caution in margins.cautions] == ["poor_margin"]


@pytest.mark.parametrize("kind", ["rank", "gev"])
def test_undated_rows_are_detrended_on_request(kind):
    values = pd.DataFrame(np.random.default_rng(1).gumbel(size=(180, 2)) + np.linspace(0, 5, 180)[:, None])
    (record,) = prepare(values.rename(columns={0: "a", 1: "b"}), DataOptions())
    plain, detrended = (fit_margins([record], MarginOptions(kind, detrend=on))[0] for on in (False, True))
    (caution,) = [one for one in plain.cautions if one.kind == "trend_left"]
    assert "`detrend=True`" in caution.text and "start=" not in caution.text
    assert abs(detrended.z.corr("spearman").a.b) < 3 / np.sqrt(180) < plain.z.corr("spearman").a.b
    assert detrended.cautions == ()


@pytest.mark.parametrize(
    "option",
    [
        {"sheet": "x"},
        {"encoding": "cp1250"},
        {"epa_events": "exclude"},
        {"duplicates": "max"},
        {"coverage": 0.5},
    ],
)
def test_a_data_option_that_cannot_apply_says_so(option):
    (record,) = prepare(RAW, DataOptions(**option))
    (caution,) = record.cautions
    assert caution.kind == "unused_option" and f"`{next(iter(option))}=`" in caution.text


@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
def test_an_option_that_another_disarms_says_so():
    def unused(**options):
        result = tmjax.tally(RAW, tree=[["a", "b"]], warmup=9, draws=9, **options)
        return [one.text.split()[0] for one in result.cautions if one.kind == "unused_option"]

    options = {"detrend": True, "location": "none", "shape_prior": "0,1", "max_draws": 99, "concentration": 1}
    assert unused(**options) == ["`detrend=`", "`shape_prior=`", "`max_draws=`", "`concentration=`"]
    assert unused() == []
