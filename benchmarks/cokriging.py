"""Several responses: the Jura soils, a scarce response beside a dense one, and the cost.

Name some of `jura`, `scarce` and `growth` to run only those.
"""

import functools
import sys
import time
import warnings

import numpy as np
import pandas as pd
from harness import SHARED_DATA, in_child, print_table, report, rmse

import scalespline as ss

SCARCE, DENSE, TESTED = 200, 100_000, 5000
SEEDS = {"field(x, y)": 1, "field(x, y, resolution=0.02)": 4}


def fields(points, count, rng):
    """Independent Matérn fields of variance 1, range 0.05 and ν = 1.5, each of 1,000 waves."""
    columns = []
    for _ in range(count):
        waves = rng.standard_normal((2, 1000)) / (0.05 * np.sqrt(rng.chisquare(3, 1000)))
        phases = rng.uniform(0, 2 * np.pi, 1000)
        parts = np.array_split(points, len(points) // 100 + 1)
        angles = ((each @ waves + phases).astype(np.float32) for each in parts)
        columns.append(np.concatenate([np.cos(k).sum(axis=1, dtype=float) for k in angles]))
    return np.column_stack(columns) * np.sqrt(2 / 1000)


@functools.cache
def draws(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((SCARCE + DENSE + TESTED, 2))
    return points, *fields(points, 2, rng).T, *rng.normal(0, 0.3, (2, len(points)))


def two_responses(correlation, seed):
    """Rows of `a` and of `b` at different positions, and other rows with the truth of `a`."""
    points, b, own, a_noise, b_noise = draws(seed)
    rows = pd.DataFrame(points, columns=["x", "y"])
    rows["truth"] = correlation * b + np.sqrt(1 - correlation**2) * own
    rows["a"] = (rows.truth + a_noise)[:SCARCE]
    rows["b"] = np.where(rows["a"].isna(), b + b_noise, np.nan)
    return rows[:-TESTED], rows[-TESTED:]


def cpu_timed(formula, rows):
    start = time.process_time()
    model = ss.fit(formula, rows)
    return time.process_time() - start, model


def scarce_figures(term, correlation, seed):
    rows, test = two_responses(correlation, seed)
    seconds, joint = cpu_timed(f"a, b ~ {term}", rows)
    found = joint.response("a").predict(test, interval="confidence")
    alone = ss.fit("a ~ field(x, y)", rows[:SCARCE]).predict(test)
    return {
        "estimated": joint.correlations["field(x, y)"].loc["a", "b"],
        "error ratio": rmse(found.estimate, test.truth) / rmse(alone.estimate, test.truth),
        "coverage": test.truth.between(found.lower, found.upper).mean(),
        "CPU s": seconds,
    }


def dense_seconds(term):
    return cpu_timed(f"b ~ {term}", two_responses(0, 0)[0][SCARCE:])[0]


def scarce_child(term, correlation):
    ss.fit(f"a, b ~ {term}", two_responses(0, 0)[0][:400])  # loads the compiled loops
    runs = [scarce_figures(term, float(correlation), seed) for seed in range(SEEDS[term])]
    report(**pd.DataFrame(runs).mean())


def dense_child(term):
    ss.fit(f"b ~ {term}", two_responses(0, 0)[0][:400])
    report(**{"CPU s": dense_seconds(term)})


def scarce():
    for term in SEEDS:
        table = [{"correlation": k} | in_child(__file__, "scarce", term, k) for k in (0.9, 0.0)]
        table.append({"correlation": "b alone"} | in_child(__file__, "dense", term))
        print_table([{"term": term} | each for each in table])


def growth():
    """2,000 rows. Every pair of responses has a correlation of 0.5, and a tenth are blank."""
    rng, names, table = np.random.default_rng(0), [f"z{r}" for r in range(8)], []
    points = rng.random((2000, 2))
    shared, own = np.split(fields(points, len(names) + 1, rng), [1], axis=1)
    values = (shared + own) / np.sqrt(2) + rng.normal(0, 0.3, own.shape)
    rows = pd.DataFrame(values, columns=names).mask(rng.random(own.shape) < 0.1)
    rows[["x", "y"]] = points
    ss.fit("z0, z1 ~ tps(x, y, k=20)", rows)  # loads the compiled loops
    for count in (1, 2, 4, 8):
        seconds, model = cpu_timed(f"{', '.join(names[:count])} ~ tps(x, y, k=150)", rows)
        table.append({"responses": count, "CPU s": seconds, "converged": model.converged})
    print_table(table)


def jura(terms=("tps(x, y)", "matern(x, y, nu=0.5)", "field(x, y)")):
    """One metal is blank at the test sites. Logarithms are scored after exp()."""
    soils, table = pd.read_csv(SHARED_DATA / "jura.csv"), []
    test = soils["test"] == 1
    for metal, *others in (("Cd", "Ni", "Zn"), ("Cu", "Pb", "Ni", "Zn"), ("Co", "Ni", "Zn")):
        rows = soils.assign(**{metal: soils[metal].mask(test)})
        for term in terms:
            alone = ss.fit(f"{metal} ~ {term}", rows).predict(rows).estimate
            filled = ss.fit(f"{', '.join([metal, *others])} ~ {term}", rows).impute(rows)[metal]
            logs = [f"log({each})" for each in (metal, *others)]
            logged = np.exp(ss.fit(f"{', '.join(logs)} ~ {term}", rows).impute(rows)[logs[0]])
            found = {"alone": alone, "jointly": filled, "logarithms": logged}
            errors = {k: float((v - soils[metal])[test].abs().mean()) for k, v in found.items()}
            table.append({"metal": metal, "with": ", ".join(others), "term": term} | errors)
    print_table(table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ss.ScalesplineWarning)
    if "--child" in sys.argv:
        {"scarce": scarce_child, "dense": dense_child}[sys.argv[2]](*sys.argv[3:])
    else:
        for part in (jura, scarce, growth):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part()
