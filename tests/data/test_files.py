"""A table gives the same numbers however it was saved."""

import bz2
import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tmjax.data.formats import sources
from tmjax.data.formats.cells import to_number
from tmjax.errors import InputError


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def inserted(frame, at, line):
    lines = frame.to_csv().splitlines()
    return "\n".join([*lines[:at], line, *lines[at:]])


def r_table(frame, corner, separator):
    lines = frame.to_csv(na_rep="NA", sep=separator).splitlines()
    return "\n".join([corner + lines[0], *(f'"{k}"{separator}{line}' for k, line in enumerate(lines[1:], 1))])


FORMS = {
    "plain": lambda f: f.to_csv(),
    "tabs": lambda f: f.to_csv(sep="\t"),
    "pipes": lambda f: f.to_csv(sep="|"),
    "aligned with spaces": lambda f: f.reset_index().to_string(index=False),
    "decimal commas": lambda f: f.to_csv(sep=";", decimal=","),
    "quoted decimal commas": lambda f: f.to_csv(decimal=","),
    "thousands commas": lambda f: f.assign(NO=f.NO.map("{:,.1f}".format)).to_csv(),
    "byte-order mark": lambda f: f.to_csv().encode("utf-8-sig"),
    "utf-16": lambda f: f.to_csv(sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: f.to_csv().encode("utf-16-be"),
    "code page": lambda f: f.assign(place="Zürich").to_csv().encode("cp1252"),
    "old mac": lambda f: f.to_csv(lineterminator="\r"),
    "gzip": lambda f: gzip.compress(f.to_csv().encode()),
    "bzip2": lambda f: bz2.compress(f.to_csv().encode()),
    "zip": lambda f: zipped({"d/a.csv": f.to_csv(), "__MACOSX/._a.csv": "x", "README.txt": "Hello"}),
    "zip of two periods": lambda f: zipped({"b.csv": f[:90].to_csv(), "a.csv": f[90:].to_csv()}),
    "title": lambda f: "Air quality, 2001\n\n" + f.to_csv(),
    "metadata": lambda f: "Site,Leeds,,\nExported,2024-01-31,,\nLatitude,53.8,,\n,,,\n" + f.to_csv(),
    "full-width metadata": lambda f: "From,2001-01-01,to,2001-07-31\n" + f.to_csv(),
    "comments": lambda f: "# made by logger 7, v2, in 2001, daily\n" + inserted(f, 99, "# serviced"),
    "commented header": lambda f: "# " + f.to_csv(),
    "separator line": lambda f: "sep=;\n" + f.to_csv(sep=";"),
    "units": lambda f: inserted(f, 1, ",mg/m3,ppb,°C"),
    "repeated header": lambda f: inserted(f, 100, "date,CO,NO,temp"),
    "blank rows": lambda f: inserted(f, 3, "\n   \n,,,") + "\n\n,,,\n",
    "totals and footnote": lambda f: f.to_csv() + "Total,1,2,3\nMean,1,2,3\n\nSource: the agency\n",
    "stray spaces": lambda f: f.to_csv().replace(",", " , "),
    "trailing separator": lambda f: f.to_csv().replace("\n", ",\n"),
    "trailing separator below the header": lambda f: f.to_csv().replace("\n", ",\n").replace(",\n", "\n", 1),
    "write.csv": lambda f: r_table(f, '"",', ","),
    "write.table": lambda f: r_table(f, "", " "),
    "row numbers": lambda f: f.reset_index().to_csv(),
    "unsorted": lambda f: f.assign(No=range(len(f))).sample(frac=1, random_state=0).to_csv(),
    "typographic minus": lambda f: f.to_csv().replace(",-", ",−"),
    **{
        f"missing as {w}": lambda f, w=w: f.to_csv(na_rep=w)
        for w in ("NA", "N/A", "NaN", "-", "#N/A", "null")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_series(form, daily, saved, one, same):
    record = one(saved(FORMS[form](daily)), series=True)
    same(record.values, daily)
    assert not record.warnings


@pytest.mark.parametrize(
    "names", [["1001", "1002", "1003"], ["0.5", "1.0", "2.0"], ["CO (mg/m3)", "m", "T °C"]]
)
def test_names_that_look_like_numbers_or_units(names, maxima, saved, one):
    record = one(saved("Yearly maxima\n" + maxima.set_axis(names, axis=1).to_csv()))
    assert (record.variables, record.block) == (names, "year")
    np.testing.assert_allclose(record.values, maxima)


def test_no_header_loses_no_row(maxima, saved, one):
    record = one(saved(maxima.to_csv(header=False, index=False)))
    np.testing.assert_allclose(record.values, maxima)
    assert record.variables == ["V1", "V2", "V3"]
    numbered = one(saved(pd.DataFrame(maxima.to_numpy()).to_csv(index=False)))
    np.testing.assert_allclose(numbered.values, maxima)


def test_gauge_codes_alone_are_a_header(maxima, saved, one):
    record = one(saved(maxima.set_axis([39001, 27009, 54001], axis=1).to_csv(index=False)))
    assert record.variables == ["39001", "27009", "54001"]


def test_tables_of_another_shape_are_refused(maxima, daily, saved, one):
    with pytest.raises(InputError, match="Transpose"):
        one(saved(pd.concat([maxima, maxima.add_suffix("2") ** 2], axis=1).T.to_csv()))
    with pytest.raises(InputError, match=r"`names_from='variable'` .*`values_from='value'`"):
        one(daily.reset_index().melt("date"))


def test_an_empty_row_keeps_its_place_in_blocks_of_rows(maxima, saved, one):
    maxima.iloc[3] = np.nan
    record = one(saved(maxima.to_csv(index=False).replace("\n", "\n\n")), block=5)
    np.testing.assert_allclose(record.values, np.nanmax(maxima.to_numpy().reshape(6, 5, 3), axis=1))


def test_workbook(daily, tmp_path, one, same):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Daily values"]}).to_excel(book, sheet_name="Notes", index=False)
        daily.to_excel(book, sheet_name="Leeds", startrow=3, startcol=1)
        book.sheets["Leeds"]["A1"] = "Air quality"
    same(one(path, series=True).values, daily)
    with pd.ExcelWriter(path, mode="a") as book:
        (2 * daily).to_excel(book, sheet_name="York")
    with pytest.raises(InputError, match=r"Leeds, York.*`sheet="):
        one(path)
    same(one(path, series=True, sheet="York").values, 2 * daily)
    same(one(path, series=True, sheet=2).values, daily)


def test_a_guessed_code_page_is_named_and_can_be_set(maxima, saved, one):
    path = saved(maxima.rename(columns={"a": "Łódź"}).to_csv().encode("cp1250"))
    assert "`encoding=" in one(path).warnings[0]
    assert one(path, encoding="cp1250").variables[0] == "Łódź"
    with pytest.raises(InputError, match="not text in utf-8"):
        one(path, encoding="utf-8")


@pytest.mark.parametrize(("written", "decimal", "scale"), [(".", ".", 1), (".", ",", 1000), (",", ",", 1)])
def test_a_mark_that_may_separate_thousands_is_not_guessed(written, decimal, scale, maxima, saved, one):
    path = saved(maxima.to_csv(sep=";", decimal=written, float_format="%.3f"))
    with pytest.raises(InputError, match="`decimal="):
        one(path)
    np.testing.assert_allclose(one(path, decimal=decimal).values, scale * maxima)


@pytest.mark.parametrize(("rule", "value"), [("limit", 0.5), ("half", 0.25), ("missing", np.nan)])
def test_detection_limits(rule, value, daily, saved, one):
    path = saved(daily.to_csv(na_rep="<0.5"))
    with pytest.raises(InputError, match=r"CO, row 7: '<0.5'.*`detection_limit="):
        one(path)
    np.testing.assert_allclose(one(path, series=True, detection_limit=rule).values.CO, daily.CO.fillna(value))


def test_a_word_among_numbers_is_named(daily, saved, one, same):
    path = saved(daily.to_csv(na_rep="calib"))
    with pytest.raises(InputError, match=r"data.csv: Column CO, row 7: 'calib'.*`missing='calib'`"):
        one(path)
    same(one(path, series=True, missing="calib").values, daily)
    assert one(path, series=True, exclude="CO").variables == ["NO", "temp"]


@pytest.mark.parametrize("at", [1, 150, 600])
def test_a_row_of_the_wrong_length_is_named(at, saved, one):
    long = pd.DataFrame(np.random.default_rng(0).random((700, 3)), pd.date_range("2001", periods=700))
    long = long.rename_axis("date").add_prefix("x")
    with pytest.raises(InputError, match=f"Row {at + 1} has 5 cells, not 4"):
        one(saved(inserted(long, at, "2009-01-01,1,5,2,3")))
    assert f"too few cells ({at + 1})" in one(saved(inserted(long, at, "2009-01-01,1,5"))).warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no table"),
        (b"a,b\n", "no rows"),
        (b"a,b\nNA,NA\n", "no rows"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "xls"),
        (bytes(range(256)), "not (a )?text"),
        (b"<!DOCTYPE html><p>Not found", "not a text table"),
        (b'a,b\n1,2\n"3,4\n5,6\n', "quote"),
        (b'{"Header": [], "Data": []}', "no rows"),
        (b'{"Data": [', "not valid JSON"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 999, mtime=0)[:-12], "cut short"),
        (zipped({"a.csv": "a,b\n1,2\n"})[:-9], "damaged"),
        (zipped({"a.png": "x"}), "no table"),
        (zipped({"xl/workbook.xml": "x"}), "damaged"),
    ],
    ids=range(13),
)
def test_what_is_not_a_table_gets_a_plain_error(content, message, saved, one):
    with pytest.raises(InputError, match=rf"data\.csv.*{message}"):
        one(saved(content))


def test_absent_files(tmp_path, one):
    with pytest.raises(InputError, match="no file"):
        one(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="no data file"):
        one(tmp_path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda content: zipped({"a.csv": content})])
def test_the_size_limit_applies_unpacked(pack, saved, one, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="larger than the limit"):
        one(saved(pack(b"a,b\n" + b"1,2\n" * 9999)))


def test_files_join_on_their_dates(daily, saved, one, same):
    paths = [saved(daily[["CO", "NO"]].to_csv(), "gas.csv"), saved(daily.temp[9:].to_csv(), "weather.csv")]
    expected = daily.assign(temp=daily.temp[9:])
    same(one(paths, series=True).values, expected)
    same(one(paths[0].parent, series=True).values, expected)
    with pytest.raises(InputError, match="`by='file'`"):
        one([*paths, saved(daily.to_csv(), "again.csv")])


@given(st.floats(-1e12, 1e12), st.sampled_from([".,", ",.", ", ", ".'"]))
def test_any_number_survives_its_local_spelling(number, marks):
    text = re.sub("[.,]", lambda found: marks[found[0] == ","], f"{number:,.4f}")
    assert to_number(text, marks[0]) == float(f"{number:.4f}")
