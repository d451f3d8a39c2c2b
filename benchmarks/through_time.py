"""Fields through time: daily temperatures, a seeded simulation, and a single series."""

import argparse
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from harness import SHARED_DATA, in_child, print_table, report, rmse, timed
from scipy.spatial.distance import cdist

import scalespline as ss

CHANGING = "tmax ~ ar1(date) + matern(lon, lat) + matern(lon, lat):ar1(date) + re(station)"
MODELS = {
    "ar1": CHANGING,
    "ground": CHANGING,
    "factor": "tmax ~ factor(date) * tps(lon, lat)",
    "loop": "tmax ~ tps(lon, lat)",
}
TRUTH = {"correlation": 0.7, "range": 0.15, "variance": 2.0, "lasting": 1.0, "noise": 0.25}


def split(name, **options):
    data = pd.read_csv(SHARED_DATA / name, **options)
    return data[data.test == 0], data[data.test == 1]


def scores(predicted, observed):
    covered = (predicted.lower <= observed) & (observed <= predicted.upper)
    return {"RMSE": rmse(predicted.estimate, observed), "95% coverage": float(covered.mean())}


def one_temperature_model(name):
    warnings.simplefilter("ignore")
    (train, test), formula = split("noaa_tmax.csv.xz", parse_dates=["date"]), MODELS[name]
    start, cube = time.process_time(), {}
    if name == "loop":
        seconds, models = timed(lambda: {k: ss.fit(formula, v) for k, v in train.groupby("date")})
        cpu = time.process_time() - start
        parts = [models[k].predict(v, interval="prediction") for k, v in test.groupby("date")]
        predicted = pd.concat(parts).loc[test.index]
    else:
        seconds, model = timed(ss.fit, formula, train, crs=4326 if name == "ground" else None)
        cpu, predicted = time.process_time() - start, model.predict(test, interval="prediction")
    if name == "ar1":
        days = ("1990-01-01", "1993-12-31", "1D")
        grid = ss.grid(lon=(-100, -80, 0.25), lat=(46, 32, -0.25), date=days)
        with tempfile.TemporaryDirectory() as folder:
            cube["cube seconds"] = timed(model.to_zarr, grid, f"{folder}/cube.zarr")[0]
            written = xr.open_zarr(f"{folder}/cube.zarr").se
            cube["cube"] = " × ".join(map(str, written.shape))
            assert np.isfinite(written).all()
    report(seconds=seconds, **{"CPU seconds": cpu}, **scores(predicted, test.tmax), **cube)


def temperatures():
    rows = {
        name: {"model": f"`{text}`"} | in_child(__file__, name) for name, text in MODELS.items()
    }
    rows["ground"]["model"] = "the same, with `crs=4326`"
    rows["loop"]["model"] += ", for each day"
    return [
        row | {"ratio to loop": row["seconds"] / rows["loop"]["seconds"]} for row in rows.values()
    ]


def stations():
    """Each sixth of the training stations is predicted from the others."""
    train, parts = split("noaa_tmax.csv.xz", parse_dates=["date"])[0], []
    folds = pd.factorize(train.station, sort=True)[0] % 6
    for fold in range(6):
        with warnings.catch_warnings(action="ignore"):
            model = ss.fit(CHANGING, train[folds != fold])
        parts.append(model.predict(train[folds == fold], interval="prediction"))
    predicted = pd.concat(parts).loc[train.index]
    covered = train.tmax.between(predicted.lower, predicted.upper).groupby(train.station).mean()
    spread = {"worst station": covered.min(), "sd of 23 stations' mean": covered.std() / 23**0.5}
    return [scores(predicted, train.tmax) | spread]


def simulated(steps, stations=60):
    """A tenth of the readings are missing, so that no two steps are alike."""
    rng, rho = np.random.default_rng(0), TRUTH["correlation"]
    sites = rng.random((stations, 2))
    u = cdist(sites, sites) / TRUTH["range"]
    root = np.linalg.cholesky((1 + u) * np.exp(-u)).T
    lasting = np.sqrt(TRUTH["lasting"]) * rng.normal(size=stations) @ root
    field = np.sqrt(TRUTH["variance"]) * rng.normal(size=(steps, stations)) @ root
    for t in range(1, steps):
        field[t] = rho * field[t - 1] + np.sqrt(1 - rho**2) * field[t]
    t, site = np.indices(field.shape).reshape(2, -1)
    z = (lasting + field).ravel() + rng.normal(0, np.sqrt(TRUTH["noise"]), len(t))
    data = pd.DataFrame({"t": t, "x": sites[site, 0], "y": sites[site, 1], "z": z})
    return data.sample(frac=0.9, random_state=0)


def simulation():
    formula, rows, before = (
        "z ~ matern(x, y) + matern(x, y):ar1(t)",
        [{"steps": "truth"} | TRUTH],
        0,
    )
    ss.fit(formula, simulated(12))  # compiles the loops
    for steps in (20, 200, 2000):
        seconds, model = timed(ss.fit, formula, simulated(steps))
        table = model.covariance_parameters
        found = table.loc["matern(x, y):ar1(t)", ["correlation", "range", "variance"]].to_dict()
        found |= {"lasting": table.variance["matern(x, y)"], "noise": model.sigma**2}
        growth = {"times the row above": seconds / before} if before else {}
        rows.append({"steps": steps, **found, "seconds": (before := seconds), **growth})
    return rows


def cairo():
    (train, test), rows = split("cairo.csv"), []
    for added in ("", " + ar1(time)"):
        with warnings.catch_warnings(action="ignore"):
            model = ss.fit(f"temp ~ cyclic(day, period=366) + tps(time){added}", train)
        row = {"model": f"`{model.formula}`"}
        row |= scores(model.predict(test, interval="prediction"), test.temp)
        row["edf of the trend"] = model.summary().to_dict()["subspaces"]["tps(time)"]["edf"]
        rows.append(row | {"warnings": ", ".join(each.code for each in model.warnings) or "none"})
    return rows


def main():
    parts = {each.__name__: each for each in (temperatures, stations, simulation, cairo)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=parts, default=list(parts))
    for case in parser.parse_args().cases:
        print_table(parts[case]())


if __name__ == "__main__":
    one_temperature_model(sys.argv[-1]) if "--child" in sys.argv else main()
