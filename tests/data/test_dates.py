import numpy as np
import pandas as pd
import pytest

from tmjax.errors import InputError

SPELLINGS = [
    *(
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d-%m-%Y",
        "%d/%m/%y",
        "%m/%d/%y",
        "%y-%m-%d",
    ),
    *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y", "%A, %d %B %Y", "%Y-%b-%d", "%Y年%m月%d日"),
    *("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 00:00:00+09:00", "%m/%d/%Y 12:00:00 AM", "%a %b %d 00:00:00 UTC %Y"),
]


@pytest.fixture
def hourly():
    dates = pd.date_range("2001-10-13", periods=24 * 20, freq="h", name="date")
    return pd.DataFrame(np.random.default_rng(3).random((len(dates), 2)).round(4), dates, ["a", "b"])


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_a_day(spelling, daily, saved, one, same):
    same(one(saved(daily.to_csv(date_format=spelling)), series=True).values, daily)


@pytest.mark.parametrize(
    "columns",
    [
        lambda d: {"Year": d.year, "Month": d.month, "Day": d.day, "Hour": d.hour},
        lambda d: {"yr": d.year % 100, "mo": d.month_name(), "dy": d.day, "hr": d.hour + 1},
        lambda d: {"year": d.year, "doy": d.day_of_year, "hour": 100 * d.hour},
        lambda d: {"Date": d.strftime("%d/%m/%Y"), "time": [f"{hour + 1:02}:00" for hour in d.hour]},
        lambda d: {"day": d.strftime("%Y-%m-%d"), "hour": d.hour},
        lambda d: {"when": d.strftime("%m/%d/%Y %I:%M %p")},
        lambda d: {"MESS_DATUM": d.strftime("%Y%m%d%H")},
        lambda d: {"timestamp": (d - pd.Timestamp("1970")) // pd.Timedelta("1s")},
        lambda d: {"date": (d - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")},
    ],
)
def test_spellings_of_an_hour(columns, hourly, saved, one, same):
    path = saved(hourly.assign(**columns(hourly.index)).to_csv(index=False))
    same(one(path, series=True).values, hourly)


def test_the_repeated_hour_of_autumn_is_no_duplicate(hourly, saved, one, same):
    zoned = hourly.tz_localize("UTC").tz_convert("Europe/Berlin")
    assert zoned.tz_localize(None).index.has_duplicates
    for source in (zoned, saved(zoned.to_csv())):
        same(one(source, series=True).values, zoned.tz_localize(None))


@pytest.mark.parametrize("spelling", ["%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%Y%m", "%Y-%m-15", "%YM%m"])
def test_monthly_maxima_are_recognised(spelling, maxima, saved, one, same):
    monthly = maxima.set_axis(pd.date_range("1999-01", periods=30, freq="MS", name="month"))
    record = one(saved(monthly.to_csv(date_format=spelling)))
    same(record.values, monthly)
    assert (record.block, record.warnings) == ("month", ())


def test_years_in_any_index(maxima, one):
    periods = pd.period_range("1980", periods=30, freq="Y")
    peak_days = maxima.assign(peak_date=[f"{year + year % 2}-03-01" for year in maxima.index])
    for source in (maxima, maxima.rename_axis(None), maxima.set_axis(periods), peak_days):
        record = one(source)
        assert (record.block, list(record.values.index.year)) == ("year", list(maxima.index))
    assert not one(maxima, date_column="none").dated


def test_a_variable_named_like_a_part_of_the_date_stays_one(maxima, daily, one):
    assert one(maxima.rename(columns={"a": "mm"})).variables == ["mm", "b", "c"]
    assert one(daily.rename(columns={"NO": "HR"}), series=True).variables == ["CO", "HR", "temp"]


def test_day_and_month_either_way_round(maxima, saved, one, same):
    monthly = maxima.set_axis(pd.date_range("1999-01", periods=30, freq="MS", name="date"))
    path = saved(monthly.to_csv(date_format="%d/%m/%Y"))
    with pytest.raises(InputError, match=r"'01/02/1999' in row 3.*`date_order="):
        one(path)
    same(one(path, date_order="dmy").values, monthly)
    assert one(path, date_order="mdy").values.index[1] == pd.Timestamp("1999-01-02")


@pytest.mark.parametrize("bad", ["30/02/2001", "02/20/2001", "soon", "20/02/2001 25:00"])
def test_a_bad_date_is_named(bad, daily, saved, one):
    with pytest.raises(InputError, match=f"'{bad}' in row 52"):
        one(saved(daily.to_csv(date_format="%d/%m/%Y").replace("20/02/2001", bad)))


def test_an_impossible_or_absent_day_is_named(daily, saved, one):
    split = daily.assign(year=2001, month=daily.index.month, day=daily.index.day).reset_index(drop=True)
    split.loc[58, "day"] = 29
    with pytest.raises(InputError, match="'29' in row 58"):
        one(split)
    with pytest.raises(InputError, match="no date in 1 row: 52"):
        one(saved(daily.to_csv().replace("2001-02-20", "")))


@pytest.mark.parametrize(
    ("rule", "kept"), [("max", [4]), ("mean", [3]), ("first", [4]), ("last", [2]), ("keep", [4, 2])]
)
def test_a_date_that_occurs_twice(rule, kept, daily, one):
    daily.loc["2001-01-03", "CO"] = 4
    twice = pd.concat([daily, daily[2:3].assign(CO=2.0)])
    with pytest.raises(InputError, match=r"2001-01-03.*`duplicates="):
        one(twice)
    assert list(one(twice, series=True, duplicates=rule).values.CO[["2001-01-03"]]) == kept


def test_the_most_extreme_duplicate_of_a_minimum_is_the_lowest(daily, one):
    twice = pd.concat([daily, daily[2:3].assign(temp=-30.0)])
    assert one(twice, series=True, duplicates="max", minima="temp").values.temp["2001-01-03"] == -30


def test_coarse_values_of_events_are_not_labels(one):
    values = np.random.default_rng(0).integers(20, 32, (200, 4))
    events = pd.DataFrame(values, pd.Index(np.repeat(np.arange(1980, 2020), 5), name="year"), list("abcd"))
    np.testing.assert_array_equal(one(events, block="year").values, events.groupby("year").max())


def test_events_dated_by_year_are_not_duplicates(maxima, one):
    events = maxima.set_axis(pd.Index(np.repeat(np.arange(1980, 1990), 3), name="year"))
    np.testing.assert_array_equal(one(events, block="year").values, events.groupby("year").max())
    with pytest.raises(InputError, match="more than once: 1980"):
        one(pd.concat([maxima, maxima[:1]]))


@pytest.mark.parametrize(
    "clock", ["%H.%M.%S", "%H.%M", "%Hh%M", "%H%M", "%H%M%S", "%H:%M - %H:59"], ids=lambda clock: clock
)
@pytest.mark.parametrize("separator", [",", ";"])
def test_spellings_of_a_time_of_day(clock, separator, hourly, saved, one, same):
    finer = hourly.set_axis(pd.date_range("2001-10-13", periods=len(hourly), freq="10min"))
    written = finer.assign(Date=finer.index.strftime("%d/%m/%Y"), Time=finer.index.strftime(clock))
    same(one(saved(written.to_csv(index=False, sep=separator)), series=True).values, finer)


def test_minutes_in_a_column_of_their_own(hourly, one, same):
    finer = hourly.set_axis(dates := pd.date_range("2001-10-13", periods=len(hourly), freq="10min"))
    parts = {"YY": dates.year, "MM": dates.month, "DD": dates.day, "hh": dates.hour, "mm": dates.minute}
    for columns in (parts, {"date": dates.normalize(), "hour": dates.hour, "minute": dates.minute}):
        same(one(finer.assign(**columns).reset_index(drop=True), series=True).values, finer)


@pytest.mark.parametrize(
    ("spellings", "named"),
    [
        (["%d%m%Y_%H"], ()),
        (["%d%m%y%H"], "c0"),
        (["%Y-%j", "%H-%M"], ()),
        (["%d.%m.%Y", "%I %p"], "c0,c1"),
    ],
)
def test_a_stated_format(spellings, named, hourly, saved, one, same):
    columns = {f"c{at}": hourly.index.strftime(spelling) for at, spelling in enumerate(spellings)}
    text, pattern = hourly.assign(**columns).to_csv(index=False), " ".join(spellings)
    same(one(saved(text), series=True, date_format=pattern, date_column=named).values, hourly)
    with pytest.raises(InputError, match="No dates are written as `date_format="):
        one(saved(text), date_format="%Y/%m", date_column=named)
    with pytest.raises(InputError, match="in row 7 is not a date"):
        one(saved(text.replace(f"{hourly.b.iloc[5]},", f"{hourly.b.iloc[5]},x")), date_format=pattern)


def test_a_day_that_is_not_known(maxima, one):
    days = [
        f"{year}-{'00-00' if year == 1981 else '03-00' if year == 1982 else '03-09'}" for year in maxima.index
    ]
    record = one(maxima.reset_index(drop=True).assign(peak_dt=days))
    assert list(record.values.index.year) == list(maxima.index)
