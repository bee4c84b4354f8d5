"""The third-party data that the scripts measure on, in the folder that TMJAX_DATA names."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions

REAL: dict[str, tuple[str, Any]] = {
    "danube": ("danube_declustered.csv", "year"),
    "irish": ("irish_wind_daily.csv", "month"),
    "swiss": ("swiss_summer_rain_maxima.csv", None),
}
LEEDS = "../pollution/leeds_centre_daily_1993_2024.csv"


def real_file(name: str) -> Path:
    if "TMJAX_DATA" not in os.environ:
        raise SystemExit("Set TMJAX_DATA to the folder of real data.")
    return Path(os.environ["TMJAX_DATA"]) / "extremes" / name


def ranked_maxima(name: str) -> np.ndarray:
    if name == "danube":
        return np.array(json.loads(real_file("danube_coclustering.json").read_text())["z"])
    records = prepare(real_file(REAL[name][0]), DataOptions(block=REAL[name][1]))
    return fit_margins(records, MarginOptions("rank"))[0].z.to_numpy()
