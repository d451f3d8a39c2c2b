"""`scalespline map` with no options: Baja as a bare .xyz, a LAZ file, and a GeoTIFF with holes.

Each runs in a process of its own, and each error is read back from the GeoTIFF that it wrote, at
the cell that holds the point.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import rasterio
from harness import SHARED_DATA, in_child, print_table, report, surface

UTM, WEST, SOUTH, SIDE = "EPSG:32632", 500_000, 5_000_000, 2000
NOISE = 0.1


def ground(x, y):
    return 200 + 20 * surface((x - WEST) / SIDE, (y - SOUTH) / SIDE)


def mapped(survey, *flags):
    output = survey.with_name(f"{survey.stem}_map.tif")
    return output, in_child(__file__, "map", survey, "-o", output, "--overwrite", *flags)


def scores(output, x, y, truth):
    with rasterio.open(output) as file:
        row, column = np.asarray(rasterio.transform.rowcol(file.transform, x, y))
        inside = (row >= 0) & (row < file.height) & (column >= 0) & (column < file.width)
        errors = file.read(1)[row[inside], column[inside]] - np.asarray(truth)[inside]
        cells = f"{file.width} × {file.height}"
    return {
        "cells": cells,
        "MAE": float(np.nanmean(np.abs(errors))),
        "RMSE": float(np.sqrt(np.nanmean(errors**2))),
        "blank": int(len(truth) - np.isfinite(errors).sum()),
    }


def baja(folder, options):
    data = pd.read_csv(SHARED_DATA / "baja_bathymetry.csv.xz")
    train, test = (data[data.test == each].iloc[:, :3] for each in (0, 1))
    train = train.iloc[:: options.thin]
    train.to_csv(folder / "baja.xyz", sep=" ", header=False, index=False)
    output, costs = mapped(folder / "baja.xyz", "--crs", "EPSG:4326")
    return {"rows": len(train), **scores(output, *test.to_numpy().T), **costs}


def laz(folder, options):
    import laspy

    header, rng = laspy.LasHeader(point_format=6, version="1.4"), np.random.default_rng(0)
    header.offsets, header.scales = [WEST, SOUTH, 0], [0.001] * 3
    header.add_crs(pyproj.CRS(UTM))
    count = int(options.points)
    with laspy.open(folder / "cloud.laz", "w", header=header) as file:
        for start in range(0, count, 10**6):
            size = min(10**6, count - start)
            points = laspy.ScaleAwarePointRecord.zeros(size, header=header)
            x = WEST + SIDE * rng.random(size)
            y = SOUTH + SIDE * (start + size * rng.random(size)) / count  # in flight strips
            points.x, points.y, points.z = x, y, ground(x, y) + rng.normal(0, NOISE, size)
            points.classification[:] = 2
            file.write_points(points)
    output, costs = mapped(folder / "cloud.laz")
    with rasterio.open(output) as file:
        rows, columns = rng.integers(1, np.array(file.shape) - 1, (10_000, 2)).T
        x, y = np.asarray(rasterio.transform.xy(file.transform, rows, columns))
    return {"rows": count, **scores(output, x, y, ground(x, y)), **costs}


def holes(folder, options):
    side, rng = options.side, np.random.default_rng(0)
    step = SIDE / side
    transform = rasterio.Affine(step, 0, WEST, 0, -step, SOUTH + SIDE)
    offsets = step * (np.arange(side) + 0.5)
    x, y = np.meshgrid(WEST + offsets, SOUTH + SIDE - offsets)
    values = (ground(x, y) + rng.normal(0, NOISE, x.shape)).astype("float32")
    for east, north, radius in rng.uniform([0, 0, 5], [SIDE, SIDE, 60], (40, 3)):
        values[np.hypot(x - WEST - east, y - SOUTH - north) < radius] = -9999
    with rasterio.open(
        folder / "holes.tif", "w", "GTiff", side, side, 1, UTM, transform, "float32", -9999
    ) as file:
        file.write(values, 1)
    (output, costs), seen = mapped(folder / "holes.tif"), values > -9999
    with rasterio.open(output) as file:
        same = file.crs == UTM and file.transform.almost_equals(transform, 1e-6)
        kept = bool(same and np.array_equal(file.read(1)[seen], values[seen]))
    x, y = x[~seen], y[~seen]
    errors = scores(output, x, y, ground(x, y))
    return {"rows": int(seen.sum()), **errors, **costs, "keeps grid, CRS and values": kept}


def child(arguments):
    from contextlib import redirect_stdout

    from scalespline._cli import main

    start = time.perf_counter()
    with redirect_stdout(sys.stderr):
        if status := main(arguments):
            sys.exit(status)
    report(**{"seconds": time.perf_counter() - start, "CPU seconds": time.process_time()})


def main():
    cases = {"baja": baja, "laz": laz, "holes": holes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--thin", type=int, default=1, help="keep every so many of Baja's rows")
    parser.add_argument("--points", type=float, default=2e7, help="in the LAZ file")
    parser.add_argument("--side", type=int, default=2000, help="of the GeoTIFF, in cells")
    parser.add_argument("--keep", type=Path, help="a folder for the surveys, maps and pictures")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        print_table([{"survey": name, **cases[name](folder, options)} for name in options.only])


if __name__ == "__main__":
    child(sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
