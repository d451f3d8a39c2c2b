"""A lake whose two arms are parted by a narrow spit, mapped with and without its shore."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import scalespline as ss

water = shapely.MultiPoint([(2, 2), (4, 2.1), (6, 2)]).buffer(1.8).buffer(1).buffer(-1)
spit = shapely.LineString([(-1, 1.8), (2.5, 2.1), (5.6, 2)]).buffer(0.08)
lake = water - spit


def nitrate(x, y):
    """A river enters the northern arm, and its water is diluted on the way round the spit."""
    return 4 + np.sign(y - np.interp(x, [-1, 2.5, 5.6], [1.8, 2.1, 2])) * np.maximum(5.6 - x, 0) / 2


rng = np.random.default_rng(0)
x, y = rng.uniform(0, 8, 400), rng.uniform(0, 4, 400)
samples = pd.DataFrame({"x": x, "y": y, "z": nitrate(x, y) + rng.normal(0, 0.3, 400)})
samples = samples[shapely.intersects_xy(lake, x, y)]

grid = ss.grid(x=(0, 8, 0.025), y=(0, 4, 0.025))
inside = ss.fit('z ~ field(x, y, within="lake")', samples, objects={"lake": lake}).predict(grid)
across = ss.fit("z ~ field(x, y)", samples).predict(grid).where(inside.estimate.notnull())

figure, panels = plt.subplots(1, 3, figsize=(12, 2.5), layout="constrained")
colours = {"cmap": "viridis", "vmin": 1, "vmax": 7}
dots = panels[0].scatter(samples.x, samples.y, c=samples.z, s=14, **colours)
panels[0].set_title(f"{len(samples)} samples")
for axes, title, surface in [(panels[1], "Without", across), (panels[2], "With", inside)]:
    error = np.sqrt(((surface.estimate - nitrate(*np.meshgrid(grid.x, grid.y))) ** 2).mean())
    axes.pcolormesh(grid.x, grid.y, surface.estimate, **colours)
    axes.set_title(f"{title} the shore: RMSE {float(error):.2f}")
for axes in panels:
    axes.plot(*lake.exterior.xy, "k", linewidth=0.8)
    axes.set(aspect=1, xlim=(0, 8), ylim=(0, 4))
    axes.set_axis_off()
figure.colorbar(dots, ax=panels, label="nitrate, mg/l", shrink=0.8)
figure.savefig("lake.png", dpi=85)
