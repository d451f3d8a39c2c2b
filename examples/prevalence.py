"""From a prevalence survey to maps of the prevalence, and of the chance that it is above 20%.

    python examples/prevalence.py [-o FOLDER] [SURVEY.csv]

The table needs the columns longitude, latitude, npos and ntot, as in the Loa loa survey of R's
spaMM. Without one, a survey is simulated.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import scalespline as ss

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("survey", nargs="?")
parser.add_argument("-o", "--output", type=Path, default="prevalence")
options = parser.parse_args()

if options.survey:
    villages = pd.read_csv(options.survey)
else:
    sites = ss.simulate(150, family="binomial", trials=80, mean=-2, range=0.4, extent=4).compute()
    villages = sites.assign(
        longitude=10 + sites.x, latitude=3 + sites.y, npos=sites.z, ntot=sites.trials
    )

formula = "npos ~ matern(longitude, latitude, nu=0.5)"
model = ss.fit(
    formula, villages, family="binomial", trials="ntot", crs="EPSG:4326", method="nested"
)
print(model.summary())

store = options.output / "prevalence.zarr"
model.to_zarr(ss.grid(model, resolution=0.04), store, exceed=0.2, max_distance=60_000)

maps = ss.open_map(store)
figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.2), layout="constrained")
maps.estimate.plot(ax=left, cmap="YlOrRd", vmin=0, cbar_kwargs={"label": "", "shrink": 0.7})
maps.exceedance.plot(
    ax=right, cmap="RdYlBu_r", vmin=0, vmax=1, cbar_kwargs={"label": "", "shrink": 0.7}
)
for axes, title in ((left, "Prevalence"), (right, "P(prevalence > 20%)")):
    axes.plot(villages.longitude, villages.latitude, "k.", markersize=2)
    axes.set(title=title, aspect=1, xlabel="longitude", ylabel="latitude")
figure.savefig(options.output / "prevalence.png")
