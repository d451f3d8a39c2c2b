"""The README's examples that need a survey, as they are printed."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401  (adds the accessor)
import xarray as xr

import scalespline as ss
from scalespline._cli import main

README = Path(__file__).resolve().parents[1] / "README.md"


@pytest.mark.manual
def test_the_one_command_maps_a_bare_xyz_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y, noise = np.random.default_rng(0).random((3, 200))
    np.savetxt("survey.xyz", np.c_[x, y, np.sin(3 * x) + y + 0.05 * (noise - 0.5)])
    command = re.search(r"^scalespline (map .*)", README.read_text("utf-8"), re.M)[1]
    assert main(shlex.split(command)) == 0

    depth = ss.open_map("depth.tif").estimate
    assert abs(depth - np.sin(3 * depth.x) - depth.y).mean() < 0.02
    assert Path("depth.png").exists()


@pytest.mark.filterwarnings("ignore:.*saturated")
@pytest.mark.manual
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
