"""Two surveys of real terrain with over a million rows, from a text file to a map, beside GMT.

They are made by ../shared/data/big_surveys.py. Errors are those of the written maps, which cubic
splines interpolate to the held-out places.
"""

import argparse
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import xarray as xr
from harness import SHARED_DATA, in_child, print_table, report, rmse, timed
from scipy import ndimage

import scalespline as ss
from scalespline._cli import main as command

SURVEYS = {
    "colorado": (["--resolution", "80"], "-R0/177600/0/110400 -I80", "-T0.25"),
    "world": (["--resolution", repr(5 / 60)], "-R0/360/-90/90 -I5m -fg", "-T0.35"),
}


def sampled(layer, test):
    (y, x), places = layer.dims, []
    for name, column in ((y, test.columns[1]), (x, test.columns[0])):
        axis, values = layer[name].values, test[column].to_numpy()
        if column == "lon":
            values = (values - axis.min()) % 360 + axis.min()
        places.append((values - axis[0]) / (axis[1] - axis[0]))
    return ndimage.map_coordinates(np.nan_to_num(layer.values), places, float, mode="nearest")


def scores(test, estimate, se=None):
    found, truth = sampled(estimate, test), test.get("truth", test.z).to_numpy()
    among = ~test.gap.to_numpy() if "gap" in test else np.ones(len(test), bool)
    figures = {"RMSE": rmse(found[among], truth[among])}
    figures["MAE"] = float(np.abs(found - truth)[among].mean())
    if "gap" in test:
        figures["RMSE in gaps"] = rmse(found[~among], truth[~among])
    for part in ("mountains", "valley") if se is not None and "gap" in test else ():
        covered = np.abs(found - truth) < 1.96 * sampled(se, test)
        figures[f"coverage, {part}"] = float(covered[test[part]].mean())
    return figures


def compared(name, folder, folds):
    sys.path.insert(0, str(SHARED_DATA))
    import big_surveys

    (train, test), (flags, region, tension) = getattr(big_surveys, name)(), SURVEYS[name]
    train.to_csv(survey := folder / f"{name}.csv", index=False, float_format="%.9g")
    arguments = ["map", survey, "-o", output := folder / f"{name}.tif", "--overwrite", *flags]
    arguments += ["--max-distance", "inf"]  # The gaps are scored too.
    for program, more in [("scalespline", ["--folds", "0"]), *[("with its folds", [])] * folds]:
        seconds, costs = timed(in_child, __file__, *arguments, *more)
        made = ss.open_map(output).load()
        figures = scores(test, made.estimate, made.se)
        yield {"survey": name, "program": program, "seconds": seconds, **figures, **costs}
    gmt = f"gmt blockmean {survey} -hi1 {region} | gmt surface {region} {tension} -Ggmt.nc -Ve"
    seconds = timed(subprocess.run, gmt, shell=True, cwd=folder, check=True)[0]
    figures = scores(test, xr.load_dataarray(folder / "gmt.nc"))
    yield {"survey": name, "program": "GMT", "seconds": seconds, **figures}


def child(arguments):
    with redirect_stdout(sys.stderr):
        if status := command(arguments):
            sys.exit(status)
    report()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SURVEYS, default=list(SURVEYS))
    parser.add_argument("--keep", type=Path, help="a folder for the surveys, maps and pictures")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        print_table([row for k in options.only for row in compared(k, folder, k == "colorado")])


if __name__ == "__main__":
    child(sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
