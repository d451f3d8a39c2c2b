"""Maps survive kills and full disks, and nothing is overwritten unasked."""

import errno
import itertools
import os
import signal

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from processes import cluster, exit_code_of
from surveys import survey

import scalespline as ss
from scalespline._maps import zarr_map
from scalespline._predict.predictor import Predictor

AXES = {"x": (0, 1, 1 / 39), "y": (1, 0, -1 / 29)}
GRID = ss.grid(**AXES)


@pytest.fixture(scope="module")
def model():
    return ss.fit("z ~ tps(x, y, k=30)", survey(400))


def contents(path):
    return {file.relative_to(path): file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture
def tiles_computed(monkeypatch):
    calls, original = [], Predictor.__call__
    monkeypatch.setattr(Predictor, "__call__", lambda *args: calls.append(1) or original(*args))
    return calls


@pytest.fixture
def full_disk(monkeypatch):
    """While the list is not empty, chunks after the first few meet ENOSPC."""
    written, original = [0], zarr.storage.LocalStore.set

    async def limited(store, key, value):
        if written and key.startswith(("estimate/", "arrays/")) and key[-1].isdigit():
            written[0] += 1
            if written[0] > 4:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        await original(store, key, value)

    def fill():
        monkeypatch.setattr(zarr.storage.LocalStore, "set", limited)
        return written

    return fill


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_map_killed_and_resumed_is_identical_to_an_unbroken_one(
    model, tmp_path, tiles_computed, zarr_format
):
    model.save(tmp_path / "model")

    def write_until_killed():
        original, count = Predictor.__call__, itertools.count()

        def dying(*args):
            if next(count) == 7:
                os.kill(os.getpid(), signal.SIGKILL)
            return original(*args)

        Predictor.__call__ = dying
        loaded = ss.load(tmp_path / "model")
        loaded.to_zarr(ss.grid(**AXES), tmp_path / "map", tile=10, zarr_format=zarr_format)

    assert exit_code_of(write_until_killed) == -signal.SIGKILL
    assert zarr.open_group(tmp_path / "map").attrs["scalespline_status"] == "unfinished"
    for attempt in (
        lambda: ss.open_map(tmp_path / "map"),
        lambda: model.to_zarr(GRID, tmp_path / "map"),
    ):
        with pytest.raises(ss.ScalesplineError, match="unfinished"):
            attempt()
    tiles_computed.clear()
    done = len(list((tmp_path / "map" / "unfinished-tiles").glob("tile-*")))
    model.to_zarr(GRID, tmp_path / "map", tile=10, zarr_format=zarr_format, resume=True)
    assert len(tiles_computed) == 1 + 12 - done  # one cell is tried first
    model.to_zarr(GRID, tmp_path / "whole", tile=10, zarr_format=zarr_format)
    assert contents(tmp_path / "map").keys() == contents(tmp_path / "whole").keys()
    xr.testing.assert_identical(ss.open_map(tmp_path / "map"), ss.open_map(tmp_path / "whole"))


@pytest.mark.parametrize("name", ["map.zarr", "map.tif"])
def test_a_full_disk_is_a_clear_error_and_can_be_resumed(model, tmp_path, full_disk, name):
    filling = full_disk()
    with pytest.raises(ss.ScalesplineError, match=r"disk is full.*resume"):
        model.to_zarr(GRID, tmp_path / name, tile=10)
    filling.clear()
    model.to_zarr(GRID, tmp_path / name, tile=10, resume=True)
    assert_array_equal(
        ss.open_map(tmp_path / name).estimate, model.predict(GRID).estimate.astype("f4")
    )
    assert [each.name for each in tmp_path.iterdir()] == [name]


def test_a_failed_overwrite_or_save_leaves_the_old_one_whole(model, tmp_path, full_disk):
    model.to_zarr(GRID, tmp_path / "map", tile=10)
    model.save(tmp_path / "model")
    before, other = contents(tmp_path), model.refit(smoothing=1.0)
    filling = full_disk()
    for attempt in (
        lambda: other.to_zarr(GRID, tmp_path / "map", tile=10, overwrite=True),
        lambda: other.save(tmp_path / "model", overwrite=True),
    ):
        with pytest.raises(ss.ScalesplineError, match="disk is full"):
            attempt()
    assert before.items() <= contents(tmp_path).items()
    filling.clear()
    other.to_zarr(GRID, tmp_path / "map", tile=10, resume=True)
    assert_array_equal(
        ss.open_map(tmp_path / "map").estimate, other.predict(GRID).estimate.astype("f4")
    )
    assert sorted(each.name for each in tmp_path.iterdir()) == ["map", "model"]


@pytest.mark.parametrize("name", ["theirs", "theirs.tif", "theirs.nc", "model"])
def test_only_our_own_maps_are_overwritten(model, tmp_path, name):
    model.save(tmp_path / "model")
    GRID.to_zarr(tmp_path / "theirs", zarr_format=2)
    GRID.to_netcdf(tmp_path / "theirs.nc")
    (tmp_path / "theirs.tif").write_text("precious")
    before = contents(tmp_path)
    with pytest.raises(ss.ScalesplineError, match="not a map that scalespline wrote"):
        model.to_zarr(GRID, tmp_path / name, overwrite=True, resume=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["map.zarr", "map.tif", "map.nc"])
def test_a_map_is_replaced_only_when_asked(model, tmp_path, name):
    model.to_zarr(GRID, tmp_path / name)
    with pytest.raises(ss.ScalesplineError, match="overwrite=True"):
        model.to_zarr(GRID, tmp_path / name)
    model.to_zarr(GRID, tmp_path / name, resume=True)
    model.to_zarr(GRID, tmp_path / name, se=False, overwrite=True)
    assert list(ss.open_map(tmp_path / name).data_vars) == ["estimate"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": GRID.assign_coords(x=GRID.x + 1)}, "another grid"),
        ({"mask": GRID.x > 0.5}, "another grid or mask"),
        ({"exceed": 0}, "other options"),
        ({"tile": 8}, "tile size"),
    ],
)
def test_resume_refuses_anything_else(model, tmp_path, change, message):
    model.to_zarr(GRID, tmp_path / "map")
    with pytest.raises(ss.ScalesplineError, match=message):
        model.to_zarr(**{"grid": GRID, "store": tmp_path / "map", "resume": True} | change)


def test_a_mask_skips_its_empty_tiles(model, tmp_path, tiles_computed):
    land = np.zeros((30, 40), bool)
    land[2:5, 8:13] = True
    model.to_zarr(
        GRID.assign(land=(("y", "x"), da.from_array(land, 7))),
        tmp_path / "map",
        tile=10,
        mask="land",
    )
    assert len(tiles_computed) == len(list((tmp_path / "map" / "se").glob("[0-9]*"))) == 2
    assert_array_equal(ss.open_map(tmp_path / "map").se.notnull(), land)
    with pytest.raises(ss.ScalesplineError, match="shape"):
        model.to_zarr(GRID, tmp_path / "other", mask=land.T)


def test_float32_that_cannot_hold_the_map_is_reported(tmp_path):
    model = ss.fit("z + 1e8 ~ tps(x, y, k=30)", survey(400))
    with pytest.warns(ss.ScalesplineWarning, match="float64"):
        model.to_zarr(GRID, tmp_path / "map")


def test_a_newer_map_is_refused(model, tmp_path):
    model.to_zarr(GRID, tmp_path / "map")
    zarr.open_group(tmp_path / "map").attrs["scalespline_format"] = zarr_map.FORMAT + 1
    with pytest.raises(ss.ScalesplineError, match="Upgrade"):
        ss.open_map(tmp_path / "map")


def test_a_worker_killed_during_the_map(tmp_path):
    model, flag = ss.fit("z ~ u + tps(x, y, k=30)", survey(400)), str(tmp_path / "killed")

    def dying(block, block_id=None):
        if block_id == (1, 2) and not os.path.exists(flag):
            open(flag, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    raster = da.ones((30, 40), chunks=10)
    model.to_zarr(GRID.assign(u=(("y", "x"), raster)), tmp_path / "whole", tile=10, dtype="float64")
    grid = GRID.assign(u=(("y", "x"), raster.map_blocks(dying, meta=raster._meta)))
    with cluster(2) as client:
        model.to_zarr(grid, tmp_path / "map", tile=10, dtype="float64", client=client)
    assert os.path.exists(flag)
    xr.testing.assert_allclose(
        ss.open_map(tmp_path / "map"), ss.open_map(tmp_path / "whole"), rtol=0, atol=1e-10
    )


def test_what_a_user_put_in_a_store_is_not_overwritten(model, tmp_path):
    model.to_zarr(GRID, tmp_path / "map")
    model.save(tmp_path / "map" / "model")
    with pytest.raises(ss.ScalesplineError, match="also holds model"):
        model.to_zarr(GRID, tmp_path / "map", overwrite=True)


def test_a_forgotten_resume_loses_no_tiles(model, tmp_path, full_disk):
    full_disk()
    for message in ("disk is full", "unfinished attempt"):
        with pytest.raises(ss.ScalesplineError, match=message):
            model.to_zarr(GRID, tmp_path / "map.tif", tile=10)


def test_a_mistyped_level_leaves_no_store(tmp_path):
    with pytest.raises(ss.ScalesplineError, match="level 'd'"):
        ss.fit("z ~ x + f", survey(50)).to_zarr(ss.grid(x=[0, 1], f="d"), tmp_path / "map")
    assert not (tmp_path / "map").exists()
