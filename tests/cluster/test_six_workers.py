"""A cluster that shares no folder with its client, and loses workers."""

import os
import sys
import tempfile

import cloudpickle
import pytest
from distributed import WorkerPlugin
from numpy.testing import assert_allclose
from processes import Killer, cluster
from s3_server import s3_server
from surveys import survey

import scalespline as ss
from scalespline._terms.field import route, tile_plan

FORMULA, PARTS = "z ~ tps(x, y, k=40) + re(g)", 8
DATA = survey(3000)
# The workers cannot import this file, so its plugins must travel whole.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


class OwnFolder(WorkerPlugin):
    def __init__(self, parent):
        self.parent = parent

    def setup(self, worker):
        (self.parent / str(os.getpid())).mkdir()
        os.chdir(self.parent / str(os.getpid()))
        tempfile.tempdir = os.getcwd()


@pytest.mark.filterwarnings("ignore:.*saturated")
def test_from_s3_to_s3_with_two_workers_killed(tmp_path):
    folders, killed = tmp_path / "workers", tmp_path / "killed"
    folders.mkdir()
    killed.mkdir()
    grid = ss.grid(x=(0, 1, 0.02), y=(1, 0, -0.02))
    # These come first, so that the workers find the loops compiled.
    DATA.to_parquet(tmp_path / "rows.parquet")
    threaded = ss.fit(FORMULA, tmp_path / "rows.parquet")
    expected = threaded.predict(grid, se=True).compute()
    with s3_server() as options, cluster(6, set_as_default=False) as client:
        remote = {"storage_options": options}
        for i in range(PARTS):
            DATA[i::PARTS].to_parquet(f"s3://survey/rows/{i}.parquet", **remote)
        client.register_plugin(OwnFolder(folders))
        assert len({os.getcwd(), *client.run(os.getcwd).values()}) == 7
        client.register_plugin(Killer(killed, ("visit", "write_tile")))

        model = ss.fit(FORMULA, "s3://survey/rows/*.parquet", client=client, **remote)
        model.save("s3://survey/model.zarr", **remote)
        loaded = ss.load("s3://survey/model.zarr", **remote)
        loaded.to_zarr(
            grid, "s3://survey/map.zarr", tile=17, dtype="float64", client=client, **remote
        )
        written = ss.open_map("s3://survey/map.zarr", options).compute(scheduler="threads")

    assert {each.name for each in killed.iterdir()} == {"visit", "write_tile"}
    assert not [each for each in folders.rglob("*") if each.is_file()]
    assert loaded.n == len(DATA)
    assert_allclose(loaded.predict(DATA, se=True), threaded.predict(DATA, se=True), atol=1e-8)
    for layer in ("estimate", "se"):
        assert_allclose(written[layer], expected[layer], atol=1e-8)


@pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
def test_a_field_in_tiles_with_two_workers_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(route, "MOST_NODES", 0)
    monkeypatch.setattr(tile_plan, "SQUARES", 3)
    folders, killed = tmp_path / "workers", tmp_path / "killed"
    folders.mkdir()
    killed.mkdir()
    formula, grid = "z ~ field(x, y, resolution=0.025)", ss.grid(x=(0, 1, 0.02), y=(1, 0, -0.02))
    threaded = ss.fit(formula, DATA)
    expected = threaded.predict(grid, se=True).compute()
    assert len(threaded._fitted.sums.tiles) >= 4
    with cluster(6, set_as_default=False) as client:
        client.register_plugin(OwnFolder(folders))
        client.register_plugin(Killer(killed, ("summed", "advance")))
        model = ss.fit(formula, DATA, client=client)
        model.to_zarr(grid, tmp_path / "map.zarr", tile=26, dtype="float64", client=client)
    assert {each.name for each in killed.iterdir()} == {"summed", "advance"}
    assert not [each for each in folders.rglob("*") if each.is_file()]
    for found in (ss.open_map(tmp_path / "map.zarr"), model.predict(grid, se=True)):
        for layer in ("estimate", "se"):
            assert_allclose(found[layer], expected[layer], atol=1e-6)
