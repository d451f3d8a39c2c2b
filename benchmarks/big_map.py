"""A 10,000 × 10,000 map with standard errors, beside writing the same values ready-made."""

import sys
import tempfile

import numpy as np
import xarray as xr
from harness import in_child, print_table, report, survey, timed

import scalespline as ss

SIDE = 10_000


def grid(side):
    return ss.grid(x=np.linspace(0, 1, side), y=np.linspace(1, 0, side))


def child(folder):
    model = ss.load(f"{folder}/model.zarr")
    model.to_zarr(grid(600), f"{folder}/warm.zarr")  # loads the compiled loops
    report(seconds=timed(model.to_zarr, grid(SIDE), f"{folder}/map.zarr")[0])


def main():
    with tempfile.TemporaryDirectory() as folder:
        model = ss.fit("z ~ tps(x, y, k=1000)", survey(1_000_000))
        model.save(f"{folder}/model.zarr")
        row = in_child(__file__, folder)
        written = xr.open_zarr(f"{folder}/map.zarr")[["estimate", "se"]]
        ready = written.persist()  # in memory, with the map's own chunks and codec
        plain = timed(ready.to_zarr, f"{folder}/plain.zarr", zarr_format=2)[0]
        some = (
            ready.isel(x=slice(None, None, 211), y=slice(None, None, 211))
            .to_dataframe()
            .reset_index()
        )
        gap = np.abs(model.predict(some).estimate - some.estimate) / some.se
    print_table(
        [
            row
            | {
                "ready-made seconds": plain,
                "ratio": row["seconds"] / plain,
                "worst gap to predict (se)": gap.max(),
            }
        ]
    )


if __name__ == "__main__":
    child(sys.argv[2]) if "--child" in sys.argv else main()
