"""A costly assay at 60 sites, mapped alone and with a cheap sensor's readings at 3,000 others."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import scalespline as ss

rng = np.random.default_rng(0)
waves = rng.standard_normal((2, 2, 500)) / (0.7 * np.sqrt(rng.chisquare(4, (2, 1, 500))))
phases = rng.uniform(0, 2 * np.pi, (2, 1, 500))


def truth(x, y):
    """The metal and what the sensor measures: two random fields with a correlation of 0.9."""
    shared, own = np.cos(np.c_[x, y] @ waves + phases).sum(axis=2) / np.sqrt(250)
    return 20 + 4 * (0.9 * shared + 0.44 * own), 300 + 50 * shared


assays = pd.DataFrame(rng.uniform(0, 10, (60, 2)), columns=["x", "y"])
assays["metal"] = truth(assays.x, assays.y)[0] + rng.normal(0, 0.5, len(assays))
readings = pd.DataFrame(rng.uniform(0, 10, (3000, 2)), columns=["x", "y"])
readings["sensor"] = truth(readings.x, readings.y)[1] + rng.normal(0, 15, len(readings))

joint = ss.fit("metal, sensor ~ field(x, y)", pd.concat([assays, readings]))
alone = ss.fit("metal ~ field(x, y)", assays)

grid = ss.grid(x=(0, 10, 0.08), y=(0, 10, 0.08))
x, y = np.meshgrid(grid.x, grid.y)
true = truth(x.ravel(), y.ravel())[0].reshape(x.shape)
maps = {"The true metal": true}
for title, model in (("From the assays", alone), ("With the sensor", joint.response("metal"))):
    estimate = model.predict(grid).estimate.values
    maps[f"{title}: RMSE {np.sqrt(np.mean((estimate - true) ** 2)):.1f}"] = estimate

figure, panels = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
for panel, (title, values) in zip(panels, maps.items(), strict=True):
    mesh = panel.pcolormesh(x, y, values, vmin=true.min(), vmax=true.max())
    panel.set(title=title, aspect=1, xticks=[], yticks=[])
panels[1].plot(assays.x, assays.y, "w.", markersize=4)
figure.colorbar(mesh, ax=panels, label="mg/kg")
figure.savefig("cokriging.png", dpi=85)
