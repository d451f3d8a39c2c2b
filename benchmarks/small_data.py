"""Default fits to small data, beside mgcv's gam. Needs R with mgcv (Debian: r-cran-mgcv)."""

import os
import subprocess
import tempfile
import time
import warnings

import numpy as np
import pandas as pd
from harness import SHARED_DATA, print_table

import scalespline as ss

REPEATS = 3
CURVES = "y ~ tps(x0) + tps(x1) + tps(x2) + tps(x3)", "y ~ s(x0) + s(x1) + s(x2) + s(x3)"
EGGS = "eggs ~ {}(lon, lat{}) + offset(log(net_area))"
COVARIATES = " + {0}(sqrt(depth)) + {0}(shelf_distance) + {0}(temp)"
CASES = [  # the data, our formula and family, and gam's formula, family and method
    (
        "retinopathy",
        ("ret ~ tps(dur) + tps(gly) + tps(bmi)", "binomial"),
        ("ret ~ s(dur) + s(gly) + s(bmi)", "binomial", "REML"),
    ),
    ("mackerel", (EGGS.format("tps", ""), "tweedie"), (EGGS.format("s", ", k=100"), "tw", "REML")),
    ("mackerel", (EGGS.format("tps", ""), "tweedie"), (EGGS.format("s", ""), "tw", "REML")),
    (
        "mackerel, with three curves",
        (EGGS.format("tps", ", k=100") + COVARIATES.format("tps"), "tweedie"),
        (EGGS.format("s", ", k=100") + COVARIATES.format("s"), "tw", "REML"),
    ),
    ("four curves", (CURVES[0], "gaussian"), (CURVES[1], "gaussian", "REML")),
    ("four curves", (CURVES[0], "gaussian"), (CURVES[1], "gaussian", "GCV.Cp")),
]


def four_curves():
    """Gu and Wahba's additive example, which is mgcv's gamSim(1)."""
    rng = np.random.default_rng(0)
    a, b, c, _ = x = rng.random((4, 400))
    peaks = 0.2 * c**11 * (10 * (1 - c)) ** 6 + 10 * (10 * c) ** 3 * (1 - c) ** 10
    y = 2 * np.sin(np.pi * a) + np.exp(2 * b) + peaks + rng.normal(0, 2, 400)
    return pd.DataFrame({"y": y} | {f"x{j}": each for j, each in enumerate(x)})


def ours(data, formula, family):
    seconds = []
    for _ in range(REPEATS):
        start = time.process_time()
        model = ss.fit(formula, data, family=family)
        seconds.append(time.process_time() - start)
    return min(seconds), model.edf, model.deviance_explained


def gam(data, formula, family, method):
    call = f'm <<- gam({formula}, family={family}, data=d, method="{method}")'
    lines = [
        'suppressMessages(library(mgcv)); d <- read.csv("d.csv")',
        f"seconds <- min(replicate({REPEATS}, sum(system.time({call})[1:2])))",
        "cat(seconds, sum(m$edf), summary(m)$dev.expl)",
    ]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/d.csv", index=False)
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.check_output(
            ["Rscript", "-e", "; ".join(lines)], cwd=folder, env=one_thread, text=True
        )
    return tuple(map(float, output.split()))


def main():
    warnings.simplefilter("ignore", ss.ScalesplineWarning)
    rows = []
    for name, own, peer in CASES:
        path = SHARED_DATA / f"{name.partition(',')[0]}.csv"
        if name != "four curves" and not path.exists():
            print(f"{path.name} is not in ../shared/data")
            continue
        data = four_curves() if name == "four curves" else pd.read_csv(path)
        (seconds, edf, explained), theirs = ours(data, *own), gam(data, *peer)
        rows.append(
            {
                "data": name,
                "gam's settings": peer[2] + (", k = 100" if "k=" in peer[0] else ""),
                "time over gam's": round(seconds / theirs[0], 2),
                "edf": round(edf, 1),
                "gam's edf": round(theirs[1], 1),
                "explained": round(explained, 3),
                "by gam": round(theirs[2], 3),
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
