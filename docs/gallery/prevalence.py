"""From tests in 300 villages to maps of prevalence, and of the chance that it is above 20%."""

import matplotlib.pyplot as plt

import scalespline as ss

villages = ss.simulate(300, family="binomial", trials=40, mean=-1.7, range=15, extent=100).compute()

model = ss.fit("z ~ matern(x, y, k=150)", villages, family="binomial", trials="trials")
maps = model.predict(ss.grid(x=(0, 100, 1), y=(0, 100, 1)), exceed=0.2).compute()

figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", sharey=True)
shares = {"cmap": "YlOrRd", "vmin": 0, "vmax": 0.8}
observed = villages.z / villages.trials
panels[0].scatter(villages.x, villages.y, c=observed, edgecolors="grey", linewidths=0.4, **shares)
figure.colorbar(panels[1].pcolormesh(maps.x, maps.y, maps.estimate, **shares))
figure.colorbar(panels[2].pcolormesh(maps.x, maps.y, maps.exceedance, cmap="RdYlBu_r"))
titles = ["Share of 40 tests that were positive", "Estimated prevalence", "P(prevalence > 20%)"]
for axes, title in zip(panels, titles, strict=True):
    axes.set(title=title, aspect=1, xlim=(0, 100), ylim=(0, 100), xlabel="km")
figure.savefig("prevalence.png", dpi=85)
