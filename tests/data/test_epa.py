"""EPA's rules, on made-up rows in its layouts."""

import json

import numpy as np
import pandas as pd
import pytest

from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.errors import InputError

DAYS = pd.date_range("2010-01-01", periods=8)
CO, NO2, OTHER = np.random.default_rng(6).random((3, 8)).round(3)


def airdata(code, values, **changes):
    rows = {"State Code": "06", "County Code": "019", "Site Num": "5001", "Parameter Code": code, "POC": 1}
    rows |= {
        "Latitude": 36.8,
        "Longitude": -119.7,
        "Parameter Name": f"P {code}",
        "Sample Duration": "1 HOUR",
    }
    rows |= {"Pollutant Standard": "", "Date Local": DAYS[: len(values)].strftime("%F"), "Event Type": "None"}
    rows |= {"Units of Measure": "Parts per million" if code == 42101 else "Parts per billion"}
    rows |= {"Observation Percent": 100.0, "Arithmetic Mean": 0.0, "1st Max Value": values}
    return pd.DataFrame(rows | {name.replace("_", " "): value for name, value in changes.items()})


@pytest.fixture
def read_co(saved, one):
    def read(*rows, **options):
        path = saved(pd.concat([*rows, airdata(42602, NO2)]).to_csv(index=False))
        return one(path, series=True, **options).values.CO.to_numpy()

    return read


def test_the_three_formats_join_on_site_and_date(saved, one):
    daily = {"Date": DAYS.strftime("%m/%d/%Y"), "Site ID": 60195001, "POC": 1, "UNITS": "ppb"}
    daily |= {"Daily Max 1-hour NO2 Concentration": NO2, "AQS_PARAMETER_CODE": 42602}
    api = airdata(44201, OTHER).rename(
        columns={"Site Num": "site_number", "1st Max Value": "first_max_value"}
    )
    api = api.rename(columns=lambda name: name.lower().replace(" ", "_"))
    paths = [
        saved(json.dumps({"Header": [], "Data": api.to_dict("records")}), "o3.json"),
        saved(pd.DataFrame(daily).to_csv(index=False), "no2.csv"),
        saved(pd.concat([airdata(42101, CO), airdata(61104, OTHER)]).to_csv(index=False), "co.csv"),
    ]
    record = one(paths, series=True, by="site")
    assert (record.site, record.coordinates) == ("06-019-5001", (36.8, -119.7))
    assert (record.variables, list(record.set_aside)) == (["CO", "NO2", "O3"], ["P 61104"])
    assert list(record.values.index) == list(DAYS)
    np.testing.assert_allclose(record.values, np.c_[CO, NO2, OTHER / 1000])
    assert record.units["O3"] == "ppm, daily maximum of 1-hour values"


def test_monitors_and_incomplete_days(read_co):
    rows = airdata(42101, OTHER, POC=2), airdata(42101, CO, Observation_Percent=[74, *[75] * 7])
    np.testing.assert_allclose(read_co(*rows), [OTHER[0], *CO[1:]])
    np.testing.assert_allclose(read_co(*rows, epa_completeness=0), CO)
    np.testing.assert_allclose(read_co(*rows, epa_completeness=0, epa_monitors="max"), np.maximum(CO, OTHER))
    np.testing.assert_allclose(read_co(*rows, epa_completeness=0, epa_monitors="mean"), (CO + OTHER) / 2)


def test_averaging_times_are_never_mixed(read_co):
    eight = airdata(42101, OTHER, Sample_Duration="8-HR RUN AVG END HOUR")
    np.testing.assert_allclose(read_co(eight, airdata(42101, CO)), CO)
    np.testing.assert_allclose(read_co(eight, airdata(42101, CO), epa_duration="aqi"), OTHER)
    np.testing.assert_allclose(read_co(eight, airdata(42101, CO[:3])), OTHER)


def test_the_newest_standard_counts_once(read_co):
    old, new = (airdata(42101, v, Pollutant_Standard=f"CO {y}") for v, y in ((OTHER, 1971), (CO, 2015)))
    np.testing.assert_allclose(read_co(old, new, epa_monitors="mean"), CO)


def test_events(read_co):
    rows = airdata(42101, OTHER[:1], Event_Type="Excluded")
    rows = rows, airdata(42101, CO, Event_Type=["Included"] * 2 + ["None"] * 6)
    np.testing.assert_allclose(read_co(*rows), CO)
    np.testing.assert_allclose(read_co(*rows, epa_events="exclude"), [OTHER[0], np.nan, *CO[2:]])


def test_units(read_co):
    in_ppb = airdata(42101, 1000 * CO, Units_of_Measure="Parts per billion")
    np.testing.assert_allclose(read_co(airdata(42101, CO)[:4], in_ppb[4:]), CO)
    with pytest.raises(InputError, match="cannot be converted"):
        read_co(airdata(42101, CO, Units_of_Measure=["mg/m3"] + ["ppm"] * 7))


def test_several_sites(one):
    rows = pd.concat(airdata(c, v, Site_Num=s) for c, v in ((42101, CO), (42602, NO2)) for s in (1, 2))
    with pytest.raises(InputError, match="`by='site'`"):
        one(rows)
    assert [record.site for record in prepare(rows, DataOptions(by="site"))] == ["06-019-0001", "06-019-0002"]
    assert one(rows, by="site", sites="060190002").site == "06-019-0002"
    with pytest.raises(InputError, match=r"no such column.*CO, NO2"):
        one(rows, by="site", columns="O3,SO2")
