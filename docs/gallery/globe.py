"""A satellite's tracks, mapped on the sphere with no seam at the date line or the poles."""

import matplotlib.pyplot as plt
import numpy as np

import scalespline as ss

# Twenty orbits, inclined at 70°, while the Earth turns once below them.
rng = np.random.default_rng(0)
angle, tilt = np.linspace(0, 40 * np.pi, 3000), np.radians(70)
lat = np.arcsin(np.sin(tilt) * np.sin(angle))
lon = np.arctan2(np.cos(tilt) * np.sin(angle), np.cos(angle)) - angle / 20
lon = (lon + np.pi) % (2 * np.pi) - np.pi

# The true surface is a sum of waves that pass through the globe.
points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
waves = np.cos(points @ rng.normal(0, 3, (3, 40)) + rng.uniform(0, 2 * np.pi, 40))
z = waves.sum(axis=1) / np.sqrt(20) + rng.normal(0, 0.3, len(lat))
survey = {"lon": np.degrees(lon), "lat": np.degrees(lat), "z": z}

model = ss.fit("z ~ field(lon, lat)", survey, crs="EPSG:4326")
maps = model.predict(ss.grid(lon=(-179, 179, 2), lat=(-89, 89, 2)), se=True).compute()

figure, panels = plt.subplots(
    1, 3, figsize=(12, 3), layout="constrained", subplot_kw={"projection": "mollweide"}
)
cells, colours = (np.radians(maps.lon), np.radians(maps.lat)), {"vmin": -3, "vmax": 3}
panels[0].scatter(lon, lat, c=z, s=4, cmap="RdBu_r", **colours)
estimate = panels[1].pcolormesh(*cells, maps.estimate, cmap="RdBu_r", **colours)
errors = panels[2].pcolormesh(*cells, maps.se, cmap="magma", vmin=0)
figure.colorbar(estimate, ax=panels[:2], location="bottom", shrink=0.4)
figure.colorbar(errors, location="bottom", shrink=0.8)
for axes, title in zip(panels, ["3,000 readings", "Estimate", "Standard error"], strict=True):
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("globe.png", dpi=85)
