"""Gu and Wahba's (1990) analysis of acidity in the Blue Ridge lakes: Table 5.2 and its figures.

    python examples/blue_ridge.py LAKES.csv [FOLDER]

The table needs the columns ph, cal, x and y, as in the data set LakeAcidity of R's gss.
"""

import sys
from pathlib import Path

import numpy as np

import scalespline as ss

FORMULA = "ph ~ tps(log(cal)) * tps(x, y)"
# Plain GCV has several local minima here. This start leads to the one in the paper.
START = [np.inf, 7e-7, 7e-2, 1e-7, np.inf]

if len(sys.argv) < 2:
    sys.exit(__doc__)
lakes, folder = sys.argv[1], Path(sys.argv[2] if len(sys.argv) > 2 else ".")
folder.mkdir(parents=True, exist_ok=True)
print(ss.precheck(FORMULA, lakes).cosines.round(2).to_string(header=False), end="\n\n")

paper = ss.fit(FORMULA, lakes, alpha=1, start=START)
diagnostics = paper.diagnostics(lakes)
print(paper.summary(), end="\n\n")
print(
    diagnostics.table.T.round(3).to_string(),
    f"\nR² = {diagnostics.r_squared:.3f}; the paper prints κ².\n",
)
paper.plot().savefig(folder / "blue_ridge_terms.png")
paper.plot(lakes, kind="residuals").savefig(folder / "blue_ridge_residuals.png")

default = ss.fit(FORMULA, lakes)
print(f"With the default α = 1.4 the edf is {default.edf:.1f}, against {paper.edf:.1f}.")
print(default.drop_terms().round(3))
default.plot(kind="search").savefig(folder / "blue_ridge_search.png")
