"""`scalespline map --offsets` on a simulated multibeam survey, beside rows without offsets.

    python benchmarks/swaths.py [--rows 2000000] [--swaths 200] [--picture swaths.png]

The swaths run north, and each shares a third of its width with each neighbour. Their offsets have
twice the noise's standard deviation, and a mean of zero, since no fit could find a common one.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import in_child, print_table, report
from scipy import ndimage

import scalespline as ss

SIDE, NOISE, RELIEF, HURST, NODES, CELL = 10_000, 0.5, 20, 0.8, 2048, 10


def seabed(rng):
    """A fractal surface, as a function of x and y in metres."""
    k = np.hypot(np.fft.fftfreq(NODES)[:, None], np.fft.rfftfreq(NODES)) * NODES
    waves = np.fft.rfft2(rng.normal(size=(NODES, NODES))) * (k**2 + 4) ** (-(1 + HURST) / 2)
    depths = np.fft.irfft2(waves)
    nodes = ndimage.spline_filter(
        (depths - depths.mean()) * RELIEF / depths.std(), mode="grid-wrap"
    )
    return lambda x, y: (
        -200
        + ndimage.map_coordinates(
            nodes, np.array([y, x]) * NODES / SIDE, mode="grid-wrap", prefilter=False
        )
    )


def soundings(n, swaths, depth, rng):
    swath, y = np.arange(n) * swaths // n, (np.arange(n) * swaths / n % 1) * SIDE
    wander = 0.1 * np.sin(y / 700 + rng.uniform(0, 2 * np.pi, swaths)[swath])
    x = (swath + 0.5 + wander + rng.uniform(-0.75, 0.75, n)) * SIDE / swaths
    return pd.DataFrame(
        {"x": x, "y": y, "z": depth(x, y) + rng.normal(0, NOISE, n), "swath": swath}
    )


def mapped(rows, folder, depth, *flags):
    """The map's estimate, and its scores. Stripes are errors in slope that run a swath's length."""
    rows.to_parquet(survey := folder / "survey.parquet", row_group_size=250_000)
    given = ["--formula", "z ~ field(x, y)", "--resolution", CELL, "--folds", 0, "--no-picture"]
    output = ["-o", folder / "map.zarr", "--overwrite", "--quiet"]
    costs = in_child(__file__, "map", survey, *given, *output, *flags)
    cells = ss.open_map(folder / "map.zarr").sortby(["x", "y"]).transpose("y", "x")
    cells = cells.sel(x=slice(0, SIDE), y=slice(0, SIDE)).load()
    errors = cells.estimate.values - depth(*np.meshgrid(cells.x, cells.y))
    return cells.estimate.values, {
        "RMSE": float(np.sqrt(np.mean(errors**2))),
        "stripes": float(np.diff(errors, axis=1).mean(axis=0).std()),
        "coverage": float(np.mean(np.abs(errors) < 1.96 * cells.se.values)),
        **costs,
    }


def draw(maps, path):
    import matplotlib.pyplot as plt
    from matplotlib.colors import LightSource

    figure, panels = plt.subplots(1, len(maps), figsize=(15, 5.3), layout="constrained")
    for panel, (name, values) in zip(panels, maps.items(), strict=True):
        shade = LightSource(270, 35).hillshade(values[:300, :300], 5, CELL, CELL)
        panel.imshow(shade, cmap="gray", origin="lower")
        panel.set(title=name, xticks=[], yticks=[])
    figure.savefig(path)


def main(options):
    rng = np.random.default_rng(options.seed)
    depth, offsets = seabed(rng), rng.normal(0, 2 * NOISE, options.swaths)
    clean, offsets = soundings(options.rows, options.swaths, depth, rng), offsets - offsets.mean()
    striped = clean.assign(z=clean.z + offsets[clean.swath])
    with tempfile.TemporaryDirectory() as name:
        table = (folder := Path(name)) / "offsets.csv"
        runs = {
            "clean rows": mapped(clean, folder, depth),
            "--offsets": mapped(
                striped, folder, depth, "--offsets", "swath", "--write-offsets", table
            ),
            "offsets ignored": mapped(striped, folder, depth),
        }
        found = pd.read_csv(table).sort_values("swath")
    base = runs["clean rows"][1]
    print_table(
        [
            {"map": name, **own, **{f"{k} ratio": own[k] / base[k] for k in ("RMSE", "CPU s")}}
            for name, (_, own) in runs.items()
        ]
    )
    errors = found.offset.to_numpy() - offsets
    print(
        f"The offsets' errors have an rms of {np.sqrt(np.mean(errors**2)):.3g}, and their standard "
        f"errors a mean of {found.se.mean():.3g}; {np.mean(np.abs(errors) < 1.96 * found.se):.1%} "
        "lie within 1.96 of them."
    )
    if options.picture:
        draw({name: values for name, (values, _) in runs.items()}, options.picture)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        from scalespline._cli import main as command

        start = time.process_time()
        if status := command(sys.argv[2:]):
            sys.exit(status)
        report(**{"CPU s": time.process_time() - start})
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("--rows", type=int, default=2_000_000)
        parser.add_argument("--swaths", type=int, default=200)
        parser.add_argument("--seed", type=int, default=0)
        parser.add_argument("--picture", help="draw the three hillshades here")
        main(parser.parse_args())
