"""A fish stock's total for each year from a trawl survey, under two models of its zeros.

    python examples/cod_totals.py [-o FOLDER] SURVEY.csv CELLS.csv

The survey needs the columns year, X, Y and density, and the cells X and Y. The Pacific cod of R's
sdmTMB (pcod and qcs_grid, from Fisheries and Oceans Canada) have them.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import scalespline as ss

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("survey")
parser.add_argument("cells")
parser.add_argument("-o", "--output", type=Path, default="cod")
options = parser.parse_args()

trawls, cells = pd.read_csv(options.survey), pd.read_csv(options.cells)
formula = "density ~ factor(year) + matern(X, Y, nu=1) + matern(X, Y, nu=1):re(year)"
every_year = cells.merge(trawls[["year"]].drop_duplicates(), how="cross")
totals = {}
for family in ("tweedie", "delta_gamma"):
    model = ss.fit(formula, trawls, family=family)
    totals[family] = model.integrate(every_year, by="year")
    print(model.summary(), totals[family].round(), sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
last = every_year[every_year.year == trawls.year.max()]
surface = last.join(model.predict(last)).set_index(["Y", "X"]).estimate.to_xarray()
mesh = left.pcolormesh(surface.X, surface.Y, surface, norm="log", vmin=0.1)
figure.colorbar(mesh, label="density", extend="min")
left.set(
    title=f"Density in {trawls.year.max()}, by {model.family}", xlabel="X", ylabel="Y", aspect=1
)
for shift, (family, each) in zip((-0.15, 0.15), totals.items(), strict=True):
    reach = [each.estimate - each.lower, each.upper - each.estimate]
    right.errorbar(each.index + shift, each.estimate, reach, fmt="o", capsize=3, label=family)
right.legend()
right.set(title="Total over the cells, with its 95% interval", xlabel="year", ylim=(0, None))
right.yaxis.set_major_formatter("{x:,.0f}")
options.output.mkdir(parents=True, exist_ok=True)
pd.concat(totals, names=["family"]).to_csv(options.output / "totals.csv")
figure.savefig(options.output / "totals.png")
