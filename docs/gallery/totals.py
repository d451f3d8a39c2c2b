"""A stock's total in each year, with its interval, from trawls that often catch nothing."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import scalespline as ss

LEVELS = pd.Series([1.0, 1.4, 1.1, 0.6, 0.5, 0.8], index=range(2019, 2025))


def density(x, y, year):
    """Tonnes per square kilometre, on two banks."""
    banks = 3 * np.exp(-((x - 30) ** 2 + (y - 35) ** 2) / 700)
    banks += 2.5 * np.exp(-((x - 75) ** 2 + (y - 65) ** 2) / 500)
    return LEVELS[year].values * np.exp(banks - 1.5)


rng = np.random.default_rng(0)
trawls = pd.DataFrame(rng.uniform(0, 100, (900, 2)), columns=["x", "y"])
trawls["year"] = np.repeat(LEVELS.index, 150)
mean = density(trawls.x, trawls.y, trawls.year)
trawls["catch"] = rng.gamma(rng.poisson(1.5 * np.sqrt(mean)), np.sqrt(mean) / 1.5)

model = ss.fit("catch ~ factor(year) + matern(x, y, k=100)", trawls, family="tweedie")
grid = ss.grid(x=(1, 99, 2), y=(1, 99, 2), year=list(LEVELS.index))
totals = model.integrate(grid, by="year")

cells = grid.coords.to_index().to_frame(index=False)
truth = (4 * density(cells.x, cells.y, cells.year)).groupby(cells.year).sum()
last, surface = trawls[trawls.year == 2024], model.predict(grid).estimate.sel(year=2024)

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
figure.colorbar(left.pcolormesh(grid.x, grid.y, surface, cmap="YlGnBu"), label="t/km²")
left.scatter(last.x, last.y, 12 * last.catch, facecolors="none", edgecolors="darkorange")
left.plot("x", "y", "k+", data=last[last.catch == 0], markersize=4)
left.set(title="Density in 2024, with catches (○) and empty nets (+)", aspect=1, xlabel="km")
reach = [totals.estimate - totals.lower, totals.upper - totals.estimate]
right.errorbar(totals.index, totals.estimate, reach, fmt="o", capsize=3, label="with 95% interval")
right.plot(truth, "rx", label="true total")
right.set(title="Estimated total", ylabel="tonnes", ylim=(0, None))
right.legend(frameon=False)
figure.savefig("totals.png", dpi=85)
