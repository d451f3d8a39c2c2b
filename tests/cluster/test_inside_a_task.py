"""Calls made from the only thread of a cluster, where waiting for another task would never end."""

import dask
import dask.dataframe as dd
import pytest
from distributed import Client, get_client, worker_client
from numpy.testing import assert_allclose
from surveys import survey

import scalespline as ss

FORMULA, DATA = "z ~ tps(x, y, k=40)", survey(300)


@pytest.fixture(scope="module")
def client():
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", **loopback}
    with Client(n_workers=1, threads_per_worker=1, **options) as client:
        yield client


def everything(data, folder, client=None):
    model = ss.fit(FORMULA, data, client=client).refit(client=client)
    grid = ss.grid(x=(0, 1, 0.25), y=(1, 0, -0.25))
    model.to_zarr(grid, folder / "map.zarr", tile=3, client=client)
    model.to_zarr(grid, folder / "map.tif", tile=3, client=client)
    assert_allclose(ss.open_map(folder / "map.tif").se, model.predict(grid, se=True).se, rtol=1e-5)
    DATA.to_parquet(folder / "rows.parquet")
    return model.predict(folder / "rows.parquet")


def plainly(folder):
    return everything(DATA, folder)


def with_the_workers_client(folder):
    return everything(DATA, folder, get_client())


def having_left_the_pool(folder):
    with worker_client() as client:
        return everything(DATA, folder, client)


def on_rows_that_the_cluster_holds(folder):
    return everything(get_client().persist(dd.from_pandas(DATA, npartitions=2)), folder)


@pytest.mark.filterwarnings("error:Running on a single-machine")
@pytest.mark.parametrize(
    "call", [plainly, with_the_workers_client, having_left_the_pool, on_rows_that_the_cluster_holds]
)
def test_fits_predictions_and_maps(client, call, tmp_path):
    found = client.submit(call, tmp_path).result(timeout=120)
    assert_allclose(found, ss.fit(FORMULA, DATA).predict(DATA), atol=1e-7)


def test_in_a_task_of_dasks_own_threads(tmp_path):
    found = dask.delayed(plainly)(tmp_path).compute(scheduler="threads", num_workers=1)
    assert_allclose(found, ss.fit(FORMULA, DATA).predict(DATA), atol=1e-7)
