"""How often 95% intervals for zone totals and for slopes cover the truth.

python benchmarks/functional_coverage.py [SURVEYS]

A truth is either a new random field for each survey, or one fixed smooth surface.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from harness import print_table

import scalespline as ss

ROWS, WAVES, RANGE = 600, 2000, 0.15
CENTRES = (np.arange(24) + 0.5) / 24
CELLS = ss.grid(y=CENTRES, x=CENTRES).to_dataframe().reset_index()
CELLS["zone"] = (4 * CELLS.x).astype(int) + 4 * (4 * CELLS.y).astype(int)


def random_field(rng):
    """A Matérn with ν = 2.5, whose frequencies have Student's distribution with 2ν degrees."""
    waves = rng.normal(size=(2, WAVES)) / np.sqrt(rng.chisquare(5, WAVES)) / RANGE
    phases, sizes = rng.uniform(0, 2 * np.pi, WAVES), rng.normal(0, 0.7 * (2 / WAVES) ** 0.5, WAVES)
    return lambda x, y: np.cos(np.column_stack([x, y]) @ waves + phases) @ sizes


def smooth_surface(rng):
    return lambda x, y: np.sin(5 * x + y) * np.cos(4 * y)


CASES = [
    (random_field, "matern(x, y, nu=2.5, k=100)"),
    (random_field, "tps(x, y, k=100)"),
    (smooth_surface, "tps(x, y, k=100)"),
    (smooth_surface, "tps(x, y, m=3, k=100)"),
    (random_field, "field(x, y, resolution=0.1, adaptive=False)"),
]


def covered(table, truth):
    return float(((table.lower <= truth) & (truth <= table.upper)).mean())


def one_survey(make, term, family, seed):
    rng = np.random.default_rng(seed)
    surface, (x, y) = make(rng), rng.random((2, ROWS))

    def mean(x, y):
        return np.exp(1 + surface(x, y)) if family == "poisson" else surface(x, y)

    z = rng.poisson(mean(x, y)) if family == "poisson" else rng.normal(mean(x, y), 0.3)
    model = ss.fit(f"z ~ {term}", {"x": x, "y": y, "z": z}, family=family)
    totals = pd.Series(mean(CELLS.x, CELLS.y)).groupby(CELLS.zone).sum()
    some = CELLS[seed % 7 :: 7]
    slopes = (mean(some.x + 1e-5, some.y) - mean(some.x - 1e-5, some.y)) / 2e-5
    return (
        covered(model.integrate(CELLS, by="zone"), totals),
        covered(model.predict(some, derivative="x", interval="confidence"), slopes),
    )


def main(surveys=20):
    warnings.simplefilter("ignore", ss.ScalesplineWarning)
    rows = []
    for make, term in CASES:
        row = {"truth": make.__name__.replace("_", " "), "model": f"`{term}`"}
        for family in ("gaussian", "poisson"):
            shares = np.mean([one_survey(make, term, family, k) for k in range(surveys)], axis=0)
            row |= {f"{family} totals": f"{shares[0]:.3f}", f"{family} slopes": f"{shares[1]:.3f}"}
        rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
