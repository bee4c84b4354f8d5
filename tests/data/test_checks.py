import json
import subprocess
import sys
from dataclasses import asdict, fields

import numpy as np
import pandas as pd
import pytest

from tmjax.data.export import write_csv
from tmjax.data.options import DataOptions
from tmjax.errors import InputError


@pytest.mark.parametrize(
    ("column", "reason"),
    [
        (lambda f: 3.0, "constant"),
        (lambda f: np.nan, "all missing"),
        (lambda f: f.a, "a copy of a"),
        (lambda f: 1.8 * f.b[4:] + 32, "a rescaled copy of b"),
        (lambda f: -1e-6 * f.c, "a rescaled copy of c"),
        (lambda f: f.a[:3] ** 2, "too few blocks (3)"),
    ],
)
def test_a_useless_column_is_set_aside_unless_asked_for(column, reason, maxima, one):
    frame = maxima.assign(x=column)
    record = one(frame)
    assert (record.variables, record.set_aside["x"]) == (["a", "b", "c"], reason)
    assert f"x: {reason}" in record.warnings[0]
    with pytest.raises(InputError, match="x: "):
        one(frame, columns="a,b,c,x")


@pytest.mark.parametrize(
    ("column", "warning"),
    [
        (lambda f: np.log(f.a), "a and x rise and fall"),
        (lambda f: (f.a[::-1].to_numpy() - 60).clip(0), "Mostly zero: x"),
        (lambda f: (f.a[::-1].to_numpy() / 10).round(), "Heavily tied maxima: x"),
        (lambda f: f.a[::-1].set_axis(f.index)[:10], "Few blocks: x 10"),
    ],
)
def test_a_doubtful_column_is_kept_with_a_warning(column, warning, maxima, one):
    assert one(maxima).warnings == ()
    record = one(maxima.assign(x=column))
    assert "x" in record.variables
    assert [found for found in record.warnings if warning in found] == list(record.warnings) != []


def test_no_overlap(maxima, one):
    apart = maxima.assign(a=maxima.a[:15], b=maxima.b[15:])
    assert "a and b (0)" in one(apart).warnings[-1]
    with pytest.raises(InputError, match="a, b: never observed at the same time"):
        one(apart[["a", "b"]])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f[["a"]], {}, "only a"),
        (lambda f: f[:3], {}, "Too few blocks: a, b, c"),
        (lambda f: f[:0], {}, "no rows"),
        (lambda f: f * np.nan, {}, "all missing"),
        (lambda f: f.assign(b=f.b.replace(f.b[1982], np.inf)), {}, "b, row 2: the value is infinite"),
        (lambda f: f.assign(c=f.c - 50), {"frechet": True}, "positive, but c"),
        (lambda f: f, {"columns": "A,b"}, "Did you mean 'a'"),
        (lambda f: f, {"minima": "d"}, "`minima=`"),
        (lambda f: f, {"by": "site"}, "`by=`"),
        (lambda f: f.assign(d="x"), {"columns": "a,d"}, "d is text"),
        (lambda f: f.a.to_numpy(), {}, "2-D array"),
        (lambda f: f.to_numpy() * 1j, {}, "real numbers"),
        (lambda f: None, {}, "must be a path"),
        (lambda f: np.ones((9, 129)), {}, "limit is 128"),
        (lambda f: pd.DataFrame(np.ones((9, 300))), {}, "300 variables"),
    ],
)
def test_refusals(change, options, message, maxima, one):
    with pytest.raises(InputError, match=message):
        one(change(maxima), **options)


@pytest.mark.parametrize("code", [-999, -9999, -99.9, -200, 9999, 999.9, -32768, 1e20])
def test_a_suspected_sentinel_is_settled_either_way(code, daily, one):
    daily.iloc[90, 0] = np.nan
    coded = daily.fillna(code)
    with pytest.raises(InputError, match=r"in CO.*`missing=.*`not_missing="):
        one(coded)
    np.testing.assert_array_equal(one(coded, series=True, missing=code).values, daily)
    np.testing.assert_array_equal(one(coded, series=True, not_missing=[code]).values, coded)


def test_nines_among_their_like_are_values(daily, one):
    daily.iloc[:4, 1], daily.iloc[:4, 2] = 999, -9.9
    np.testing.assert_array_equal(one(daily, series=True).values, daily)


def test_only_measurements_become_variables(daily, one):
    n = len(daily)
    others = {"No": range(n), "year": 2001, "wd": "NNW", "lat": 53.8, "lon": -1.5, "CO_hours": 23, "ok": True}
    record = one(daily.assign(**others, CO_aqi=daily.CO * 11, site_id=4), block="month")
    assert record.variables == ["CO", "NO", "temp"]
    assert set(record.set_aside) == {"date", "CO_aqi", "site_id", *others}
    assert (record.coordinates, len(record.warnings)) == ((53.8, -1.5), 1)
    assert one(daily.assign(**others), block="month", columns="No,CO").variables == ["No", "CO"]


@pytest.mark.parametrize("seed", range(10))
def test_strongly_dependent_frechet_arrays_pass_untouched(seed, one):
    rng = np.random.default_rng(seed)
    z = (1 / rng.exponential(size=(20, 1))) * rng.exponential(size=(20, 4)) ** -0.02
    z[rng.integers(20, size=4), rng.integers(4, size=4)] = np.nan
    before = z.copy()
    np.testing.assert_array_equal(one(z, frechet=True).values, before)
    np.testing.assert_array_equal(z, before)


def test_options_survive_json():
    options = DataOptions(columns="a, b", block="30", months="Nov-Feb", missing=[-999], start=2005, sheet=2)
    assert (options.columns, options.block, options.months) == (("a", "b"), 30, (11, 12, 1, 2))
    assert DataOptions(**json.loads(json.dumps(asdict(options)))) == options
    assert all(f"\n        {field.name}: " in DataOptions.__doc__ for field in fields(options))


@pytest.mark.parametrize(
    "bad",
    [
        *({"block": block} for block in ("week", 0, 2.5, True)),
        *({"coverage": coverage} for coverage in (75, float("nan"), "most")),
        *({"start": start} for start in ("01/02/2005", "2005-02-30", "2005-00")),
        *({"months": "13"}, {"columns": "a,a"}, {"encoding": "hex"}, {"duplicates": "drop"}, {"sites": "a"}),
        {"end": "2004", "start": "2005"},
    ],
)
def test_a_bad_option_is_named(bad):
    with pytest.raises(InputError, match=f"`{next(iter(bad))}="):
        DataOptions(**bad)


def test_imports_stay_light():
    code = (
        "import sys, tmjax.data.options; assert not {'numpy', 'pandas'} & set(sys.modules);"
        "import tmjax.data.prepare; assert 'jax' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_exported_text_is_never_a_formula(tmp_path):
    frame = pd.DataFrame(
        {"=a": ["@x", " +1", "ok\r=1"], "n": [-1.5, 2, 3]}, pd.Index(["-i", "j", "k"], name="+n")
    )
    write_csv(frame, tmp_path / "out.csv")
    written = (tmp_path / "out.csv").read_bytes().decode().split("\r\n")
    assert written == ["'+n,'=a,n", "'-i,'@x,-1.5", "j,' +1,2.0", 'k,"ok\r=1",3.0', ""]
    assert frame.iloc[0, 0] == "@x"
