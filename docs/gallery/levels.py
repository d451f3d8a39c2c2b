"""The levels of a field, on a survey whose rows lie along lines."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import cbook

import scalespline as ss

# The terrain of the Jacksboro fault, whose pixels are the unit of length here.
heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:241, :241].astype(float)
ground = xr.DataArray(heights, {"y": np.arange(241), "x": np.arange(241)})

# Sixteen straight lines cross it, half of them each way.
rng = np.random.default_rng(0)
start, end = np.linspace(20, 220, 8)[:, None] + rng.uniform(-20, 20, (2, 2, 8, 1))
along = np.tile(np.arange(0, 240, 0.4), (8, 1))
across = start + (end - start) * along / 240
x, y = np.ravel([along, across[1]]), np.ravel([across[0], along])
z = ground.interp(x=("row", x), y=("row", y)).values + rng.normal(0, 3, len(x))

model = ss.fit("z ~ field(x, y)", {"x": x, "y": y, "z": z})
grid = ss.grid(x=(0, 240, 0.5), y=(0, 240, 0.5))

figure, panels = plt.subplots(1, 5, figsize=(13, 3.7), layout="constrained")
colours = {"cmap": "terrain", "vmin": 100, "vmax": 1000}
drawn = [panels[0].scatter(x, y, 1, z, **colours)]
panels[0].set_title("The survey")
for axes, name in zip(panels[1:4], ["coarse", "fine", "refined"], strict=True):
    level = model.predict(grid, terms=f"field(x, y)[{name}]").estimate.values
    limit = np.quantile(np.abs(level), 0.999)
    drawn.append(axes.pcolormesh(grid.x, grid.y, level, cmap="RdBu_r", vmin=-limit, vmax=limit))
    axes.set_title(name)
drawn.append(panels[4].pcolormesh(grid.x, grid.y, model.predict(grid).estimate, **colours))
panels[4].set_title("Their sum, with the intercept")
for axes, each in zip(panels, drawn, strict=True):
    figure.colorbar(each, ax=axes, location="bottom", label="m", shrink=0.8, pad=0.02)
plt.setp(panels, xticks=[], yticks=[], xlim=(0, 240), ylim=(0, 240), aspect=1)
figure.savefig("levels.png", dpi=85)
