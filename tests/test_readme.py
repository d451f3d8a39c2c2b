"""The README's example, as it is printed, on the survey that it was written for."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401  (adds the accessor)
import xarray as xr

import scalespline as ss

README = Path(__file__).resolve().parents[1] / "README.md"


@pytest.mark.filterwarnings("ignore:.*saturated")
def test_the_map_of_baja_california_is_in_the_right_place(shared, tmp_path, monkeypatch):
    names = {"longitude": "lon", "latitude": "lat", "bathymetry_m": "depth"}
    soundings = pd.read_csv(shared("baja_bathymetry.csv.xz")).rename(columns=names)
    monkeypatch.chdir(tmp_path)
    Path("survey").mkdir()
    for part, rows in soundings.groupby("test"):
        rows.to_parquet(f"survey/{part}.parquet")
    exec(re.search(r"^```py\n(.*?)^```", README.read_text("utf-8"), re.DOTALL | re.M)[1], {})

    depth = ss.open_map("depth.zarr").estimate.load()
    assert ss.open_map("depth.zarr").rio.crs.to_epsg() == 4326
    assert depth.sizes == {"lat": 2001, "lon": 2001}

    def misfit(east, north):
        at = {"lon": xr.DataArray(soundings.lon + east), "lat": xr.DataArray(soundings.lat + north)}
        return np.sqrt(np.mean((depth.sel(at, method="nearest").values - soundings.depth) ** 2))

    # The map fits the soundings where it lies, and worse when moved by two cells any way.
    assert misfit(0, 0) < soundings.depth.std() / 4
    assert misfit(0, 0) < min(misfit(*by) for by in [(0.01, 0), (-0.01, 0), (0, 0.01), (0, -0.01)])

    # GDAL finds the same cell. Its -wgs84 would meet the swap of axes that docs/maps.md describes.
    if shutil.which("gdallocationinfo"):
        command = ["gdallocationinfo", "-valonly", "-geoloc", 'ZARR:"depth.zarr":/estimate']
        found = subprocess.check_output([*command, "248.5", "21.25"], text=True)
        assert float(found) == pytest.approx(float(depth[1750, 700]))
