"""field(x, y) from the Baja file to a 2001 × 2001 map, beside GMT; and a map of 10⁸ cells."""

import subprocess
import sys
import tempfile

import numpy as np
import xarray as xr
from field_accuracy import FORMULA, split
from harness import in_child, print_table, report, survey, timed
from real_surveys import SURVEYS

import scalespline as ss

GMT = "gmt blockmedian survey.xyz {0} | gmt surface {0} -T0.25 -Gmap.nc".format(
    "-R245/255/20/30 -I0.005"
)


def grid(side):
    return ss.grid(x=np.linspace(245, 255, side), y=np.linspace(30, 20, side))


def child(folder):
    model = ss.fit(FORMULA, f"{folder}/survey.xyz")
    model.to_zarr(grid(2001), f"{folder}/map.zarr")
    report()


def mean_error(values, test):
    found = values.interp(x=xr.DataArray(test.x.values), y=xr.DataArray(test.y.values))
    return float(np.nanmean(np.abs(found.values - test.z.values)))


def main():
    train, test = split(SURVEYS["Baja"])
    with tempfile.TemporaryDirectory() as folder:
        train[[*"xyz"]].to_csv(f"{folder}/survey.xyz", sep=" ", header=False, index=False)
        small = ss.fit(FORMULA, survey(3000))  # fills the cache of compiled loops
        small.to_zarr(ss.grid(x=(0, 1, 0.01), y=(1, 0, -0.01)), f"{folder}/warm.zarr")
        ours, figures = timed(in_child, __file__, folder)
        theirs = timed(subprocess.run, GMT, shell=True, cwd=folder, check=True)[0]
        made = xr.open_zarr(f"{folder}/map.zarr").estimate.load()
        peer = xr.load_dataarray(f"{folder}/map.nc")
        peer = peer.rename(dict(zip(peer.dims, "yx", strict=True)))
        print_table(
            [
                {"program": "scalespline", "seconds": ours, "MAE": mean_error(made, test)}
                | figures,
                {"program": "GMT", "seconds": theirs, "MAE": mean_error(peer, test)},
            ]
        )
        model = ss.fit(FORMULA, f"{folder}/survey.xyz")
        seconds = timed(model.to_zarr, grid(10_000), f"{folder}/big.zarr")[0]
        ready = xr.open_zarr(f"{folder}/big.zarr")[["estimate", "se"]].persist()
        plain = timed(ready.to_zarr, f"{folder}/plain.zarr", zarr_format=2)[0]
        print_table([{"seconds": seconds, "ready-made seconds": plain, "ratio": seconds / plain}])


if __name__ == "__main__":
    child(sys.argv[2]) if "--child" in sys.argv else main()
