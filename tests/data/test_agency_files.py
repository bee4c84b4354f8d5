"""Made-up files in the layouts of agencies, against what pandas reads when told the layout."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.data.advice import first_remedy, followed, kinds
from tmjax.errors import InputError

FILES = Path(__file__).parents[1] / "reference" / "agency_files"
SPACES = {"sep": r"\s+"}


def test_a_row_of_units_is_not_the_header(one):
    old = pd.read_csv(FILES / "buoy/old.txt", **SPACES)
    new = pd.read_csv(FILES / "buoy/new.txt", skiprows=[1], **SPACES)
    record = one(FILES / "buoy", columns="WSPD,WVHT")
    np.testing.assert_array_equal(record.values, pd.concat([old, new])[["WSPD", "WVHT"]])
    assert not record.warnings
    assert one(FILES / "buoy").variables == ["WSPD", "GST", "WVHT", "PRES"]


@pytest.mark.parametrize(
    ("name", "layout", "variables", "first"),
    [
        ("durations.csv", {}, ["day", "hour", "tmin", "min"], "1951"),
        ("legend_commas.txt", {"skiprows": 8, "skipinitialspace": True}, ["FX", "T"], "2001"),
        ("peaks.rdb", {"sep": "\t", "skiprows": [0, 2]}, ["peak_va", "gage_ht"], "1960"),
        (
            "prose_header.txt",
            {"skiprows": 5, "names": ["y", "m", "tmax", "rain", "sun", "remark"], **SPACES},
            ["tmax", "rain", "sun"],
            "2001",
        ),
    ],
)
def test_layouts_that_need_no_flag(name, layout, variables, first, one):
    record = one(FILES / name)
    assert (record.variables, record.values.index[0]) == (variables, pd.Timestamp(first))
    np.testing.assert_array_equal(record.values, pd.read_csv(FILES / name, **layout)[variables])
    assert set(kinds(record)) <= {"tied_maxima"}


def test_times_with_dots(one):
    raw = pd.read_csv(FILES / "dotted_time.csv", sep=";", decimal=",")[["CO", "NO2"]]
    record = one(FILES / "dotted_time.csv", block=6)
    np.testing.assert_array_equal(record.values, raw.groupby(raw.index // 6).max())
    assert record.values.index[1] == pd.Timestamp("2010-03-13 06:00")


def test_sites_above_the_header_name_the_variables(one):
    raw = pd.read_csv(FILES / "sites_above_header.csv", skiprows=3).iloc[:, [1, 3]]
    record = one(FILES / "sites_above_header.csv")
    assert record.variables == ["Northfield Nitrogen dioxide", "Southbank Nitrogen dioxide"]
    np.testing.assert_array_equal(record.values, raw)
    numbered = one(FILES / "sites_above_header.csv", columns="Nitrogen dioxide,Nitrogen dioxide (2)")
    np.testing.assert_array_equal(numbered.values, raw)


@pytest.mark.parametrize(("options", "names"), [({}, ["901", "902"]), ({"by": "file"}, ["TG_901", "TG_902"])])
def test_the_advice_for_a_file_a_station(options, names):
    (record,), remedy = followed(FILES / "stations", **options)
    assert "names_from" in remedy and record.variables == names
    for name, path in zip(names, sorted(FILES.glob("stations/*")), strict=True):
        np.testing.assert_array_equal(
            record.values[name], pd.read_csv(path, skiprows=2, skipinitialspace=True).TG
        )


def test_merging_stations_is_never_silent(one):
    with pytest.raises(InputError, match="only TG"):
        one(FILES / "stations", duplicates="max")


def test_the_advice_for_an_hourly_reply():
    raw = pd.DataFrame(json.loads((FILES / "hourly_api.json").read_text())["Data"])
    (record,), _ = followed(FILES / "hourly_api.json", block=4)
    expected = raw.pivot(index="time_local", columns="parameter", values="sample_measurement")
    assert record.variables == ["Ozone", "Carbon monoxide"]
    np.testing.assert_array_equal(
        record.values, expected[record.variables].to_numpy().reshape(5, 4, 2).max(1)
    )


def test_a_code_of_one_column_is_a_value_of_another(one):
    path, options = FILES / "real_999.csv", {"block": "year", "minima": "PRES"}
    (record,), remedy = followed(path, **options)
    assert remedy == {"missing": "WDIR=999"}
    assert record.values.PRES["2003-01-01"] == 999 and record.set_aside["WDIR"] == "a direction"
    assert "doubtful_code" not in kinds(record)
    erased = one(path, missing=999, columns="ws,PRES", **options)
    assert (erased.cautions[0].kind, erased.cautions[0].variables) == ("doubtful_code", ("PRES",))
    assert first_remedy(one(path, missing=999, **options).warnings[0]) == remedy
    for codes in ({"missing": {"WDIR": 999}}, {"missing": 999, "not_missing": "PRES=999"}):
        pd.testing.assert_frame_equal(one(path, **codes, **options).values, record.values)
    with pytest.raises(InputError, match="Did you mean 'WDIR'"):
        one(path, missing="wdir=999")


def test_the_record_storm_of_a_short_block(one):
    path = FILES / "record_in_short_block.csv"
    kept, dropped = one(path, block="year"), one(path, block="year", short_blocks="drop")
    assert list(kept.values.loc["2008-01-01"]) == [41, 15.5]
    assert 2008 not in dropped.values.index.year
    for record in (kept, dropped):
        assert (
            kinds(record)[0] == "extreme_in_short_block" and "wave 15.5 on 2008-06-01" in record.warnings[0]
        )
    assert first_remedy(dropped.warnings[0]) == {"short_blocks": "keep-largest"}


def test_a_direction_is_set_aside(one):
    assert one(FILES / "direction.csv", block="year").set_aside["wd"] == "a direction"


def test_only_the_maxima_of_a_capped_variable_are_constant(one):
    table = pd.read_csv(FILES / "direction.csv").rename(columns={"wd": "capped"}).eval("capped = capped + 40")
    assert one(table, block="year").set_aside["capped"] == "its maxima are all 400, though its values vary"


def test_r_data_is_named(one):
    with pytest.raises(InputError, match=r"table\.rda is an R data file.*write\.csv"):
        one(FILES / "table.rda")


def test_a_setting_in_another_section_is_not_the_header():
    peaks = sorted((FILES / "peaks").iterdir())
    (record,), remedy = followed(peaks, names_from="file", block="year", months="10-9")
    assert remedy == {"values_from": "V2"} and record.values.median().tolist() == [40.265, 80.473]


@pytest.mark.parametrize(
    ("above", "separator", "names"),
    [
        (
            "file,made,2020-02-03T10:00:00\ngauge,id,g1\ngauge,name,Beck\nkind,units,m3/s\ndata,first,2001-01-01",
            ",",
            0,
        ),
        ("# Dates are: YYYY-MM-DD; YYYY-MM; YYYY\n# Separator: ;\n# DATA\nYYYY-MM-DD; NO", ";", 1),
        ("[Columns]\ndate,NO\n[Data]", ",", 1),
        ("Station,4711\nLatitude,52.1\nAltitude,35", ",", 0),
    ],
    ids=["settings", "legend", "a section of names", "numbers"],
)
def test_metadata_that_fits_the_columns_is_not_the_header(above, separator, names, daily, saved, one):
    text = f"{above}\n{daily.NO.to_csv(header=False, sep=separator)}"
    record = one([saved(text), saved(daily.temp.to_csv(), "other.csv")], series=True)
    assert record.variables == ["NO" if names else "V2", "temp"]
    np.testing.assert_array_equal(record.values, daily[["NO", "temp"]])


@pytest.mark.parametrize(
    ("header", "gaps"),
    [
        ("year month day\tNO temp", [" ", " ", "\t", " "]),
        ("year\tmonth\tday\tNO\ttemp", ["\t", "\t", "\t", "   "]),
        ("year  month  day  NO  temp", ["\t"] * 4),
        ("year month day\tNO\ttemp", ["  ", "  ", " \t", "\t\t"]),
        ("year month day NO temp", None),
    ],
)
def test_columns_split_by_spaces_and_tabs_under_bare_metadata(header, gaps, daily, saved, one, same):
    random, lines = (
        np.random.default_rng(0),
        ["Made-up Beck at Mill", "Station 4711", "Area 12.5 km2", "", header],
    )
    for day, row in daily.iterrows():
        first, *cells = day.year, day.month, day.day, row.NO, row.temp
        between = gaps or random.choice([" ", "\t"], 4)
        lines.append(f"{first}" + "".join(f"{gap}{cell}" for gap, cell in zip(between, cells, strict=True)))
    same(one(saved("\n".join(lines)), series=True).values, daily[["NO", "temp"]])


def test_a_number_after_a_date_and_spaces_is_no_time_of_day(daily, saved, one, same):
    rows = (f"{day:%Y-%m-%d}  {row.CO:.2f}\t{row.NO}" for day, row in daily.iterrows())
    same(
        one(saved("\n".join(["Station: Mill", "Date  CO\tNO", *rows])), series=True).values,
        daily[["CO", "NO"]],
    )


def test_a_header_that_other_text_follows_is_in_doubt(daily, saved, one):
    path = saved(f"Year Kind,Water Year,Oct\n[Peaks]\n{daily[['NO', 'temp']].to_csv(header=False)}")
    (warning,) = one(path, series=True).warnings
    assert one(path, series=True, **first_remedy(warning)).variables == ["V2", "V3"]


def test_prose_and_binary_files_in_an_archive_are_passed_over(maxima, tmp_path, one):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("data.csv", maxima.to_csv())
        archive.writestr("terms.txt", "These data may be used freely.\n" * 20)
        archive.writestr("logo.dat", bytes(range(40)))
    record = one(tmp_path / "a.zip")
    np.testing.assert_array_equal(record.values, maxima)
    assert kinds(record) == ["unused_file"] * 2


def test_side_files_of_an_archive_or_folder_are_passed_over(tmp_path, one):
    with zipfile.ZipFile(FILES / "station.zip") as archive:
        archive.extractall(tmp_path)
    days = pd.read_csv(tmp_path / "werte_00001.txt", sep=";")
    expected = days.groupby(days.MESS_DATUM // 100)[["BOEE", "REGEN"]].max()
    (tmp_path / "Geraete.txt").write_text("id;von;Hoehe\n1;19900101;2\n1;19950101;3;4;5\n1;19950101;10\n")
    for source in (FILES / "station.zip", tmp_path):
        record = one(source, block="month")
        np.testing.assert_array_equal(record.values, expected)
        assert kinds(record) == ["unused_file", "no_magnitude"]
    (tmp_path / "werte_00002.txt").write_text(
        days[:20].assign(MESS_DATUM=20031301).to_csv(sep=";", index=False)
    )
    with pytest.raises(InputError, match="werte_00002"):
        one(tmp_path, block="month")
