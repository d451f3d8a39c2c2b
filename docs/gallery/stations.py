"""Daily temperatures at 40 stations: a map for each day, an outage filled, and a forecast."""

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import scalespline as ss

rng = np.random.default_rng(0)
stations = pd.DataFrame(rng.uniform(0, 300, (40, 2)), columns=["x", "y"])
dates = pd.date_range("2024-03-01", periods=48)

# Each day's weather is a smooth field that keeps 80% of the day before.
distance = np.linalg.norm(stations.values[:, None] - stations.values, axis=2) / 60
weather = rng.multivariate_normal(np.zeros(40), 6 * (1 + distance) * np.exp(-distance), len(dates))
for day in range(1, len(dates)):
    weather[day] = 0.8 * weather[day - 1] + 0.6 * weather[day]
data = pd.DataFrame({"date": dates}).merge(stations, how="cross")
data["temp"] = 16 - data.y / 40 + weather.ravel() + rng.normal(0, 0.4, len(data))

# One station is out of order for two weeks, and the last eight days are yet to come.
here = data.x == stations.x[0]
hidden = (here & data.date.between(dates[12], dates[25])) | (data.date >= dates[40])

model = ss.fit("temp ~ y + matern(x, y):ar1(date)", data[~hidden])
cube = model.predict(ss.grid(x=(0, 300, 5), y=(0, 300, 5), date=dates[16:20].values)).compute()
series = model.predict(data[here], interval="prediction")

figure, panels = plt.subplot_mosaic("abcd;eeee", figsize=(12, 5.6), layout="constrained")
colours = {"cmap": "RdYlBu_r", "vmin": cube.estimate.min(), "vmax": cube.estimate.max()}
for name, date in zip("abcd", dates[16:20], strict=True):
    mesh = panels[name].pcolormesh(cube.x, cube.y, cube.estimate.sel(date=date), **colours)
    panels[name].plot(stations.x, stations.y, "k.", markersize=3)
    panels[name].plot(stations.x[0], stations.y[0], "ko", fillstyle="none", markersize=9)
    panels[name].set(title=f"{date:%d %B}", aspect=1, xticks=[], yticks=[])
figure.colorbar(mesh, label="°C")
axes = panels["e"]
axes.fill_between(dates, series.lower, series.upper, alpha=0.25, label="95% prediction interval")
axes.plot(dates, series.estimate, label="estimate")
axes.plot("date", "temp", "k.", data=data[here & ~hidden], label="fitted readings")
axes.plot("date", "temp", "rx", data=data[here & hidden], label="hidden readings")
axes.set(title="The circled station", ylabel="°C")
axes.xaxis.set_major_formatter(matplotlib.dates.DateFormatter("%d %b"))
figure.legend(loc="outside lower center", ncols=4, frameon=False)
figure.savefig("stations.png", dpi=85)
