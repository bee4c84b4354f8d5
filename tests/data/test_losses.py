"""Whatever is not used of the input is warned of."""

import calendar

import numpy as np
import pandas as pd
import pytest

from tests.data.advice import first_remedy, followed, kinds
from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare


def test_a_file_that_gives_nothing(daily, saved, one, same):
    first = saved(daily[:99].to_csv(), "a.csv")
    for other in (
        daily[99:].add_prefix("x"),
        daily[99:] * np.nan,
        daily[99:].add_prefix("x").reset_index(drop=True),
    ):
        record = one([first, saved(other.assign(k=1).to_csv(), "b.csv")], series=True, columns="CO,NO,temp")
        same(record.values, daily[:99])
        assert kinds(record) == ["unused_file"] and "b.csv" in record.warnings[0]


def test_a_list_of_stations_among_their_files(maxima, saved, one):
    for name in maxima:
        saved(maxima[[name]].set_axis(["TG"], axis=1).to_csv(), f"{name}.txt")
    folder = saved("id,name,height\n1,Hill,300\n2,Dale,20\n", "stations.txt").parent
    record = one(folder, names_from="file", values_from="TG")
    assert (record.variables, kinds(record)) == (["a", "b", "c"], ["unused_file"])
    assert followed(folder)[0][0].variables == ["a", "b", "c"]


def test_files_that_a_folder_does_not_read(maxima, saved, one):
    for name in ("a.csv", "b.2019", "README", "paper.pdf"):
        folder = saved(maxima.to_csv(), name).parent
    (folder / "older").mkdir()
    (warning,) = one(folder).warnings
    assert "ending: b.2019, older." in warning


def test_a_column_that_changes_its_name(daily, saved, one):
    paths = [
        saved(daily[:99].rename(columns={"NO": "NOX"}).to_csv(), "a.csv"),
        saved(daily[99:].to_csv(), "b.csv"),
    ]
    (caution,) = one(paths, series=True, columns="CO,NO").cautions
    assert caution.variables == ("NO",) and "NO is not in a.csv, which has NOX" in caution.text
    saved(daily[:99].drop(columns="NO").to_csv(), "a.csv")
    assert not one(paths, series=True).warnings


def test_undated_files_are_stacked_with_a_warning(maxima, saved, one):
    paths = [saved((k * maxima).to_csv(index=False), f"s{k}.csv") for k in (1, 2)]
    record = one(paths)
    assert (len(record.values), kinds(record)) == (60, ["stacked_files"])
    assert not any(record.warnings for record in prepare(paths, DataOptions(by="file")))


@pytest.mark.parametrize(("rule", "value"), [("first", 1), ("last", 3), ("mean", 2)])
def test_repeats_across_files_keep_the_files_order(rule, value, daily, saved, one):
    day = daily[:1]
    parts = [
        daily.assign(CO=daily.CO.mask(daily.index == day.index[0], 1)),
        day.assign(CO=2),
        day[["CO"]].assign(CO=3),
    ]
    paths = [saved(part.to_csv(), f"{number}.csv") for number, part in enumerate(parts)]
    assert one(paths, series=True, duplicates=rule).values.CO.iloc[0] == value


@pytest.fixture
def decades():
    dates = pd.date_range("1970", "2009-12-31", name="date")
    return pd.DataFrame(np.random.default_rng(6).gumbel(size=(len(dates), 2)).round(3), dates, ["a", "b"])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_short_block_is_kept_by_the_rank_of_its_extreme(sign, decades, one):
    ranked = np.sort(decades.a.resample("YS").max())
    decades.loc["1980":"1982", "a"] = np.nan
    for year, value in ((1980, ranked[-1] + 1), (1981, ranked[-6]), (1982, ranked[5])):
        decades.loc[f"{year}-03-04", "a"] = value
    options = {"block": "year", "minima": ["a"] * (sign < 0)}
    record = one(sign * decades, **options)
    np.testing.assert_array_equal(sign * record.values.a["1980":"1982"], [ranked[-1] + 1, ranked[-6], np.nan])
    assert list(record.times[10:13, 0]) == [63, 62, -1]
    (warning,) = record.warnings
    assert f"a {sign * (ranked[-1] + 1):g} on 1980-03-04" in warning and "1981" not in warning
    dropped = one(sign * decades, short_blocks="drop", **options)
    assert dropped.values.a["1980":"1982"].isna().all() and "1981-03-04" in dropped.warnings[0]


def test_the_stub_of_a_season_is_not_kept_for_its_large_values(decades, one):
    summers = decades[
        (decades.index.month.isin([5, 6, 7, 8])) | (decades.index.strftime("%m%d") == "0901")
    ].copy()
    summers.loc["1990-09-01", "a"] = 20
    record = one(summers, block="month")
    assert 9 not in record.values.index.month
    assert "a 20 on 1990-09-01" in record.warnings[0]
    assert first_remedy(record.warnings[0]) == {"coverage": 0}


def test_data_behind_a_comment_mark(daily, saved, one):
    text = daily.to_csv().replace("2001-07-", "##2001-07-")
    assert "31 rows of data.csv that look like data" in one(saved(text), series=True).warnings[0]


def test_a_column_for_each_month_or_hour(daily, saved, one):
    values = np.random.default_rng(0).gumbel(size=(len(daily), 24))
    hours = pd.DataFrame(values, daily.index, [f"{hour:02}:00" for hour in range(1, 25)])
    months = hours.iloc[:, :12].set_axis(calendar.month_abbr[1:], axis=1)
    for table in (hours, months):
        assert "reshape" in one(saved("Title\n" + table.to_csv()), series=True).warnings[0]


def test_peaks_of_water_years_are_paired_by_the_advice(maxima, one):
    rng = np.random.default_rng(3)
    long = maxima.reset_index().melt("year", var_name="site_no")
    starts = pd.to_datetime((long.pop("year") - 1).astype(str) + "-10-01")
    long["peak_dt"] = starts + pd.to_timedelta(rng.integers(0, 365, len(long)), unit="D")
    long["peak_tm"] = rng.choice(["07:30", None], len(long))
    (record,), remedy = followed(long, names_from="site_no")
    assert remedy == {"block": "year", "months": "10-9"} and not record.warnings
    np.testing.assert_array_equal(record.values, maxima)
    assert first_remedy(one(long, names_from="site_no", block="year").warnings[0]) == {"months": "10-9"}


def test_losing_many_blocks_is_a_warning(decades, one):
    gappy = decades.assign(a=decades.a.mask((decades.index.year < 1990) & (decades.index.month > 2)))
    assert one(gappy, block="year").cautions[-1].kind == "many_short_blocks"


def test_hourly_years_of_a_finer_record_are_covered(one, same):
    hourly, finer = (
        pd.date_range("2001-01", "2001-04", freq="h"),
        pd.date_range("2001-04", "2001-09", freq="10min"),
    )
    dates = hourly[:-1].append(finer[:-1])
    series = pd.DataFrame(np.random.default_rng(7).gumbel(size=(len(dates), 2)), dates, ["a", "b"])
    same(one(series, block="month", short_blocks="drop").values, series.resample("MS").max())
