"""The paper's steps on public data sets that stand in for its own."""

from pathlib import Path

import pandas as pd

from experiments.air_quality.analysis import Analysis

_EPA = "US EPA Air Quality System"
_DEFRA = "Data: Defra UK-AIR (Open Government Licence)"
_BEIJING = "Data: S. Chen, UCI Machine Learning Repository, doi:10.24432/C5RK5G (CC BY 4.0)"
_NAMES = {
    "co_1h_max_ppm": "CO",
    "co_8h_max_ppm": "CO",
    "no2_1h_max_ppb": "NO2",
    "o3_8h_max_ppm": "O3",
    "so2_1h_max_ppb": "SO2",
    "pm10_mean_ugm3": "PM10",
    "pm25_mean_ugm3": "PM2.5",
    "noaa_tmax_f": "TEMP",
}
# About three years. A shorter series would join clusters by the prior alone.
_FEWEST_DAYS = 1000


def _renamed(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, usecols=lambda name: name in {"site", "date", *_NAMES}).rename(columns=_NAMES)


def _california(path: Path) -> pd.DataFrame:
    days = _renamed(path).set_index(["site", "date"])
    return days.where(days.groupby("site").transform("count") >= _FEWEST_DAYS).reset_index()


def stand_ins(data: Path) -> list[Analysis]:
    folder, monthly = data / "pollution", {"block": "month", "short_blocks": "drop"}
    beijing = [folder / "beijing_12sites_hourly_2013_2017.csv.gz"]
    leeds = [folder / "leeds_centre_daily_1993_2024.csv"]
    gases = monthly | {"columns": ["CO", "NO", "NO2", "O3"]}
    # Beijing has no NO, so PM2.5 is the second pollutant from combustion.
    five = ["CO", "PM2.5", "NO2", "O3", "TEMP"]
    return [
        Analysis(
            "houston",
            "aqi",
            f"Data: {_EPA}; NOAA GHCN-Daily",
            [folder / "houston_clinton_daily_2008_2020.csv"],
            monthly | {"columns": ["CO", "NO2", "O3", "TEMP"]},
            read=_renamed,
            baselines=["2010-08", "2018-08"],
        ),
        Analysis("leeds", "site", _DEFRA, leeds, gases | {"start": "2004", "end": "2015"}),
        Analysis("leeds-all-years", "site", _DEFRA, leeds, gases),
        Analysis(
            "california",
            "sites",
            f"Data: {_EPA}, through rich-iannone/USAir (CC0)",
            [folder / "california_sites_daily_2004_2015.csv.gz", folder / "california_sites.csv"],
            monthly | {"by": "site", "coordinates": folder / "california_sites.csv"},
            read=_california,
            maps=[["CO", "NO2"], ["PM10", "PM2.5"]],
        ),
        Analysis("beijing", "sites", _BEIJING, beijing, monthly | {"by": "station", "columns": five}),
        Analysis(
            "dongsi",
            "site",
            _BEIJING,
            beijing,
            monthly
            | {"by": "station", "sites": ["Dongsi"], "columns": [*five, "SO2", "DEWP", "PRES", "WSPM"]},
        ),
    ]
