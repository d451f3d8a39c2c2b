"""Which term maps a small real survey best: five random folds, with every fit made afresh."""

import time
import warnings

import numpy as np
import pandas as pd
from harness import SHARED_DATA, print_table, rmse

import scalespline as ss

SURVEYS = {
    "scallops": ("scallop.csv", "log(catch + 1)", "longitude", "latitude"),
    "lakes' pH": ("blue_ridge_lakes.csv", "ph", "x", "y"),
    "Meuse zinc": ("meuse.csv", "log(zinc)", "x", "y"),
    "Jura cadmium": ("jura.csv", "log(Cd)", "x", "y"),
    "Jura nickel": ("jura.csv", "Ni", "x", "y"),
    "Rongelap": ("rongelap.csv", "log(counts / seconds)", "x", "y"),
    "Loa loa": ("loaloa.csv", "log((npos + 0.5) / (ntot - npos + 0.5))", "longitude", "latitude"),
    "mackerel": ("mackerel.csv", "log(eggs + 1)", "lon", "lat"),
}
TERMS = ("field(x, y)", "matern(x, y)", "matern(x, y, nu=0.5)", "tps(x, y)")


def held_out(rows, term):
    fold = np.random.default_rng(0).permutation(len(rows)) % 5
    return pd.concat(
        ss.fit(f"z ~ {term}", rows[fold != k]).predict(rows[fold == k], interval="prediction")
        for k in range(5)
    ).sort_index()


def main():
    warnings.simplefilter("ignore", ss.ScalesplineWarning)
    for name, (file, response, x, y) in SURVEYS.items():
        data, table = pd.read_csv(SHARED_DATA / file), []
        rows = pd.DataFrame({"x": data[x], "y": data[y], "z": data.eval(response)})
        for term in TERMS:
            start, new = time.process_time(), held_out(rows, term)
            figures = {
                "RMSE": rmse(new.estimate, rows.z),
                "95% coverage": rows.z.between(new.lower, new.upper).mean(),
                "CPU seconds a fit": (time.process_time() - start) / 5,
            }
            table.append({"survey": name, "rows": len(rows), "term": term} | figures)
        print_table(table)


if __name__ == "__main__":
    main()
