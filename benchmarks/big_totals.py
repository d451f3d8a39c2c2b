"""Totals for 1,000 zones over a big grid, beside mapping it with standard errors.

python benchmarks/big_totals.py [CELLS] [MODEL ...]
"""

import sys
import tempfile
import time

import dask.array as da
import numpy as np
import shapely
from harness import in_child, print_table, report, surface, survey, timed

import scalespline as ss

MODELS = {
    "knots": ("z ~ tps(x, y, k=1000)", "gaussian", 1_000_000),
    "poisson": ("count ~ tps(x, y, k=1000)", "poisson", 200_000),
    "field": ("z ~ field(x, y, resolution=0.005, adaptive=False)", "gaussian", 100_000),
}


def grid(side):
    """The raster of zones has 40 × 25 slanting ones, and is made tile by tile."""
    cells = ss.grid(x=np.linspace(0, 1, side), y=np.linspace(1, 0, side))
    x, y = (da.from_array(cells[name].values, 1024) for name in "xy")

    def zones(x, y):
        return (40 * x + 4 * y).astype(np.int16) % 40 * 25 + (24.99 * y).astype(np.int16)

    return cells.assign(zone=(("y", "x"), da.map_blocks(zones, x[None], y[:, None], dtype="i2")))


def polygons():
    seeds = shapely.multipoints(np.random.default_rng(0).random((1000, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds))
    return dict(enumerate(shapely.segmentize(cells & shapely.box(-0.01, -0.01, 1.01, 1.01), 0.001)))


def gap_to_map(model, table, store, side):
    """For the 40 zones along the top of the grid, between their averages and those of the map."""
    maps = ss.open_map(store).assign(zone=grid(side).zone).isel(y=slice(side // 24))
    values = maps.estimate.astype(float)
    if model.family == "poisson":  # se over the estimate is the linear predictor's
        values = values * np.exp((maps.se / values) ** 2 / 2)
    zones = maps.zone.values.ravel()
    top = np.arange(24, 1000, 25)
    means = np.bincount(zones, values.values.ravel())[top] / np.bincount(zones)[top]
    return (abs(table.estimate[top] - means) / table.se[top]).max()


def child(folder, side, job):
    model = ss.load(f"{folder}/model.zarr")

    def run(side):
        if job == "map":
            return model.to_zarr(grid(side), f"{folder}/map.zarr", overwrite=True)
        return model.integrate(grid(side), by=by, average=True)

    by = polygons() if job == "polygons" else "zone"
    # This loads the compiled loops.
    small = grid(10_000).isel(x=slice(300), y=slice(300))
    model.to_zarr(small, f"{folder}/{job}.zarr")
    model.integrate(small, by={0: shapely.box(0, 0, 1, 1)})
    start = time.process_time()
    seconds, table = timed(run, int(side))
    figures = {"seconds": seconds, "CPU": time.process_time() - start}
    if job == "raster":
        figures["worst gap to map (se)"] = gap_to_map(model, table, f"{folder}/map.zarr", int(side))
    report(**figures)


def main(cells="1e8", *names):
    side, rows = round(float(cells) ** 0.5), []
    for name in names or MODELS:
        formula, family, n = MODELS[name]
        data = survey(n)
        data["count"] = np.random.default_rng(1).poisson(np.exp(surface(data.x, data.y)))
        with tempfile.TemporaryDirectory() as folder:
            ss.fit(formula, data, family=family).save(f"{folder}/model.zarr")
            mapping = in_child(__file__, folder, side, "map")
            for zones in ("raster", "polygons"):
                own = in_child(__file__, folder, side, zones)
                ratios = {
                    "ratio": own["seconds"] / mapping["seconds"],
                    "CPU ratio": own.pop("CPU") / mapping["CPU"],
                }
                rows.append(
                    {"model": name, "zones": zones, "map seconds": mapping["seconds"]}
                    | own
                    | ratios
                )
    print_table(rows)


if __name__ == "__main__":
    child(*sys.argv[2:]) if "--child" in sys.argv else main(*sys.argv[1:])
