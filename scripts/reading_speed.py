"""Measure how the time and memory of reading grow, from a usual input to one with ten times the rows.

The usual input is 12 stations of 4 years of hourly values. Each is read, blocked by month and checked in a
process of its own. Both should grow no faster than the input.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare

STATIONS, HOURS, FACTOR = 12, 4 * 8766, 10
INPUTS: dict[str, tuple[str, dict[str, Any]]] = {
    "Wide CSV": ("wide.csv", {}),
    "Long CSV": ("long.csv", {"names_from": "station"}),
    "A CSV file a station": ("stations", {"names_from": "file"}),
    "Long Parquet": ("long.parquet", {"names_from": "station"}),
    "netCDF": ("standard.nc", {}),
    "netCDF, 360 days": ("360_day.nc", {}),
}


def write_inputs(folder: Path, stations: int, hours: int) -> None:
    names, dates = (
        [f"S{number}" for number in range(stations)],
        pd.date_range("1980", periods=hours, freq="h"),
    )
    values = np.random.default_rng(0).gumbel(50, 10, (hours, stations)).round(1)
    wide = pd.DataFrame(values, dates.rename("date"), names)
    (folder / "stations").mkdir(parents=True)
    wide.to_csv(folder / "wide.csv")
    for name in names:
        wide[name].rename("value").to_csv(folder / "stations" / f"{name}.csv")
    long = wide.reset_index().melt("date", var_name="station").assign(lat=50.5, lon=4.25, units="ppb")
    long.to_csv(folder / "long.csv", index=False)
    long.to_parquet(folder / "long.parquet")
    for calendar in ("standard", "360_day"):
        times = ("time", np.arange(hours), {"units": "hours since 1980-01-01", "calendar": calendar})
        dataset = xr.Dataset({"value": (("time", "station"), values)}, {"time": times, "station": names})
        packing = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -32768, "zlib": True}
        dataset.to_netcdf(folder / f"{calendar}.nc", engine="h5netcdf", encoding={"value": packing})


def read(folder: Path, kind: str) -> None:
    """Print the CPU seconds after the imports, and the peak memory of the process in MiB."""
    name, options = INPUTS[kind]
    began = time.process_time()
    prepare(folder / name, DataOptions(block="month", **options))
    print(time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def in_new_process(*arguments: object) -> list[float]:
    """A child inherits its parent's peak memory, so the inputs are written in one too."""
    command = [sys.executable, __file__, *map(str, arguments)]
    return list(
        map(float, subprocess.run(command, check=True, capture_output=True, text=True).stdout.split())
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--write", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.read:
        return read(Path(options.read[0]), options.read[1])
    if options.write:
        return write_inputs(Path(options.write[0]), *map(int, options.write[1:]))
    sizes = {
        "usual": (STATIONS, HOURS),
        "longer": (STATIONS, FACTOR * HOURS),
        "wider": (FACTOR * STATIONS, HOURS),
    }
    with tempfile.TemporaryDirectory() as scratch:
        for size, shape in sizes.items():
            in_new_process("--write", Path(scratch, size), *shape)
        for kind in INPUTS:
            found = {size: np.array(in_new_process("--read", Path(scratch, size), kind)) for size in sizes}
            for size, (seconds, memory) in found.items():
                ratios = "×{:.1f} the time, ×{:.1f} the memory".format(*found[size] / found["usual"])
                print(f"{kind:22}{size:8}{seconds:6.1f} s{memory:7.0f} MiB   {ratios}", flush=True)
    return None


if __name__ == "__main__":
    main()
