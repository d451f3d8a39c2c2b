"""Draws docs/terrain.png: the demo's terrain from knots alone, and with detail."""

from pathlib import Path

import matplotlib.pyplot as plt
from harness import rmse
from matplotlib.colors import LightSource

import scalespline as ss
from scalespline._cli.demo import terrain, terrain_survey

ground = terrain()
survey, held_out = terrain_survey(ground)
grid = ss.grid(lon=ground.lon.values, lat=ground.lat.values)
panels = {}
for title, k, detail in (("1,000 knots", 1000, False), ("detail=True", 500, True)):
    model = ss.fit(f"elevation ~ tps(lon, lat, k={k})", survey, crs=4326, detail=detail)
    error = rmse(model.predict(held_out).estimate, held_out.elevation)
    panels[f"{title}: held-out RMSE {error:.0f} m"] = model.predict(grid).estimate.values
panels["The terrain that was surveyed"] = ground.values

figure, row = plt.subplots(1, 3, figsize=(11, 4.4), layout="constrained")
for axes, (title, heights) in zip(row, panels.items(), strict=True):
    shaded = LightSource().shade(
        heights, plt.cm.terrain, vmin=-100, vmax=1100, dx=75, dy=93, blend_mode="soft", vert_exag=2
    )
    axes.imshow(shaded, aspect=93 / 75)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(Path(__file__).parents[1] / "docs" / "terrain.png", dpi=85)
