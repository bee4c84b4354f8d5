"""Tables with the variables' names in one column and their values in another."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.advice import followed, kinds
from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.errors import InputError


def melted(frame, name="parameter", value="value"):
    return frame.reset_index().melt(frame.index.name, var_name=name, value_name=value).dropna()


@pytest.fixture
def network(daily):
    """Two sites of three parameters, with the columns that such files have."""
    sites = {"Hill, North": (daily, 53.8), "007": (2 * daily + 1, 54.1)}
    parts = [melted(frame).assign(location=site, lat=lat, lon=-1.5) for site, (frame, lat) in sites.items()]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(
        sensorsId=table.groupby(["location", "parameter"]).ngroup(),
        units=table.parameter.map({"CO": "ppm", "NO": "ppb", "temp": "C"}),
    )


@settings(max_examples=15)
@given(st.integers(0, 2**32 - 1), st.integers(1, 3))
def test_any_order_gaps_and_split_give_the_pivot(tmp_path_factory, seed, files):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("long")
    wide = pd.DataFrame(
        rng.gumbel(size=(40, 3)).round(3), pd.date_range("2001", periods=40, name="date"), list("abc")
    )
    long = melted(wide).sample(frac=0.8, random_state=rng)
    for number in range(files):
        long[number::files].to_csv(folder / f"{number}.csv", index=False)
    (record,) = prepare(folder, DataOptions(names_from="parameter"), series=True)
    expected = long.pivot(index="date", columns="parameter", values="value")
    assert list(record.values.index) == list(expected.index)
    np.testing.assert_allclose(record.values[list("abc")], expected)


def test_the_advice_for_sites_and_parameters(network, daily, saved, same):
    (second, first), remedy = followed(saved(network.to_csv(index=False)), series=True)
    assert remedy == {"by": "location", "names_from": "parameter", "values_from": "value"}
    assert (second.site, second.coordinates, second.units["NO"]) == ("007", (54.1, -1.5), "ppb")
    same(first.values[list(daily)], daily)
    same(second.values[list(daily)], 2 * daily + 1)
    assert len(followed(network, series=True, names_from="parameter")[0]) == 2


def test_stations_as_variables_have_positions(network, daily, one):
    ozone = network[network.parameter == "NO"].assign(value=lambda t: t.value + np.sin(t.index) * 300)
    record = one(ozone, series=True, names_from="location")
    assert record.positions == {"Hill North": (53.8, -1.5), "007": (54.1, -1.5)}
    both = one(network, series=True, names_from="location,parameter", columns="Hill North CO,007 NO")
    np.testing.assert_allclose(both.values, np.c_[daily.CO, 2 * daily.NO + 1])


def test_several_columns_of_values(daily, one):
    prices = pd.concat({"A": daily, "B": daily[::-1].set_axis(daily.index)}, names=["symbol"]).reset_index()
    with pytest.raises(InputError, match="could hold the values: CO, NO, temp"):
        one(prices, names_from="symbol")
    (record,), remedy = followed(prices, series=True)
    chosen = daily[remedy["values_from"]]
    np.testing.assert_array_equal(record.values, np.c_[chosen, chosen[::-1]])
    record = one(prices, series=True, names_from="symbol", values_from="NO,temp", covariates="CO")
    assert record.variables == ["A NO", "A temp", "B NO", "B temp"]
    for options, remedy in (
        ({"columns": "NO,A", "values_from": "NO"}, "`values_from=`"),
        ({"values_from": "no"}, "'NO'"),
    ):
        with pytest.raises(InputError, match=remedy):
            one(prices, names_from="symbol", **options)
    with pytest.raises(InputError, match="needs `names_from=`"):
        one(daily, values_from="NO")


def test_stations_under_any_name_and_without_a_header(daily, saved, same):
    long = melted(daily.set_axis([7510, 7511, 7600], axis=1), "NUM_POSTE", "RR")
    (record,), _ = followed(saved(long.to_csv(sep=";", index=False)), series=True)
    np.testing.assert_allclose(record.values, daily)
    bare = melted(daily).assign(id="US001", source="W")[["id", "date", "parameter", "value", "source"]]
    (record,), _ = followed(saved(bare.to_csv(index=False, header=False, date_format="%Y%m%d")), series=True)
    same(record.values, daily)


def test_repeats_units_and_codes_within_a_series(daily, one):
    long = melted(daily)
    twice = pd.concat([long, long[2:3].assign(value=40.0)])
    with pytest.raises(InputError, match=r"2001-01-03.*`duplicates="):
        one(twice, names_from="parameter")
    merged = one(twice, series=True, names_from="parameter", duplicates="max").values
    assert list(merged.loc["2001-01-03"]) == [40, *daily.iloc[2, 1:]]
    mixed = long.assign(unit=np.where((long.parameter == "CO") & (long.date > "2001-04"), "ppm", "mg/m3"))
    with pytest.raises(InputError, match=r"CO comes in both mg/m3 and ppm.*parameter,unit"):
        one(mixed, names_from="parameter")
    coded = long.assign(value=long.value.mask(long.date == "2001-02-01", 77))
    for missing, gone in (("NO=77", [False, True, False]), ("value=77", [True] * 3)):
        values = one(coded, series=True, names_from="parameter", missing=missing).values
        assert list(values.loc["2001-02-01"].isna()) == gone
    with pytest.raises(InputError, match=r"no name for `names_from=` .* 1 row"):
        one(long.assign(parameter=long.parameter.mask(long.index == 3)), names_from="parameter")


def test_yearly_and_undated_series(maxima, saved, one):
    np.testing.assert_array_equal(one(melted(maxima, "station"), names_from="station").values, maxima)
    paths = [
        saved(maxima[[name]].set_axis(["peak"], axis=1).to_csv(index=False), f"{name}.csv") for name in maxima
    ]
    record = one(paths, names_from="file")
    np.testing.assert_array_equal(record.values, maxima)
    assert (record.variables, kinds(record)) == (["a", "b", "c"], ["stacked_files"])
    with pytest.raises(InputError, match="differ in length"):
        one(melted(maxima, "station").drop(columns="year")[1:], names_from="station")


def test_stations_that_are_taken_as_one_are_warned_of(daily, one):
    in_turn = daily.assign(station=np.where(daily.index.month < 4, "A", "B"))
    together = pd.concat([daily.assign(station="A"), (daily + 1).assign(station="B")])
    for record in (one(in_turn, series=True), one(together, series=True, duplicates="max")):
        assert kinds(record) == ["merged_sites"] and "`by='station'`" in record.warnings[0]


def test_the_limit_counts_the_chosen_variables(one):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.random((30, 300)), pd.RangeIndex(1980, 2010, name="year")).add_prefix("g")
    with pytest.raises(InputError, match="300 variables"):
        one(melted(wide, "gauge"), names_from="gauge")
    np.testing.assert_array_equal(
        one(melted(wide, "gauge"), names_from="gauge", columns="g7,g2").values, wide[["g7", "g2"]]
    )


def test_one_pollutant_at_epa_sites(daily, one):
    long = melted(
        daily[["CO", "NO"]].set_axis(["060010001", "060020002"], axis=1),
        "Site ID",
        "Daily Max 8-hour CO Concentration",
    )
    long = long.assign(POC=1, UNITS="ppm", AQS_PARAMETER_CODE=42101)
    with pytest.raises(InputError, match=r"`names_from='site'` .*`values_from='CO'`"):
        one(long)
    record = one(long, series=True, names_from="site", values_from="CO")
    assert record.variables == ["06-001-0001", "06-002-0002"]
    np.testing.assert_array_equal(record.values, daily[["CO", "NO"]])


def test_a_folder_a_station(daily, tmp_path, saved, one, same):
    for name in daily:
        (tmp_path / name).mkdir()
        for part, rows in enumerate((daily[:99], daily[99:])):
            rows[name].rename("level").to_csv(tmp_path / name / f"{name}-{part}.csv")
    folders = [tmp_path / name for name in daily]
    (record,), remedy = followed(folders, series=True)
    assert remedy["names_from"] == "folder"
    same(record.values, daily)
    places = saved("id,lat,lon,height\nCO,+48:30:00,-001:15:00,20\nNO,12°45'S,3.5E,31\n")
    placed = one(folders, series=True, coordinates=places, **remedy)
    assert placed.positions == {"CO": (48.5, -1.25), "NO": (-12.75, 3.5)}


def test_flags_and_hours_beside_their_columns(daily, one):
    rng = np.random.default_rng(0)
    beside = {"QCO": [1, 2, 9], "COH": range(1, 25), "HNO": [5, 630, 2359], "Q_FLAG": ["X", None]}
    real = {"DD": range(10, 300), "Q_Rhine": range(500, 900), "humid": range(30, 99)}
    table = daily.assign(**{name: rng.choice(levels, len(daily)) for name, levels in (beside | real).items()})
    record = one(table, series=True)
    assert record.variables == [*daily, *real]
    assert "Quality flags (QCO, Q_FLAG) were not applied" in " ".join(record.notes)
