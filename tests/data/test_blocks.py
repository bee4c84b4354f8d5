import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tmjax.data.blocks.maxima import maxima_by_block, row_blocks
from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.errors import InputError


@pytest.fixture
def years():
    dates = pd.date_range("2000", "2007-12-31", name="date")
    return pd.DataFrame(np.random.default_rng(4).gumbel(size=(len(dates), 2)), dates, ["a", "b"])


@given(st.integers(0, 2**32 - 1), st.integers(1, 9), st.sampled_from([0, 0.5, 0.75, 1]))
def test_maxima_times_and_ties_match_a_plain_loop(seed, size, coverage):
    values = np.random.default_rng(seed).choice([np.nan, -1, 0, 1, 2], (40, 3))
    found = maxima_by_block(values, row_blocks(pd.RangeIndex(40), size), coverage)
    repeated = [0, 0, 0]
    for block, start in enumerate(range(0, 40, size)):
        for d in range(3):
            cells = list(values[start : start + size, d])
            seen = [cell for cell in cells if not np.isnan(cell)]
            if seen and len(seen) >= coverage * size:
                assert (found.values[block, d], found.times[block, d]) == (max(seen), cells.index(max(seen)))
                repeated[d] += seen.count(max(seen)) > 1
            else:
                assert np.isnan(found.values[block, d]) and found.times[block, d] == -1
    assert list(found.repeated) == repeated


@pytest.mark.parametrize(("block", "rule"), [("month", "MS"), ("year", "YS")])
def test_calendar_maxima_and_coincidences(block, rule, years, one, same):
    record = one(years, block=block)
    same(record.values, years.resample(rule).max())
    when = years.groupby(pd.Grouper(freq=rule)).idxmax()
    np.testing.assert_array_equal(record.times[:, 0] == record.times[:, 1], when.a == when.b)


def test_coverage_is_of_the_calendar_and_by_variable(daily, one):
    daily.loc["2001-02-01":"2001-02-07", "NO"] = np.nan  # 21 of 28 days are exactly enough.
    daily.loc["2001-02-01":"2001-02-08", "temp"] = np.nan
    gappy = daily.drop(pd.date_range("2001-04-01", "2001-04-10"))
    record = one(gappy, block="month")
    assert list(record.values.index.month) == [1, 2, 3, 5, 6, 7]
    assert list(record.values.loc["2001-02-01"].isna()) == [False, False, True]
    assert list(record.times[1] == -1) == [False, False, True]
    assert list(record.left_out.loc["temp"]) == [0, 8, 2, 40]
    assert one(gappy, block="month", coverage=0.6).values.notna().all(axis=None)


def test_coverage_follows_the_sampling_schedule(years, one, same):
    third = years.assign(b=years.b[::3])
    same(one(third, block="month").values, third.resample("MS").max())
    weekdays = years[years.index.day_of_week < 5]
    same(one(weekdays, block="month").values, weekdays.resample("MS").max())
    summers = years[years.index.month.isin([6, 7, 8])]
    same(one(summers, block="year").values, summers.resample("YS").max())
    at_random = years.assign(b=years.b.sample(frac=1 / 3, random_state=0))
    with pytest.raises(InputError, match=r"b: too few blocks.*`coverage=`"):
        one(at_random, block="month")


def test_a_winter_is_one_block(years, one, same):
    winters = years[years.index.month.isin([12, 1, 2])].resample("YS-DEC").max()
    same(one(years, block="year", months="Dec-Feb").values, winters[1:-1])
    water_years = years.resample("YS-OCT").max()
    same(one(years, block="year", months="10-9", coverage=0.8).values, water_years[1:-1])


def test_the_end_of_a_range_is_included(years, one):
    record = one(years, series=True, start=2001, end="2002-02")
    assert list(record.values.index[[0, -1]].strftime("%F")) == ["2001-01-01", "2002-02-28"]
    assert record.left_out.iloc[0, 0] == len(years) - 365 - 59
    with pytest.raises(InputError, match="run from 2000-01-01 to 2007-12-31"):
        one(years, start="2020")


def test_minima_and_covariates(daily, one):
    record = one(daily, block="month", minima="temp", covariates="NO")
    assert (record.variables, record.minima) == (["CO", "temp"], ("temp",))
    np.testing.assert_array_equal(record.values.temp, daily.temp.resample("MS").min())
    np.testing.assert_allclose(record.covariates.NO, daily.NO.resample("MS").mean())


def test_maxima_of_unit_frechet_rows_stay_unit_frechet(one):
    rng = np.random.default_rng(5)
    z = 1 / rng.exponential(size=(40_000, 2))
    z[rng.random(len(z)) < 0.3, 1] = np.nan
    exponential = 1 / one(z, block=10, frechet=True, coverage=0).values
    np.testing.assert_allclose(exponential.mean(), 1, atol=4 / np.sqrt(4000))


def test_rows_that_are_not_maxima(daily, maxima, one):
    assert "`block='month'`" in one(daily).warnings[0]
    with pytest.raises(InputError, match="needs dates"):
        one(daily.to_numpy(), block="month")
    with pytest.raises(InputError, match="no monthly maxima"):
        one(maxima, block="month")


def test_sites_differ_in_length_and_variables(daily, saved, same):
    sites = {"007": daily, "b": 2 * daily[31:].assign(NO=np.nan), "c": daily[:20]}
    path = saved(pd.concat(sites, names=["station"]).sample(frac=1, random_state=0).to_csv())
    with pytest.raises(InputError, match="`by='station'`"):
        prepare(path, DataOptions(block="month"))
    places = saved("name,id,Lat,Long\nHill,7,53.8,-1.5\n", "places.csv")
    first, second = prepare(path, DataOptions(block="month", by="station", coordinates=places))
    assert (first.site, first.coordinates, second.coordinates) == ("007", (53.8, -1.5), None)
    same(first.values, daily.resample("MS").max())
    same(second.values, sites["b"][["CO", "temp"]].resample("MS").max())
    assert second.set_aside["NO"] == "all missing"
    assert all("Site c was skipped" in record.warnings[-1] for record in (first, second))
    assert [r.site for r in prepare(path, DataOptions(block="month", by="station", sites="b"))] == ["b"]
    with pytest.raises(InputError, match="No site can be fitted"):
        prepare(path, DataOptions(block="year", by="station"))


def test_a_file_a_site(maxima, saved):
    paths = [saved((k * maxima).to_csv(), f"s{k}.csv") for k in (1, 2)]
    first, second = prepare(paths, DataOptions(by="file"))
    assert (first.site, second.site) == ("s1", "s2")
    np.testing.assert_allclose(second.values, 2 * maxima)
