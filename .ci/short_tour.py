"""A short fit, map, save and load through the main dependencies, in the current folder."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client
from numpy.testing import assert_allclose

import scalespline as ss
from scalespline.sklearn import SplineRegressor

warnings.filterwarnings("ignore", ".*saturated")

FORMULA = "z ~ tps(lon, lat, k=40) + re(site) + re(crew)"

rng = np.random.default_rng(0)
data = pd.DataFrame({"lon": rng.uniform(9, 10, 600), "lat": rng.uniform(45, 46, 600)})
data["site"], data["crew"] = rng.choice(list("abcdef"), 600), rng.integers(4, size=600)
truth = np.sin(4 * data.lon) + data.lat - 45
data["z"] = truth + rng.normal(0, 0.1, 600)

model = ss.fit(FORMULA, data, crs=4326, engine="lattice")
expected = model.predict(data, se=True)
assert np.std(expected.estimate - truth) < 0.05
assert FORMULA in model.summary()

data.to_parquet("survey.parquet")
data.to_csv("survey.csv", index=False)
data.to_excel("survey.xlsx", index=False)
for name in ("survey.parquet", "survey.csv", "survey.xlsx"):
    assert_allclose(model.predict(name, se=True), expected, atol=1e-8)
lazy = dd.from_pandas(data, npartitions=3)
assert_allclose(model.predict(lazy, se=True).compute(), expected, atol=1e-8)

model.save("model.zarr")
loaded = ss.load("model.zarr")
assert_allclose(loaded.predict(data, se=True), expected, atol=1e-10)

grid = ss.grid(lon=(9, 10, 0.05), lat=(46, 45, -0.05))
surface = model.predict(grid, se=True).compute()
for name, zarr_format in [("2.zarr", 2), ("3.zarr", 3), ("map.tif", 2), ("map.nc", 2)]:
    loaded.to_zarr(grid, name, tile=16, zarr_format=zarr_format)
    assert list(ss.open_map(name)) == ["estimate", "se"]
    for layer in ("estimate", "se"):
        assert_allclose(ss.open_map(name)[layer], surface[layer], atol=1e-5)

loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
with Client(processes=False, worker_dashboard_address="127.0.0.1:0", **loopback) as client:
    on_cluster = ss.fit(FORMULA, lazy, crs=4326, engine="lattice")
    in_a_task = client.submit(ss.fit, FORMULA, data, crs=4326, engine="lattice").result()
    on_cluster.to_zarr(grid, "cluster.zarr", tile=16)
for each in (on_cluster, in_a_task):
    assert_allclose(each.predict(data, se=True), expected, atol=1e-4)
assert_allclose(ss.open_map("cluster.zarr").estimate, surface.estimate, atol=1e-4)

model.plot()
assert SplineRegressor().fit(data[["lon"]], data.z).score(data[["lon"]], data.z) > 0.5
print("The tour passed.")
