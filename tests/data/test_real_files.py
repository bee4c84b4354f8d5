import json

import numpy as np
import pandas as pd
import pytest

from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare


@pytest.mark.parametrize(
    ("pattern", "block", "variables"),
    [
        ("pollution/leeds*", "month", 7),
        ("pollution/houston*", "month", 9),
        ("pollution/clovis*", "month", 3),
        ("pollution/victorville*", "month", 4),
        ("extremes/irish*", "month", 12),
        ("extremes/swiss*", None, 79),
        ("epa_formats/*deerpark*", "month", 4),
    ],
)
def test_single_sites(pattern, block, variables, real_data, one):
    record = one(sorted(real_data.glob(pattern)), block=block)
    assert (len(record.variables), record.block) == (variables, block or "year")
    if "clovis" in pattern:
        assert "Heavily tied maxima: co_1h_max_ppm" in record.warnings[0]


def test_danube_matches_the_reference_ranks(real_data, one):
    values = one(real_data / "extremes/danube_declustered.csv", block="year").values
    z = json.loads((real_data / "extremes/danube_coclustering.json").read_text())["z"]
    np.testing.assert_allclose(-1 / np.log(values.rank() / (len(values) + 1)), z, rtol=1e-4)


@pytest.mark.slow
def test_beijing_matches_pandas(real_data, same):
    (path,) = real_data.glob("pollution/beijing*")
    records = prepare(path, DataOptions(block="month", by="station"))
    raw = pd.read_csv(path, nrows=35064)
    months = raw.set_axis(pd.to_datetime(raw[["year", "month", "day", "hour"]]))[records[0].variables]
    months = months.resample("MS")
    enough = months.count().ge(0.75 * months.size(), axis=0)
    # Half of this month's CO is missing, but its maximum is in the top quarter and so is kept.
    assert not enough.CO["2014-12-01"]
    assert months.max().CO["2014-12-01"] > months.max().CO[enough.CO].quantile(0.75)
    enough.loc["2014-12-01", "CO"] = True
    same(records[0].values, months.max().where(enough))
    assert (len(records), len(records[0].variables)) == (12, 11)
    assert "Mostly zero: RAIN" in records[0].warnings[0]


@pytest.mark.slow
def test_california_has_coordinates(real_data):
    options = DataOptions(block="month", by="site", coordinates=real_data / "pollution/california_sites.csv")
    records = prepare(real_data / "pollution/california_sites_daily_2004_2015.csv.gz", options)
    assert len(records) == 46
    assert all(32 < record.coordinates[0] < 42 for record in records)


def test_all_epa_layouts_together(real_data):
    records = prepare(real_data / "epa_formats", DataOptions(by="site"), series=True)
    found = {record.site: record for record in records}
    assert list(found) == ["01-073-0023", "48-201-1039"]
    assert list(found["48-201-1039"].values.loc["2010-01-01"]) == [0.4, 27, 0.03, 10.5]
    assert found["01-073-0023"].values.NO2["2021-01-10"] == 16
