"""The demo: a noisy scattered survey of the terrain that matplotlib ships, fitted and mapped."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import scalespline as ss
from scalespline._errors import ScalesplineError, import_extra

_POINTS, _HELD_OUT, _NOISE = 30_000, 3_000, 10.0
FORMULA = "elevation ~ tps(lon, lat)"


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
    from scalespline._plot.maps import plot_map

    ground, folder = terrain(), Path(output)
    names = ("survey.csv", "model.zarr", "map.zarr", "map.png")
    table, saved, mapped, picture = paths = [folder / name for name in names]
    for path in paths:
        if path.exists() and not overwrite:
            raise ScalesplineError(
                f"{path} exists. Use --overwrite, or name another folder with -o."
            )
    os.makedirs(folder, exist_ok=True)
    survey, held_out = terrain_survey(ground)
    survey[["lon", "lat", "elevation"]].to_csv(table, index=False)
    print(
        f"Fitting {len(survey):,} points of real terrain, with noise of {_NOISE:g} m.\n", flush=True
    )
    model = ss.fit(FORMULA, table, crs="EPSG:4326", detail=True)
    print(model.summary())
    model.save(saved, overwrite=overwrite)
    model.to_zarr(
        ss.grid(lon=ground.lon.values, lat=ground.lat.values), mapped, overwrite=overwrite
    )
    plot_map(ss.open_map(mapped)).savefig(picture, dpi=110)
    predicted, observed = model.predict(held_out, interval="prediction"), held_out["elevation"]
    error = np.sqrt(np.mean((predicted["estimate"] - observed) ** 2))
    covered = observed.between(predicted["lower"], predicted["upper"]).mean()
    print(
        f"\nHeld-out RMSE {error:.1f} m, where the terrain's own spread is {observed.std():.0f} m."
    )
    print(f"95% prediction intervals cover {covered:.1%} of the {len(held_out):,} held-out points.")
    print(f"Wrote {', '.join(names)} in {folder}")
