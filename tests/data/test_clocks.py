"""Series on different clocks, hours without minutes, and the calendars of models and old workbooks."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from tests.data.advice import followed, kinds
from tmjax.errors import InputError

# The hours run through the end of summer time in America.
HOURS = pd.date_range("2011-10-25", periods=600, freq="h", tz="UTC", name="time")
PAIR = pd.DataFrame(np.random.default_rng(0).gumbel(10, 2, (600, 2)).round(2), HOURS, ["a", "b"])


def written(name, zone, spelling="%Y-%m-%dT%H:%M:%S%z"):
    return PAIR[[name]].tz_convert(zone).to_csv(date_format=spelling)


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M:%S%z", "%d/%m/%Y %H:%M %Z", "%Y-%m-%d %H:%M,%Z"])
@pytest.mark.parametrize("zones", [("UTC", "America/Los_Angeles"), ("America/New_York", "America/Chicago")])
def test_files_are_joined_by_their_instant(zones, spelling, saved, one):
    texts = [written(name, zone, spelling) for name, zone in zip("ab", zones, strict=True)]
    if "," in spelling:
        texts = [text.replace('"', "").replace("time,", "time,tz_cd,") for text in texts]
    record = one([saved(text, f"{n}.csv") for n, text in enumerate(texts)], series=True)
    np.testing.assert_array_equal(record.values, PAIR)
    clock = next(note for note in record.notes if "instant" in note).split("those of ")[1].rstrip(".")
    assert record.values.index.tz_localize(clock).tz_convert("UTC").equals(HOURS.as_unit("us"))
    assert not record.warnings


def test_a_long_table_is_joined_by_its_instants(saved, one):
    parts = (
        pd.DataFrame(
            {"site": name, "time": HOURS.tz_convert(zone).astype(str), "value": PAIR[name].to_numpy()}
        )
        for name, zone in (("a", "Asia/Kolkata"), ("b", "Europe/Berlin"))
    )
    path = saved(pd.concat(parts).to_csv(index=False))
    (record,), _ = followed(path, series=True)
    np.testing.assert_array_equal(record.values, PAIR)


def test_files_on_one_clock_keep_it(saved, one):
    record = one([saved(written(name, "America/Denver"), f"{name}.csv") for name in "ab"], series=True)
    np.testing.assert_array_equal(record.values, PAIR)
    assert list(record.values.index) == list(HOURS.tz_convert("America/Denver").tz_localize(None))


@pytest.mark.parametrize("other", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M SGT"])
def test_a_clock_that_is_not_stated_is_warned_of(other, saved, one):
    record = one(
        [saved(written("a", "UTC"), "a.csv"), saved(written("b", "UTC", other), "b.csv")], series=True
    )
    np.testing.assert_array_equal(record.values, PAIR)
    assert kinds(record) == ["mixed_clocks"]


def test_days_are_joined_by_their_date_or_their_instant(daily, saved, one, same):
    london = saved(daily[["CO"]].tz_localize("Europe/London").to_csv(), "a.csv")
    for rest in (
        daily.tz_localize("America/New_York"),
        daily.tz_localize("Europe/London").tz_convert("-03:00"),
    ):
        record = one([london, saved(rest[["NO", "temp"]].to_csv(), "b.csv")], series=True)
        same(record.values.set_axis(record.values.index.normalize()), daily)
        assert not record.warnings


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("zone", [" 00:00:00 +10:00", "T00:00:00+1000", " +10:00"])
def test_netcdf_times_keep_their_clock_and_join_by_instant(zone, calendar, tmp_path, one):
    def data(names, since):
        time = ("time", np.arange(600), {"units": f"hours since {since}", "calendar": calendar})
        return xr.Dataset({name: ("time", PAIR[name].to_numpy()) for name in names}, {"time": time})

    for source in (both := data("ab", f"2011-10-25{zone}"), xr.decode_cf(both)):
        assert one(source, series=True).values.index[0] == pd.Timestamp("2011-10-25")
    data("a", f"2011-10-25{zone}").to_netcdf(tmp_path / "a.nc")
    data("b", "2011-10-24 14:00").to_netcdf(tmp_path / "b.nc")
    np.testing.assert_array_equal(one(tmp_path, series=True).values, PAIR)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d-%H", "%Y-%m-%d %H", "%Y-%m-%dT%H", "%Y-%m-%dT%HZ", "%Y-%m-%d_%H", "%Y/%m/%d/%H"),
        *("%d.%m.%Y %H", "%d-%b-%Y %Hh", "%Y%m%d-%H", "%Y%m%dT%H", "%Y-%m-%d-%H-%M", "%Y-%m-%d-%H:%M"),
        "%Y-%m-%d %H%M",
    ],
)
def test_times_that_give_only_the_hour(spelling, saved, one, same):
    naive = PAIR.tz_localize(None)
    same(one(saved(naive.to_csv(date_format=spelling)), series=True).values, naive)


@pytest.mark.parametrize("calendar", ["360_day", "all_leap"])
@pytest.mark.parametrize("form", ["frame", "text", "hours", "parts", "digits"])
def test_a_models_calendar_in_a_table(form, calendar, saved, one):
    step = "12h" if form == "hours" else "D"
    times = xr.date_range("2049-01-01", "2052-01-01", freq=step, calendar=calendar, inclusive="left")
    table = pd.DataFrame(
        np.random.default_rng(0).gumbel(size=(len(times), 2)), times.rename("time"), ["a", "b"]
    )
    sources = {
        "frame": table,
        "parts": table.reset_index(drop=True).assign(year=times.year, month=times.month, day=times.day),
        "digits": table.reset_index(drop=True).assign(date=times.strftime("%Y%m%d").astype(int)),
    }
    record = one(sources[form] if form in sources else saved(table.to_csv()), block="month", coverage=1)
    np.testing.assert_allclose(record.values, table.groupby([times.year, times.month]).max())
    assert calendar in " ".join(record.notes)


def test_360_days_in_another_spelling_are_named(saved, one):
    days = xr.date_range("2051-01-01", periods=100, calendar="360_day").strftime("%d/%m/%Y")
    with pytest.raises(InputError, match="360 days must be written as 2051-02-30"):
        one(saved(PAIR[:100].set_axis(days.rename("date")).to_csv()))


def test_day_numbers_of_a_workbook_from_1904(daily, saved, one, same):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.epoch = CALENDAR_MAC_1904
    book.active.append(["date", "NO", "temp"])
    for day, row in daily.iterrows():
        book.active.append([(day - pd.Timestamp("1904-01-01")).days, row.NO, row.temp])
    book.save(stream)
    same(one(saved(stream.getvalue(), "old.xlsx"), series=True).values, daily[["NO", "temp"]])
