"""A rough surface on many cells from lazy rows, fitted and then mapped with standard errors.

`--before` names a checkout of another commit, which is timed on the first of the sizes.
A smaller fit is then timed on one worker process and on two.
"""

import argparse
import functools
import os
import sys
import tempfile
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client
from harness import in_child, print_table, report, rmse, timed
from scipy import fft, ndimage

import scalespline as ss

ROWS_A_CELL, MOST_ROWS, PARTITION_ROWS, NOISE = 1e8 / 4096**2, 2e8, 1_562_500, 0.2
TABLE = 512


@functools.cache
def fractal():
    """A periodic Brownian surface: its spectrum falls as the cube of the frequency."""
    frequencies = np.hypot(*np.meshgrid(*[fft.fftfreq(TABLE)] * 2))
    amplitudes = np.maximum(frequencies, 1 / TABLE) ** -1.5
    white = fft.fft2(np.random.default_rng(0).standard_normal((TABLE, TABLE)))
    table = fft.ifft2(white * amplitudes).real
    return table / table.std()


def terrain(x, y):
    """In units of cells. Two copies at unrelated scales and angles, so that it never repeats."""

    def copy(u, v):
        return ndimage.map_coordinates(fractal(), [u, v], order=1, mode="grid-wrap")

    return 2 * copy(0.83 * x, 0.83 * y) + 6 * copy((4 * x + 3 * y) / 47, (4 * y - 3 * x) / 47)


def partition(seed, side, rows=PARTITION_ROWS):
    generator = np.random.default_rng(seed)
    x, y = side * generator.random((2, rows))
    return pd.DataFrame({"x": x, "y": y, "z": terrain(x, y) + generator.normal(0, NOISE, rows)})


def fitted(side, client=None):
    count = round(min(ROWS_A_CELL * side**2, MOST_ROWS) / PARTITION_ROWS)
    rows = dd.from_map(partition, range(1, count + 1), side=side, meta=partition(0, side, 1))
    return timed(ss.fit, "z ~ field(x, y, resolution=1)", rows, client=client)


def scores(model, side):
    x, y = side * np.random.default_rng(0).random((2, 20_000))
    new, truth = model.predict(pd.DataFrame({"x": x, "y": y}), se=True), terrain(x, y)
    covered = np.abs(new.estimate - truth) < 1.96 * new.se
    return {"RMSE": rmse(new.estimate, truth), "coverage": float(covered.mean())}


def child(side, workers):
    if not workers:
        seconds, model = fitted(side)
        grid = ss.grid(x=(0.5, side - 0.5, 1), y=(side - 0.5, 0.5, -1))
        with tempfile.TemporaryDirectory() as folder:
            mapping = timed(model.to_zarr, grid, f"{folder}/map.zarr")[0]
        times = {"fit seconds": seconds, "map seconds": mapping}
        times["µs a cell"] = 1e6 * (seconds + mapping) / side**2
        return report(rows=model.n, **times, **scores(model, side))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, threads_per_worker=1, **loopback) as client:
        seconds, model = fitted(side, client)
        return report(rows=model.n, **{"fit seconds": seconds}, **scores(model, side))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", nargs="*", type=int, default=[4096, 10_000])
    parser.add_argument("--side-on-workers", nargs="*", type=int, default=[2048])
    parser.add_argument("--before", help="a checkout of another commit")
    options = parser.parse_args()
    cases = [(side, 0) for side in options.sides]
    cases += [(side, workers) for side in options.side_on_workers for workers in (1, 2)]
    names = ("threads", "one worker", "two workers")
    rows = [{"cells": f"{a}²", "on": names[b]} | in_child(__file__, a, b) for a, b in cases]
    if options.before:
        with mock.patch.dict(os.environ, PYTHONPATH=options.before):
            own = in_child(__file__, side := options.sides[0], 0)
        rows.append({"cells": f"{side}²", "on": "threads, before"} | own)
    print_table(rows)


if __name__ == "__main__":
    child(*map(int, sys.argv[2:])) if "--child" in sys.argv else main()
