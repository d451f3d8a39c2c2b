"""A noisy survey of real terrain, mapped at full resolution and from 1,000 knots."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import cbook
from matplotlib.colors import LightSource

import scalespline as ss

# The Jacksboro fault in Tennessee, whose pixels are about 75 m wide and 93 m high.
heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-1].astype(float)
rows, columns = heights.shape
ground = xr.DataArray(heights, {"y": 93.0 * np.arange(rows), "x": 75.0 * np.arange(columns)})

# The survey thins out eastwards, and misses one round patch.
rng = np.random.default_rng(0)
east, north = rng.random(30_000) ** 1.6, rng.random(30_000)
seen = np.hypot(east - 0.62, north - 0.68) > 0.045
x, y = east[seen] * ground.x.values[-1], north[seen] * ground.y.values[-1]
z = ground.interp(x=("row", x), y=("row", y)).values + rng.normal(0, 10, len(x))
survey = {"x": x, "y": y, "z": z}

grid = ss.grid(x=ground.x.values, y=ground.y.values)
sharp = ss.fit("z ~ field(x, y)", survey).predict(grid, se=True).compute()
# This fit rightly warns that its knots are too few.
blurred = ss.fit("z ~ tps(x, y, k=1000)", survey).predict(grid).compute()

figure, panels = plt.subplots(1, 4, figsize=(12, 3.5), layout="constrained")
surfaces = {"The true terrain": ground, "1,000 knots": blurred.estimate, "field": sharp.estimate}
for axes, (title, surface) in zip(panels, surfaces.items(), strict=False):
    error = np.sqrt(np.mean((surface - ground) ** 2)).item()
    shaded = LightSource().shade(
        surface.values[::-1], plt.cm.terrain, vmin=-100, vmax=1100, dx=75, dy=93, blend_mode="soft"
    )
    axes.imshow(shaded)
    axes.set_title(f"{title}: RMSE {error:.0f} m" if error else title)
errors = panels[3].imshow(sharp.se.values[::-1], cmap="magma", vmin=0, vmax=50)
panels[3].set_title("The field's standard error")
figure.colorbar(errors, label="m", shrink=0.8, extend="max")
plt.setp(panels, xticks=[], yticks=[], aspect=93 / 75)
figure.savefig("terrain.png", dpi=85)
