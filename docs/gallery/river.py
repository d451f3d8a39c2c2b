"""Cross-sections of a winding channel, mapped by triangles and by a field."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LightSource
from scipy.interpolate import griddata

import scalespline as ss


def centre(x):
    return 110 * np.sin(x / 150), 110 / 150 * np.cos(x / 150)


def offset(x, y):
    """Across the channel, from its middle."""
    middle, slope = centre(x)
    return (y - middle) / np.hypot(slope, 1)


def bed(x, y):
    return 50 - 0.002 * x - 4 * np.maximum(1 - (offset(x, y) / 30) ** 2, 0)


along, across = (
    k.ravel() for k in np.meshgrid(range(0, 1501, 60), range(-40, 41, 2), indexing="ij")
)
middle, slope = centre(along)
across = across / np.hypot(slope, 1)
sections = pd.DataFrame({"x": along - across * slope, "y": middle + across})
noise = np.random.default_rng(0).normal(0, 0.03, len(sections))
sections["z"] = bed(sections.x, sections.y) + noise

grid = ss.grid(x=(150, 1150, 1), y=(-160, 160, 1))
x, y = np.meshgrid(grid.x, grid.y)
maps = {
    "Triangles": griddata(sections[["x", "y"]], sections.z, (x, y)),
    "A stationary field": ss.fit("z ~ field(x, y, adaptive=False)", sections)
    .predict(grid)
    .estimate,
    "A field that follows the grain": ss.fit("z ~ field(x, y)", sections).predict(grid).estimate,
}

figure, panels = plt.subplots(3, 1, figsize=(8, 8.4), layout="constrained")
for axes, (title, surface) in zip(panels, maps.items(), strict=True):
    heights = np.asarray(surface)
    error = np.sqrt(np.nanmean((heights - bed(x, y))[np.abs(offset(x, y)) < 30] ** 2))
    scale = {"vmin": 43.5, "vmax": 50.5, "vert_exag": 4, "blend_mode": "soft"}
    colours = LightSource(225, 50).shade(np.nan_to_num(heights, nan=50), plt.cm.YlGnBu_r, **scale)
    colours[np.abs(offset(x, y)) > 38] = 1
    axes.imshow(colours, origin="lower", extent=(150, 1150, -160, 160))
    axes.plot(sections.x, sections.y, "k.", markersize=0.6)
    axes.set(xlim=(150, 1150), title=f"{title}: RMSE {error:.2f} m in the channel")
    axes.set_axis_off()
figure.savefig("river.png", dpi=85)
