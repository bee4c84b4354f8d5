"""The header is the row that agrees with the data, whatever stands around it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data.advice import followed, kinds
from tmjax.data.formats.header import find_header
from tmjax.errors import InputError


def around(frame, above="", below="", separator=",", mark=""):
    header, rows = frame.to_csv(sep=separator, na_rep="NA").split("\n", 1)
    return f"{above}{mark}{header}\n{below}{rows}"


LAYOUTS = {
    "a logger's four rows": lambda f: around(
        f, '"TOA5","hut","CR1000","77","v3"\n', "TS,ppm,ppb,Deg C\n,Max,Max,Avg\n"
    ),
    "units with words": lambda f: around(f, below="UTC,mg m-3,parts,degrees_C\n"),
    "unknown units": lambda f: around(f, below=",furlongs,firkins,fortnights\n"),
    "prose as wide as the table": lambda f: around(f, "Daily values from Leeds\n", separator=" "),
    "a legend with as many commas": lambda f: around(
        f, "CO = gas (1=low, 2=fair, 3=high, 4=worst)\n\n", mark="# "
    ),
    "a wider legend": lambda f: around(f, "a, b, c, d, e, f, g\n" * 3),
    "a ruler": lambda f: around(f, below="---------- ---- ---- -----\n", separator=" "),
    "a table of metadata": lambda f: around(f, "Source,Id,Lat,Lon\nAgency,12,53.8,-1.5\n"),
    "metadata below": lambda f: around(f, below="Height,2,2,10\n"),
    "long comments": lambda f: around(f, "# remark, of no use\n" * 450),
    "a stray quote in a comment": lambda f: around(f, '# the gauge,"5 inch\n'),
    "widths and types": lambda f: around(f, "# About\n", "20d\t14n\t14n\t14n\n", "\t"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, daily, saved, one, same):
    record = one(saved(LAYOUTS[layout](daily)), series=True)
    same(record.values, daily)
    assert not record.warnings


WORDS = st.sampled_from(["the", "gauge", "1961", "year", "is", "5.2", "m/s", "...", "8=far", "Date:", ""])


@given(st.lists(st.lists(WORDS, min_size=1, max_size=7), max_size=8), st.booleans())
def test_no_prose_is_taken_for_the_header(prose, units):
    header, below = ["date", "a", "b", "c"], [["", "m", "m/s", "hPa"]] * units
    data = [[f"2001-01-{day:02}", "1.5", "2", "3"] for day in range(1, 29)]
    found = find_header([*prose, header, *below, *data])
    assert (found.at, found.first) == (len(prose), len(prose) + 1 + units)


def test_a_row_of_data_with_words_is_not_lost(maxima, saved, one):
    text = maxima.astype(object)
    text.iloc[0, :2] = "calib"
    record = one(saved(text.to_csv(index=False)), missing="calib")
    assert len(record.values) == len(maxima) and record.values.c[0] == maxima.c.iloc[0]


def test_two_likely_headers_are_warned_of_and_can_be_settled(maxima, saved, one):
    path = saved("north,south,east\n" + maxima.to_csv(index=False))
    assert "`header_row=`" in one(path).warnings[0]
    for row, names in ((1, ["north", "south", "east"]), (2, ["a", "b", "c"]), (0, ["V1", "V2", "V3"])):
        record = one(path, header_row=row)
        assert (record.variables, record.warnings) == (names, ())
        np.testing.assert_array_equal(record.values, maxima)


def test_a_stated_header_may_look_like_data(maxima, saved, one, tmp_path):
    depths = maxima.set_axis(["0.5", "1.5", "2.5"], axis=1)
    depths.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    for path in (saved('"An odd title\n\n' + depths.to_csv(index=False)), tmp_path / "a.xlsx"):
        assert one(path, header_row=3).variables == list(depths)
        for row in (2, 999):
            with pytest.raises(InputError, match="`header_row=`"):
                one(path, header_row=row)
    assert kinds(one(maxima, header_row=1)) == ["unused_option"]


def test_labels_span_their_columns_from_above_or_below(daily, saved, one):
    wide = pd.concat(
        {"Hill": daily[["CO", "NO"]], "Dale": daily[["CO", "NO"]][::-1].set_axis(daily.index)}, axis=1
    )
    rows = wide.to_csv(header=False)
    for head in (
        "Site name,Hill,,Dale,\nDate,CO,NO,CO,NO\n",
        "Gas,CO,NO,CO,NO\nSite,Hill,Hill,Dale,Dale\nDate,,,,\n",
    ):
        record = one(saved(head + rows), series=True)
        assert [set(name.split()) for name in record.variables] == [set(pair) for pair in wide]
        np.testing.assert_array_equal(record.values, wide)


def test_marks_and_remarks_far_down_a_file(saved, one):
    values = np.random.default_rng(0).gumbel(20, 3, (600, 2)).round(1)
    ends = ["", "*", "#  Provisional", "  Change to Low Road"]
    lines = [
        f"{1950 + k // 12} {k % 12 + 1} {a} {b}{ends[k % 4] if k > 500 else ''}"
        for k, (a, b) in enumerate(values)
    ]
    record = one(saved("\n".join(["yyyy mm tmax sun", "degC hours", *lines, "Site closed"])))
    np.testing.assert_array_equal(record.values, values)
    assert "footnote" in " ".join(record.notes) and not record.warnings


def test_a_later_header_with_other_names_is_warned_of(daily, saved, one, same):
    units = "10d,8n,8n,8n\n"
    text = around(daily[:99], below=units) + around(
        daily[99:].rename(columns={"NO": "NO2"}), "# more\n", units
    )
    record = one(saved(text), series=True)
    same(record.values, daily)
    assert "NO2 in place of NO" in record.warnings[0]


def test_the_advice_for_words_and_codes_among_numbers(daily, saved, same):
    worded = daily.astype(object)
    worded.iloc[[5, 40], 0] = ["calib", "off line"]
    (record,), _ = followed(saved(worded.to_csv()), series=True)
    same(record.values, daily)
    (record,), _ = followed(saved(daily.assign(why=["5", "2,5"] * 106).to_csv(sep="\t")), series=True)
    same(record.values, daily)


def test_names_of_date_parts_count_only_if_their_values_fit(maxima, one):
    durations = maxima.set_axis(["hour", "day", "month"], axis=1)
    assert one(durations).variables == ["hour", "day", "month"]
    record = one(maxima.assign(day=np.random.default_rng(0).integers(1, 30, 30)))
    assert (record.variables, kinds(record)) == (["a", "b", "c"], ["set_aside"])
