"""The demo: a noisy scattered survey of the terrain that matplotlib ships, fitted and mapped."""

import os
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import scalespline as ss
from scalespline._cli.arguments import make_parser
from scalespline._cli.one_command import run_map
from scalespline._errors import ScalesplineError, import_extra

_POINTS, _HELD_OUT, _NOISE = 30_000, 3_000, 10.0


def terrain() -> xr.DataArray:
    """The Jacksboro fault, Tennessee, in metres."""
    cbook = import_extra("matplotlib.cbook", "plot", "The demo")
    dem = cbook.get_sample_data("jacksboro_fault_dem.npz")
    heights, step = dem["elevation"].astype(float), float(dem["dx"])
    north = max(float(dem["ymin"]), float(dem["ymax"]))
    lat = north - step * (np.arange(heights.shape[0]) + 0.5)
    lon = float(dem["xmin"]) + step * (np.arange(heights.shape[1]) + 0.5)
    return xr.DataArray(heights, {"lat": lat, "lon": lon}, ("lat", "lon"))


def terrain_survey(ground: xr.DataArray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rows to fit and rows to hold out. They thin out eastwards, and miss one round patch."""
    generator = np.random.default_rng(0)
    east, north = generator.random((2, _POINTS + _HELD_OUT))
    east = east**1.6
    seen = np.hypot(east - 0.62, north - 0.68) > 0.045
    place = {
        name: xr.DataArray(
            ground[name].min().item() + np.ptp(ground[name].values) * share[seen], dims="row"
        )
        for name, share in (("lon", east), ("lat", north))
    }
    rows = ground.interp(place).to_dataframe("truth")
    rows["elevation"] = rows["truth"] + generator.normal(0, _NOISE, len(rows))
    return rows[_HELD_OUT:], rows[:_HELD_OUT]


def run_demo(output: str, overwrite: bool) -> None:
    ground, folder = terrain(), Path(output)
    names = ("survey.csv", "model.zarr", "map.zarr", "map.png")
    table, saved, mapped, _ = paths = [folder / name for name in names]
    for path in paths:
        if path.exists() and not overwrite:
            raise ScalesplineError(
                f"{path} exists. Use --overwrite, or name another folder with -o."
            )
    os.makedirs(folder, exist_ok=True)
    survey, held_out = terrain_survey(ground)
    survey[["lon", "lat", "elevation"]].to_csv(table, index=False)
    command = ["map", str(table), "-o", str(mapped), "--model", str(saved)]
    # The patch that was missed stays on the map, to show its larger standard errors.
    command += ["--max-distance", "inf", *["--overwrite"] * overwrite]
    print(f"{table} holds {len(survey):,} points of real terrain, with noise of {_NOISE:g} m.")
    print(f"\n$ scalespline {shlex.join(command)}", flush=True)
    run_map(make_parser().parse_args(command))
    predicted = ss.load(saved).predict(held_out, interval="prediction")
    observed = held_out["elevation"]
    error = np.sqrt(np.mean((predicted["estimate"] - observed) ** 2))
    covered = observed.between(predicted["lower"], predicted["upper"]).mean()
    print(
        f"\nHeld-out RMSE {error:.1f} m, where the terrain's own spread is {observed.std():.0f} m."
    )
    print(f"95% prediction intervals cover {covered:.1%} of the {len(held_out):,} held-out points.")
