"""No way of opening a zarr store decodes anything but plain compression."""

import json
import shutil

import numcodecs
import numpy as np
import pytest
import xarray as xr
from http_server import http_server
from numpy.testing import assert_array_equal
from surveys import survey

import scalespline as ss
from scalespline._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
GRID = ss.grid(x=(0, 1, 0.25), y=(1, 0, -0.25))
PICKLE = {"name": "numcodecs.pickle", "configuration": {}}
BYTES = {"name": "bytes", "configuration": {"endian": "little"}}


def sharded(**codecs):
    settings = {"chunk_shape": [5], "codecs": [BYTES], "index_codecs": [BYTES]}
    return {"name": "sharding_indexed", "configuration": settings | codecs}


@pytest.fixture(scope="module")
def model():
    return ss.fit("z ~ x + y", survey(40))


@pytest.fixture(scope="module")
def originals(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    for zarr_format in (2, 3):
        model.to_zarr(GRID, folder / f"{zarr_format}.zarr", zarr_format=zarr_format)
    model.save(folder / "model.zarr")
    return folder


@pytest.fixture
def folder(originals, tmp_path, monkeypatch):
    for method in ("__init__", "decode"):
        monkeypatch.setattr(numcodecs.Pickle, method, lambda *_: pytest.fail("pickle was reached"))
    return shutil.copytree(originals, tmp_path / "copy")


def edit(file, **fields):
    file.write_text(json.dumps(json.loads(file.read_text()) | fields))


@pytest.mark.parametrize(
    ("file", "fields"),
    [
        ("2.zarr/x/.zarray", {"compressor": {"id": "pickle"}}),
        ("2.zarr/x/.zarray", {"filters": [{"id": "delta", "dtype": "f8"}, {"id": "pickle"}]}),
        ("3.zarr/x/zarr.json", {"codecs": [BYTES, PICKLE]}),
        ("3.zarr/x/zarr.json", {"codecs": [sharded(codecs=[sharded(codecs=[BYTES, PICKLE])])]}),
        ("3.zarr/x/zarr.json", {"codecs": [sharded(index_codecs=[BYTES, PICKLE])]}),
        (
            "3.zarr/x/zarr.json",
            {"codecs": [BYTES, {"name": "numcodecs.zlib", "configuration": {"id": "pickle"}}]},
        ),
    ],
)
def test_every_way_in_refuses_other_codecs(model, folder, file, fields, capsys):
    edit(folder / file, **fields)  # the consolidated metadata still look harmless
    store = folder / file.partition("/")[0]
    for attempt in (
        lambda: ss.open_map(store),
        lambda: ss.grid(like=store),
        lambda: ss.fit("estimate ~ x", store),
        lambda: model.predict(store),
        lambda: model.to_zarr(GRID, store, resume=True, zarr_format=int(file[0])),
    ):
        with pytest.raises(ss.ScalesplineError, match=r"'x' has the codec '.*pickle'"):
            attempt()
    assert main(["plot", str(store), "-o", str(folder / "map.png")]) == 2
    assert "pickle" in capsys.readouterr().err


def test_consolidated_metadata_are_not_believed(folder, originals):
    for file in (folder / "2.zarr/.zmetadata", folder / "3.zarr/zarr.json"):
        file.write_text(file.read_text().replace('"blosc"', '"pickle"'))
        with http_server(folder) as url:
            for store in (file.parent, f"{url}/{file.parent.name}"):
                xr.testing.assert_equal(ss.open_map(store), ss.open_map(originals / "2.zarr"))


def test_arrays_that_no_listing_shows_are_checked(folder):
    for file in folder.glob("model.zarr/arrays/*/zarr.json"):
        edit(file, codecs=[BYTES, PICKLE])
    with http_server(folder) as url, pytest.raises(ss.ScalesplineError, match="pickle"):
        ss.load(f"{url}/model.zarr")


@pytest.mark.parametrize(
    ("zarr_format", "encoding"),
    [
        (2, {"filters": [numcodecs.Delta("i8")], "compressors": [numcodecs.Zlib()]}),
        (3, {"chunks": (5,), "shards": (10,)}),
    ],
)
def test_plain_codecs_are_read(tmp_path, zarr_format, encoding):
    data = survey(40)[["z", "f", "g"]]
    data.to_xarray().to_zarr(tmp_path / "a", zarr_format=zarr_format, encoding={"g": encoding})
    stored, direct = (ss.fit("z ~ f + g", each).predict(data) for each in (tmp_path / "a", data))
    np.testing.assert_allclose(stored, direct)


@pytest.mark.parametrize("absent", [404, 403])
def test_a_web_server_without_listings(model, originals, absent):
    expected = model.predict(GRID).estimate
    with http_server(originals, absent) as url:
        assert_array_equal(ss.load(f"{url}/model.zarr").predict(GRID).estimate, expected)
        for name in ("2.zarr", "3.zarr"):
            assert_array_equal(ss.open_map(f"{url}/{name}").estimate, expected.astype("f4"))
        assert ss.fit("estimate ~ x", f"{url}/2.zarr").n == 25
        with pytest.raises(ss.ScalesplineError, match="nothing at"):
            ss.load(f"{url}/other.zarr")
        with pytest.raises(ss.ScalesplineError, match="only be read"):
            model.save(f"{url}/other.zarr")
