"""The Pacific cod's yearly totals, beside the posterior means that sdmTMB's tests give.

Those are the Tweedie's. The delta-gamma is compared with our own Tweedie fit.
"""

import numpy as np
import pandas as pd
from harness import SHARED_DATA, print_table, timed

import scalespline as ss

FORMULA = "density ~ factor(year) + matern(X, Y, nu=1) + matern(X, Y, nu=1):re(year)"
SDMTMB = [259_276, 385_597, 428_192, 116_533, 189_156, 333_698, 336_523, 400_682, 191_431]


def compare(model, trawls, name="sdmTMB", reference=SDMTMB):
    cells = pd.read_csv(SHARED_DATA / "pacific_cod_grid.csv.xz")
    cells = cells.merge(trawls[["year"]].drop_duplicates(), how="cross")
    seconds, totals = timed(model.integrate, cells, by="year")
    table = (
        totals.round().astype(int).assign(**{name: reference}, ratio=totals.estimate / reference)
    )
    print_table(table.rename(str).reset_index().to_dict("records"))
    print(f"rms gap {np.sqrt(((table.ratio - 1) ** 2).mean()):.1%}; totals took {seconds:.1f} s")
    return table.estimate


if __name__ == "__main__":
    trawls = pd.read_csv(SHARED_DATA / "pacific_cod.csv")
    tweedie = compare(ss.fit(FORMULA, trawls, family="tweedie"), trawls)
    compare(ss.fit(FORMULA, trawls, family="delta_gamma"), trawls, "Tweedie", tweedie)
