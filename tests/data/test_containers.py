"""Parquet, netCDF, xls and xarray. The netCDF files are written by Unidata's library, not by their reader."""

import bz2
import gzip
import io
import pickle
import sqlite3
import sys
import tarfile

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import xlwt

from tests.data.advice import first_remedy, followed, kinds
from tmjax.data.formats import sources
from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.errors import InputError

NAMES, NORTH, EAST = ["Hill", "Long", "Zürich"], [53.5, 54.0, 47.25], [-1.5, 0.0, 8.5]


def write_stations(
    path, values, times, units="days since 2001-01-01", calendar=None, form="NETCDF4", **packing
):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in (("time", None), ("station", 3), ("letter", 8)):
            file.createDimension(name, size)
        file.createVariable("time", "f8", ("time",))[:] = times
        file["time"].setncatts({"units": units} | ({"calendar": calendar} if calendar else {}))
        letters = np.array([name.encode() for name in NAMES], "S8").view("S1").reshape(3, 8)
        file.createVariable("station_name", "S1", ("station", "letter"))[:] = letters
        file.createVariable("lat", "f8", ("station",))[:] = NORTH
        file.createVariable("lon", "f8", ("station",))[:] = EAST
        kind, fill = packing.pop("kind", "f8"), packing.pop("fill", None)
        rain = file.createVariable("rain", kind, ("time", "station"), fill_value=fill)
        rain.setncatts({"units": "mm", **packing})
        rain[:] = np.ma.array(np.nan_to_num(values), mask=np.isnan(values))
    return path


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.parametrize(
    "packing",
    [
        {},
        {"fill": -1e30, "kind": "f4"},
        {"kind": "i2", "scale_factor": 0.25, "add_offset": 2000.0, "fill": -32000},
        {"kind": "i2", "scale_factor": 0.25, "add_offset": 2000.0},
        {"kind": "i2", "scale_factor": 0.25, "valid_range": np.int16([0, 9000])},
    ],
    ids=range(5),
)
def test_stations_become_variables_as_the_library_reads_them(form, packing, daily, tmp_path, one):
    path = write_stations(tmp_path / "a.nc", daily.to_numpy(), np.arange(len(daily)), form=form, **packing)
    with netCDF4.Dataset(path) as file:
        expected = file["rain"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[5, 0])
    for source in (path, xr.load_dataset(path)):
        record = one(source, series=True)
        assert (record.variables, list(record.values.index)) == (NAMES, list(daily.index))
        np.testing.assert_allclose(record.values, expected, rtol=1e-7)
        assert record.positions == dict(zip(NAMES, zip(NORTH, EAST, strict=True), strict=True))
        assert record.units == dict.fromkeys(NAMES, "mm")


@pytest.mark.parametrize(
    ("calendar", "year"),
    [
        ("360_day", 1999),
        ("noleap", 1999),
        ("all_leap", 1999),
        ("julian", 1897),
        ("365_day", 1),
        ("standard", 2290),
    ],
)
@pytest.mark.parametrize(("block", "step"), [("month", 1), ("month", 0.25), ("year", 1)])
def test_blocks_follow_the_models_calendar(calendar, year, block, step, tmp_path, one):
    units = f"days since {year:04}-01-01"
    days = cftime.date2num(cftime.datetime(year + 6, 1, 1, calendar=calendar), units, calendar)
    times = np.arange(0, days, step) + step / 2
    values = np.random.default_rng(8).gumbel(size=(len(times), 3))
    dates = cftime.num2date(times, units, calendar)
    values[[date.month == 2 and date.day > 28 for date in dates], 0] += 20
    keys = [(date.year, date.month if block == "month" else 1) for date in dates]
    expected = pd.DataFrame(values, pd.MultiIndex.from_tuples(keys)).groupby(level=[0, 1]).max()
    path = write_stations(tmp_path / "a.nc", values, times, units, calendar)
    record = one(path, block=block, coverage=1, short_blocks="drop")
    assert [(date.year, date.month) for date in record.values.index] == list(expected.index)
    np.testing.assert_array_equal(record.values, expected)


def test_other_ways_to_count_time(maxima, tmp_path, one):
    months = pd.date_range("1980", periods=30, freq="MS")
    path = write_stations(
        tmp_path / "a.nc", maxima.to_numpy(), np.arange(30) + 0.5, "months since 1980-01-01"
    )
    assert list(one(path).values.index) == list(months)
    ends = months + pd.offsets.MonthBegin()
    stamped = xr.Dataset(
        {"x": (("time", "k"), maxima), "edges": (("time", "two"), np.c_[months, ends])},
        {"time": ("time", ends, {"bounds": "edges"})},
    )
    assert list(one(stamped).values.index) == list(months)
    assert one(xr.DataArray(maxima)).values.index[0] == pd.Timestamp("1980")
    with pytest.raises(InputError, match="'fortnights since then'"):
        one(write_stations(tmp_path / "b.nc", maxima.to_numpy(), np.arange(30), "fortnights since then"))


@pytest.fixture
def dataset(daily):
    values, place = daily.to_numpy(), {"lat": ("site", NORTH), "lon": ("site", EAST)}
    variables = {"rain": (("site", "time"), values.T), "wind": (("time", "site"), values[::-1])}
    return xr.Dataset(variables, {"time": daily.index.to_numpy(), "site": NAMES, "height": 2.0, **place})


def test_several_variables_over_stations(dataset, daily, one):
    assert one(dataset, series=True).variables == [f"{site} {name}" for name in dataset for site in NAMES]
    for source, options in ((dataset, {"values_from": "rain", "names_from": "site"}), (dataset.rain, {})):
        record = one(source, series=True, **options)
        assert record.variables == NAMES
        np.testing.assert_array_equal(record.values, daily)
    chosen = one(dataset, series=True, columns="Long wind,Hill rain")
    np.testing.assert_array_equal(chosen.values, np.c_[daily.NO[::-1], daily.CO])
    records = prepare(dataset, DataOptions(by="site"), series=True)
    assert [(record.site, record.coordinates[0]) for record in records] == list(
        zip(NAMES, NORTH, strict=True)
    )
    np.testing.assert_array_equal(records[1].values, np.c_[daily.NO, daily.NO[::-1]])
    for option in ("names_from", "values_from", "by"):
        with pytest.raises(InputError, match="names 'river'"):
            one(dataset, **{option: "river"})


def test_a_file_for_each_variable(dataset, tmp_path):
    for name in dataset:
        dataset[[name]].assign_coords(expver=("time", ["0001", "0005"] * 106)).to_netcdf(
            tmp_path / f"{name}.nc"
        )
    (record,), _ = followed(tmp_path, series=True)
    assert record.variables == [f"{site} {name}" for name in dataset for site in NAMES]


def test_xarray_with_the_times_of_pandas(daily, one, same):
    for table in (daily.tz_localize("Europe/Berlin"), daily.to_period("D")):
        same(one(table.to_xarray(), series=True).values, daily)


def test_a_small_grid_without_its_sea(daily, one):
    cells = np.c_[daily.to_numpy(), np.full(len(daily), np.nan)].reshape(-1, 1, 2, 2)
    coordinates = {"time": daily.index.to_numpy(), "level": [850], "lat": [-1.5, 2], "lon": [10, 350]}
    record = one(xr.DataArray(cells, coordinates), series=True)
    assert (record.variables, record.warnings) == (["1.5S 10E", "1.5S 350E", "2N 10E"], ())
    assert record.positions["2N 10E"] == (2, 10)


def test_ragged_stations_are_a_long_table(daily, same):
    long = daily.reset_index().melt("date").dropna()
    counts = ("station", long.groupby("variable", sort=False).size(), {"sample_dimension": "obs"})
    ragged = xr.Dataset(
        {"flow": ("obs", long.value), "row_size": counts, "station_name": ("station", list(daily))},
        {"time": ("obs", long.date)},
    )
    (record,), _ = followed(ragged, series=True)
    same(record.values, daily)


def test_netcdf_files_join(dataset, daily, tmp_path, one):
    for site in NAMES:
        dataset[["rain"]].sel(site=[site]).to_netcdf(tmp_path / f"{site}.nc")
    (record,), _ = followed(tmp_path, series=True)
    np.testing.assert_array_equal(record.values, daily)
    assert record.positions["Long"] == (54, 0)
    early, late = tmp_path / "early.nc.gz", tmp_path / "late.nc"
    early.write_bytes(gzip.compress(write_stations(late, daily[:99].to_numpy(), np.arange(99)).read_bytes()))
    write_stations(late, daily[99:].to_numpy(), np.arange(99, len(daily)))
    np.testing.assert_array_equal(one([late, early], series=True).values, daily)
    with netCDF4.Dataset(late, "a") as file:
        file["rain"].units = "inch"
    assert kinds(one([late, early], series=True)) == ["stacked_files"]
    with pytest.raises(InputError, match="different calendars"):
        one([early, write_stations(late, daily.to_numpy(), 400 + np.arange(len(daily)), calendar="noleap")])


def test_parquet(daily, tmp_path, one, same, monkeypatch):
    path = tmp_path / "a.parquet"
    long = (
        daily.reset_index().melt("date").assign(date=lambda t: t.date.dt.date, tags=lambda t: [[1]] * len(t))
    )
    long.to_parquet(path)
    same(followed(path, series=True)[0][0].values, daily)
    daily.tz_localize("Asia/Tokyo").to_parquet(path)
    same(one(path, series=True).values, daily)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"tmjax\[parquet\]"):
        one(path)


@pytest.mark.parametrize("epoch_1904", [False, True])
def test_an_old_workbook(epoch_1904, daily, tmp_path, one, same):
    book = xlwt.Workbook()
    book.dates_1904 = epoch_1904
    book.add_sheet("About").write(0, 0, "Daily values")
    page, style = book.add_sheet("Leeds"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for column, name in enumerate(["date", *daily]):
        page.write(2, column, name)
    for row, (date, *values) in enumerate(daily.itertuples(), 3):
        page.write(row, 0, date.to_pydatetime(), style)
        for column in np.flatnonzero(~np.isnan(values)).tolist():
            page.write(row, column + 1, values[column])
    book.save(tmp_path / "a.xls")
    same(one(tmp_path / "a.xls", series=True).values, daily)


def test_packed_containers_keep_the_size_limit(tmp_path, one, monkeypatch):
    zeros = pd.DataFrame(np.zeros((50_000, 3)), columns=list("abc"))
    zeros.to_parquet(tmp_path / "a.parquet")
    xr.DataArray(zeros.to_numpy(), name="x").to_netcdf(tmp_path / "a.nc", encoding={"x": {"zlib": True}})
    monkeypatch.setattr(sources, "MAX_BYTES", 100_000)
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 100_000
        with pytest.raises(InputError, match="larger than the limit"):
            one(path)


def as_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"), io.BytesIO())


def as_database(path):
    connection = sqlite3.connect(path)
    connection.execute("create table a (b)")
    connection.close()


def cut_short(write):
    def writer(path):
        write(path)
        path.write_bytes(path.read_bytes()[:-200])

    return writer


def as_hdf5(path):
    import h5py

    with h5py.File(path, "w") as file:
        file["x"] = np.ones((9, 2))


TABLE = pd.DataFrame({"a": np.arange(99.0), "b": np.arange(99.0) ** 2})
BINARIES = {
    "Stata": TABLE.to_stata,
    "Feather": TABLE.to_feather,
    "pickle": lambda path: path.write_bytes(pickle.dumps(TABLE)),
    "NumPy": lambda path: np.savez(path.open("wb"), TABLE),
    "MATLAB": lambda path: scipy.io.savemat(path, {"a": TABLE.a}, appendmat=False),
    "SQLite": as_database,
    "tar archive": as_tar,
    "R data": lambda path: path.write_bytes(bz2.compress(b"X\n\0\0\0\x03" + bytes(50), 1)),
    "Portable Network Graphics": lambda path: path.write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(range(99))),
    "unknown kind": lambda path: path.write_bytes(np.arange(1.5, 99).tobytes()),
    "CDF-5": lambda path: write_stations(path, np.ones((9, 3)), np.arange(9), form="NETCDF3_64BIT_DATA"),
    "HDF5 file, but not netCDF": as_hdf5,
    "Parquet file is damaged": cut_short(TABLE.to_parquet),
    "damaged": cut_short(lambda path: write_stations(path, np.ones((99, 3)), np.arange(99))),
    "netCDF file is damaged": cut_short(
        lambda path: write_stations(path, np.ones((99, 3)), np.arange(99), form="NETCDF3_CLASSIC")
    ),
}


@pytest.mark.parametrize("kind", BINARIES)
def test_a_binary_file_is_named_for_what_it_is(kind, tmp_path, one):
    BINARIES[kind](tmp_path / "data.csv")
    with pytest.raises(InputError, match=rf"^data\.csv.*{kind}"):
        one(tmp_path / "data.csv")


def test_a_saved_fit_is_not_data(maxima, saved, one, request):
    fit = next((request.path.parents[1] / "reference" / "format_3").glob("*.nc"))
    with pytest.raises(InputError, match="saved fit"):
        one(fit)
    assert kinds(one([fit, saved(maxima.to_csv())])) == ["unused_file"]


def with_variable(daily, values, **attributes):
    variables = {"a": ("time", values, attributes), "b": ("time", daily.NO.to_numpy())}
    return xr.Dataset(variables, {"time": daily.index.to_numpy()})


def test_a_stale_valid_range_is_warned_of(daily, one):
    warm = daily.temp.to_numpy()
    record = one(data := with_variable(daily, warm, valid_range=[-5.0, 15.0]), series=True)
    assert record.values.a.count() == ((warm >= -5) & (warm <= 15)).sum()
    (caution,) = record.cautions
    assert (caution.kind, caution.variables) == ("removed_extremes", ("a",))
    assert f"{(warm > 15).sum()} values above" in caution.text and f"up to {warm.max():g}" in caution.text
    assert f"{(warm < -5).sum()} values below" in " ".join(record.notes)
    assert "values below" in one(data, series=True, minima="a").warnings[0]
    np.testing.assert_array_equal(one(data, series=True, **first_remedy(caution.text)).values.a, warm)
    assert not one(with_variable(daily, np.where(warm > 15, 500, warm), valid_max=60.0), series=True).warnings


@pytest.mark.parametrize(("kind", "unsigned"), [("u2", False), ("u4", False), ("i8", False), ("i2", True)])
def test_unwritten_and_unsigned_values_as_the_library_reads_them(kind, unsigned, daily, tmp_path, one):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", len(daily))
        file.createVariable("b", "f8", "time")[:] = daily.temp.to_numpy()
        packed = file.createVariable("a", kind, "time")
        packed.scale_factor = 0.1
        if unsigned:
            packed.setncatts({"_Unsigned": "true", "valid_range": np.int16([0, -6])})
        packed[:150] = daily.NO.to_numpy()[:150]
    record = one(tmp_path / "a.nc", series=True)
    assert daily.NO[:150].max() > 3276.8  # Beyond what the signed type holds.
    np.testing.assert_allclose(record.values.a, daily.NO.where(np.arange(len(daily)) < 150), atol=0.06)
    assert "62 unwritten values" in " ".join(record.notes) and not record.warnings


def test_bounds_that_a_selection_lost_are_warned_of(maxima, one):
    edges = pd.date_range("2001", periods=31, freq="MS")
    data = xr.Dataset({name: ("time", maxima[name].to_numpy()) for name in "ab"}, {"time": edges[1:]})
    data["ends"], data.time.attrs["bounds"] = (("time", "side"), np.c_[edges[:-1], edges[1:]]), "ends"
    assert kinds(one(data[["a", "b"]])) == ["lost_bounds"]
    assert one(data, columns="a,b").values.index[0] == edges[0] and not one(data).warnings
    mid_month = data[["a", "b"]].assign_coords(time=data.time.copy(data=edges[:-1] + pd.Timedelta("15.5D")))
    assert not one(mid_month).warnings


def test_era5s_versions_are_joined_unless_they_are_named(daily, one):
    final = np.arange(len(daily)) < 150
    parts = {name: np.where(np.c_[final, ~final], daily[[name]], np.nan) for name in ("NO", "temp")}
    coordinates = {"time": daily.index.to_numpy(), "expver": [1, 5]}
    data = xr.Dataset({name: (("time", "expver"), values) for name, values in parts.items()}, coordinates)
    np.testing.assert_array_equal(one(data, series=True).values, daily[["NO", "temp"]])
    assert one(data, series=True, columns="1 NO,1 temp").values.count().tolist() == [150, 150]
