"""Downscaling from zone averages, and what a bound on a map costs.

python benchmarks/constraints_and_areas.py [areas] [bounds] [fields] [shapes]
"""

import re
import sys
import time
import warnings

import numpy as np
import pandas as pd
from harness import rmse

import scalespline as ss


def square(line):
    x, y = np.meshgrid(line, line)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel()})


def surface(rows):
    return np.sin(7 * rows.x) * np.cos(6 * rows.y) + 0.5 * np.sin(4 * rows.x + 9 * rows.y)


def timed(*arguments, **options):
    start = time.process_time()
    return ss.fit(*arguments, **options), time.process_time() - start


def areas():
    print("| 144 zones | map's error / flat zones' | zones' misfit / noise | 95% cover | CPU s |")
    print("|---|---|---|---|---|")
    rows = square((np.arange(72) + 0.5) / 72)
    rows["zone"] = (rows.x * 12 // 1 * 12 + rows.y * 12 // 1).astype(int)
    for term, family, options in [
        ("tps(x, y)", "gaussian", {}),
        ("tps(x, y)", "gaussian", {"criterion": "gcv"}),
        ("field(x, y)", "gaussian", {}),
        ("tps(x, y)", "poisson", {}),
        ("field(x, y)", "poisson", {}),
    ]:
        generator, how = np.random.default_rng(0), "sum" if family == "poisson" else "mean"
        truth = 20 * np.exp(surface(rows)) if family == "poisson" else surface(rows)
        exact = truth.groupby(rows["zone"]).agg(how).to_numpy()
        noise = np.sqrt(exact) if family == "poisson" else 0.02
        z = generator.poisson(exact) if family == "poisson" else generator.normal(exact, noise)
        data = rows.assign(z=z[rows["zone"]])
        model, seconds = timed(f"z ~ {term}", data, support="zone", family=family, **options)
        found = model.predict(rows, interval="confidence")
        flat = data["z"] / (36 if family == "poisson" else 1)
        misfit = (found["estimate"].groupby(rows["zone"]).agg(how) - z) / noise
        print(
            f"| `{term}`, {family}, {options.get('criterion', 'reml').upper()} "
            f"| {rmse(found['estimate'], truth) / rmse(flat, truth):.2f} | {rmse(misfit, 0):.2f} "
            f"| {truth.between(found['lower'], found['upper']).mean():.0%} | {seconds:.1f} |"
        )


def bounded(cases):
    print("| term | rows | binding | lowest, free | lowest, bounded | time / free fit's | CPU s |")
    print("|---|---|---|---|---|---|---|")
    for term, n, side, waves in cases:
        generator = np.random.default_rng(0)
        rows = pd.DataFrame(generator.random((n, 2)), columns=["x", "y"])
        rows["z"] = np.maximum(surface(waves * rows), 0) + generator.normal(0, 0.1, n)
        ss.fit(f"z ~ {term}", rows[:300], bounds=(0, None))
        free, before = timed(f"z ~ {term}", rows)
        model, after = timed(f"z ~ {term}", rows, bounds=(0, None))
        low, high = rows[["x", "y"]].min(), rows[["x", "y"]].max()
        grid = low + (high - low) * square(np.linspace(0, 1, 10 * side + 1))
        # A sum of components is the fitted function itself, never cut off at the bound.
        parts = ["Intercept", *model.anova.index]
        lowest = [each.predict(grid, terms=parts)["estimate"].min() for each in (free, model)]
        binding = re.search(r"binds\s+at\s+([\d,]+)", model.summary())[1]
        print(
            f"| `{term}` | {n:,} | {binding} | {lowest[0]:.2g} | {lowest[1]:.1g} "
            f"| {after / before:.1f} | {after:.1f} |"
        )


def bounds():
    knots = [(100, 2000), (500, 5000), (500, 200_000)]
    bounded((f"tps(x, y, k={k})", n, round(k**0.5), 1) for k, n in knots)


def fields():
    bounded([("field(x, y)", 5000, 71, 1), ("field(x, y)", 15_000, 123, 6)])


def shapes():
    print("| truth | 95% cover, free | 95% cover, increasing | width / free fit's |")
    print("|---|---|---|---|")
    x, line = np.linspace(0, 1, 150), np.linspace(0.02, 0.98, 25)
    truths = {
        "rises everywhere": lambda at: at + 0.12 * np.sin(7 * at),
        "flat but for a ramp": lambda at: np.clip(4 * at - 1.5, 0, 1),
    }
    for name, truth in truths.items():
        found, true = np.zeros((2, 2)), truth(line)
        for seed in range(25):
            rows = {"x": x, "z": np.random.default_rng(seed).normal(truth(x), 0.15)}
            for i, option in enumerate(["", ', shape="increasing"']):
                model = ss.fit(f"z ~ cubic(x, k=12{option})", rows)
                ends = model.predict({"x": line}, interval="confidence")
                covered = (ends["lower"] <= true) & (true <= ends["upper"])
                found[i] += covered.mean() / 25, (ends["upper"] - ends["lower"]).mean()
        print(
            f"| {name} | {found[0, 0]:.0%} | {found[1, 0]:.0%} | {found[1, 1] / found[0, 1]:.2f} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ss.ScalesplineWarning)
    tables = {each.__name__: each for each in (areas, bounds, fields, shapes)}
    for name in sys.argv[1:] or tables:
        tables[name]()
        print()
