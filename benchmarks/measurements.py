"""Known errors, dispersion, censoring, the lognormal and delta families: accuracy and cost.

python benchmarks/measurements.py accuracy [--rows 4000] [--seeds 4]
python benchmarks/measurements.py cost [--rows 1000000]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from harness import print_table, rmse, survey
from scipy.special import expit

import scalespline as ss

FIELD, KNOTS = "z ~ field(x, y)", "z ~ tps(x, y, k=500)"
CELLS = 2000


def fields(n, seed):
    """Two Matérn fields f and g of variance 1, at the rows and then at the cells to score."""
    rng = np.random.default_rng(seed)
    points = rng.random((n + CELLS, 2))
    rows = pd.DataFrame(points, columns=["x", "y"])
    for name in "fg":
        waves = rng.normal(size=(2, 1000)) / np.sqrt(rng.chisquare(3, 1000)) * np.sqrt(3) / 0.1
        rows[name] = np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 1000)).sum(axis=1) / 500**0.5
    return rows, rng


def known_errors(rows, rng):
    rows["sd"] = np.exp(rng.uniform(np.log(0.1), np.log(3), len(rows)))
    rows["z"] = rows.f + rng.normal(0, np.hypot(rows.sd, 0.2))
    return rows.f, {"errors": "sd"}, "equal weights", lambda data: (ss.fit(FIELD, data), None)


def dispersion(rows, rng):
    rows["angle"], rows["ship"] = rng.random(len(rows)), rng.integers(3, size=len(rows))
    rows["z"] = rows.f + rng.normal(0, 0.2 * np.exp(2 * rows.angle**2 + 0.5 * rows.ship))
    options = {"dispersion": "~ tps(angle, k=10) + factor(ship)"}
    return rows.f, options, "equal weights", lambda data: (ss.fit(FIELD, data), None)


def censoring(rows, rng):
    """The lowest two fifths of lognormal readings. The truth is the mean."""
    readings = np.exp(rows.f + rng.normal(0, 0.5, len(rows)))
    limit = np.quantile(readings, 0.4)
    rows["z"], rows["side"] = np.maximum(readings, limit), -1 * (readings < limit)

    def halved(data):
        return ss.fit(FIELD, data.assign(z=data.z * (1 + data.side / 2)), family="lognormal"), None

    options = {"family": "lognormal", "censored": "side"}
    return np.exp(rows.f + 0.125), options, "half the limit", halved


def lognormal(rows, rng):
    rows["z"] = np.exp(rows.f + rng.normal(0, 1, len(rows)))

    def of_logs(data):
        return ss.fit("log(z) ~ field(x, y)", data), np.exp

    return np.exp(rows.f + 0.5), {"family": "lognormal"}, "exp of the log fit", of_logs


def delta(rows, rng):
    chance, amount = expit(1.5 * rows.g), np.exp(rows.f)
    rows["z"] = (rng.random(len(rows)) < chance) * rng.gamma(2, amount / 2)

    def tweedie(data):
        return ss.fit(FIELD, data, family="tweedie"), None

    return chance * amount, {"family": "delta_gamma"}, "Tweedie", tweedie


def scored(case, n, seed):
    rows, rng = fields(n, seed)
    truth, options, name, workaround = case(rows, rng)
    data, cells, truth = rows[:n], rows[n:], truth[n:]
    model = ss.fit(FIELD, data, **options)
    own, (other, back) = model.predict(cells, interval="confidence"), workaround(data)
    theirs = (back or np.asarray)(other.predict(cells).estimate)
    logs = (
        [np.log(each) for each in (own.estimate, theirs, truth)]
        if back or "family" in options
        else None
    )
    return {
        "workaround": name,
        "coverage": np.mean((own.lower <= truth) & (truth <= own.upper)),
        "error ratio": rmse(own.estimate, truth) / rmse(theirs, truth),
        "ratio on logs": rmse(logs[0], logs[2]) / rmse(logs[1], logs[2]) if logs else np.nan,
        "converged": model.converged,
    }


def accuracy(n, seeds):
    table = []
    for case in (known_errors, dispersion, censoring, lognormal, delta):
        runs = pd.DataFrame([scored(case, n, seed) for seed in range(seeds)])
        means = runs.drop(columns="workaround").mean()
        worst = {"worst ratio": runs["error ratio"].max()}
        table.append({"feature": case.__name__, "workaround": runs.workaround[0], **means, **worst})
    print_table(table)


def cpu_seconds(data, **options):
    """The better of two runs."""
    times = []
    for _ in range(2):
        start = time.process_time()
        ss.fit(KNOTS, data, **options)
        times.append(time.process_time() - start)
    return min(times)


def cost(n):
    data, rng = survey(n), np.random.default_rng(1)
    sd, limit = rng.uniform(0.1, 2, n), np.quantile(data.z, 0.3)
    noisy = data.assign(sd=sd, z=data.z + rng.normal(0, sd))
    cut = data.assign(z=np.maximum(data.z, limit), side=-1 * (data.z < limit))
    hauls = data.assign(z=(data.z > 0) * rng.gamma(2, np.exp(np.sin(5 * data.x)) / 2))
    gaussian, binomial = (
        cpu_seconds(noisy),
        cpu_seconds(data.assign(z=data.z > 0), family="binomial"),
    )
    parts = binomial + cpu_seconds(hauls[hauls.z > 0], family="gamma")
    cases = [
        ("errors=", cpu_seconds(noisy, errors="sd"), "Gaussian", gaussian),
        ("errors=, sigma=", cpu_seconds(noisy, errors="sd", sigma=0.5), "Gaussian", gaussian),
        ('dispersion="~ sd"', cpu_seconds(noisy, dispersion="~ sd"), "Gaussian", gaussian),
        ("censored=", cpu_seconds(cut, censored="side"), "binomial", binomial),
        ("delta_gamma", cpu_seconds(hauls, family="delta_gamma"), "its two parts", parts),
    ]
    print_table(
        [
            {"fit": a, "CPU s": b, "beside": c, "its CPU s": d, "ratio": b / d}
            for a, b, c, d in cases
        ]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ss.ScalesplineWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "cost"])
    parser.add_argument("--rows", type=int)
    parser.add_argument("--seeds", type=int, default=4)
    given = parser.parse_args()
    if given.what == "accuracy":
        accuracy(given.rows or 4000, given.seeds)
    else:
        cost(given.rows or 1_000_000)
