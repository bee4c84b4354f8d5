"""What only the values can tell: a series' rhythm, gross errors, directions, grades and merged stations."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from tests.data.advice import first_remedy, followed, kinds
from tests.data.test_agency_files import FILES
from tests.prediction.known import kinds_of, with_states
from tmjax.data.blocks.gross import gross_limit
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions

DAYS = pd.date_range("2001", "2010-12-31", name="date", unit="us")
WEEKDAY, EARLY = DAYS.day_of_week, DAYS < "2004-05-17"


def noise(index, names="ab", seed=0):
    return pd.DataFrame(
        np.random.default_rng(seed).gumbel(10, 2, (len(index), len(names))), index, list(names)
    )


@pytest.mark.parametrize(
    "open_",
    [
        (WEEKDAY < 5) | (EARLY & (WEEKDAY == 5)),
        (WEEKDAY < 5) | (EARLY & (WEEKDAY == 5) & (DAYS.month < 6)),
        (WEEKDAY < 5) | DAYS.isin(DAYS[5::700]),
        np.where(EARLY, ~WEEKDAY.isin([4, 5]), WEEKDAY < 5),
        EARLY | (WEEKDAY < 5),
    ],
    ids=["saturdays", "winter saturdays", "a few weekends", "from sunday to thursday", "every day at first"],
)
def test_coverage_follows_the_week_as_it_changes(open_, one, same):
    table = noise(DAYS)[open_]
    record = one(table, block="month", short_blocks="drop")
    same(record.values, table.resample("MS").max())
    assert not record.warnings


def test_each_variable_has_its_own_rhythm_and_gaps_still_count(one, same):
    hours = pd.date_range("2001", "2002-12-31 23:00", freq="h", name="date", unit="us")
    table = noise(hours)
    table["b"] = table.b.where((hours.day_of_week < 5) & (hours.hour >= 9) & (hours.hour < 17))
    table.loc["2002-03-10":"2002-03-25", "b"] = np.nan
    expected = table.resample("MS").max()
    expected.loc["2002-03", "b"] = np.nan
    same(one(table, block="month", short_blocks="drop").values, expected)


@pytest.mark.parametrize("every", [2, 7])
def test_the_largest_of_a_thin_stretch_are_not_picked_out(every, one):
    record = one(noise(DAYS)[~EARLY | (np.arange(len(DAYS)) % every == 0)], block="month")
    assert record.values[:"2004-04"].empty and "many_short_blocks" in kinds(record)


def test_a_gross_value_is_named_and_can_be_left_out(one):
    record = one(FILES / "spike.csv")
    assert kinds(record) == ["gross_value"] and "Weir has 371.42 in 2012" in record.warnings[0]
    mended = one(FILES / "spike.csv", **first_remedy(record.warnings[0]))
    assert mended.values.Weir.max() == 8.9 and mended.values.Weir.count() == 39 and not mended.warnings
    assert not one(FILES / "spike.csv", not_missing="Weir=371.42").warnings


@pytest.mark.parametrize("options", [{"block": "month"}, {"block": "year", "minima": "a"}, {"series": True}])
def test_gross_values_are_dated_by_their_own_rows(options, one):
    table, sign = noise(DAYS), -1 if "minima" in options else 1
    table.loc[["2003-04-05", "2003-04-06"], "a"] = sign * np.array([1234.5, 2345.6])
    (caution,) = (one for one in one(table, **options).cautions if one.kind == "gross_value")
    assert caution.variables == ("a",) and "1234.5 on 2003-04-05" in caution.text
    assert "gross_value" not in kinds(one(table, **options, **first_remedy(caution.text)))


@pytest.mark.parametrize(("shape", "rate"), [(0.1, 0.001), (0.3, 0.005), (0.5, 0.015), (1, 0.025)])
@pytest.mark.parametrize("size", [20, 40, 480])
def test_heavy_tails_are_seldom_called_gross(size, shape, rate):
    samples = np.random.default_rng(size).exponential(size=(1500, size)) ** -shape
    assert sum(gross_limit(sample) < np.inf for sample in samples) <= binom.isf(0.001, len(samples), rate)


def test_a_prediction_repeats_the_warnings_of_its_data(one):
    table = noise(DAYS)[~EARLY | (np.arange(len(DAYS)) % 2 == 0)]
    table.loc["2008-08-08", "a"] = 5000
    record = one(table, block="month")
    fit = with_states([((0, 1), 0.5, (1, 1))], record, fit_margins([record], MarginOptions())[0])
    fit.cautions = record.cautions
    of_a, of_b = (kinds_of(partial(fit.return_levels, name, margin_uncertainty=False))[1] for name in "ab")
    assert "many_short_blocks" in of_b and of_a.keys() - of_b.keys() >= {"gross_value"}


def test_directions_grades_and_restated_dates_are_no_variables(one):
    random = np.random.default_rng(0)
    days = DAYS[np.sort(random.choice(len(DAYS), 1500, replace=False))]
    real = noise(days).assign(
        flow=random.gamma(2, 35, len(days)).clip(max=355),
        humidity=random.normal(85, 10, len(days)).clip(max=100).round(),
        carbon=np.linspace(315, 360, len(days)) + random.normal(size=len(days)),
        radiation_dir=random.uniform(0, 900, len(days)),
    )
    table = real.assign(
        x1=np.degrees(random.vonmises(4, 1, len(days))) % 360,
        swell_direction=random.uniform(200, 300, len(days)),
        x2=np.where(days.year < 2005, 3, 10),
        x3=days.year + days.day_of_year / 366,
        x4=days.to_julian_date(),
    )
    record = one(table, series=True)
    assert record.variables == list(real) and kinds(record).count("no_magnitude") == 3
    asked = one(table, series=True, columns="a,x1")
    assert asked.variables == ["a", "x1"] and kinds(asked) == ["no_magnitude"]


def test_a_decimal_year_is_no_variable_in_an_undated_table(maxima, one):
    times = np.sort(np.random.default_rng(0).uniform(1950, 2020, 30))
    assert one(maxima.reset_index(drop=True).assign(t=times)).variables == list(maxima)


def test_a_name_alone_makes_no_year(maxima, one):
    assert "Water Year" in one(maxima.rename(columns={"a": "Water Year"})).variables


def test_stations_with_few_dates_in_common_are_not_merged(one):
    (record,), remedy = followed(FILES / "ranked")
    assert remedy == {"names_from": "file", "values_from": "Peak flow", "block": "year"}
    assert record.values.median().to_dict() == {"lower": 963.5, "upper": 319} and len(record.values) == 40


@pytest.mark.parametrize("shared", [0, 3])
def test_files_that_run_through_the_same_years_are_warned_of(shared, saved, one):
    first, second = noise(DAYS[::90]), noise(DAYS[45::90].union(DAYS[: 90 * shared : 90]), seed=1)
    files = [saved(first.to_csv(), "upper.csv"), saved(second.to_csv(), "lower.csv")]
    assert "merged_sites" in kinds(one(files, duplicates="max", block="year"))
    continued = [saved(first[:20].to_csv(), "early.csv"), saved(first[18:].to_csv(), "late.csv")]
    assert "merged_sites" not in kinds(one(continued, duplicates="max", block="year"))


def test_stacked_lists_of_events_are_told_apart_by_any_label():
    lists = [noise(DAYS[::90], "q").assign(beck="Ash"), noise(DAYS[::70], "q", seed=1).assign(beck="Elm")]
    (record,), remedy = followed(pd.concat(lists), series=True)
    assert remedy["names_from"] == "beck" and record.values.count().tolist() == [41, 53]


def test_labels_that_differ_only_in_a_comma_stay_apart(maxima, one):
    long = maxima.set_axis(["1,2", "1 2", "x, y"], axis=1).melt(var_name="station", ignore_index=False)
    record = one(long, names_from="station")
    assert record.variables == ["1;2", "1 2", "x y"]
    np.testing.assert_array_equal(record.values, maxima)


def test_a_reciprocal_is_said_to_run_the_other_way(maxima, one):
    (warning,) = one(maxima.assign(b=1000 / maxima.a)).warnings
    assert "opposite order" in warning and "cluster" not in warning


def test_values_beyond_an_instruments_range_are_not_lost_in_silence(daily, saved, one):
    text = daily.assign(NO=daily.NO.where(daily.NO < 3000, ">3000")).to_csv()
    assert "removed_extremes" in kinds(one(saved(text), series=True, detection_limit="missing"))
    assert not one(saved(text.replace(">", "<")), series=True, detection_limit="missing").warnings
