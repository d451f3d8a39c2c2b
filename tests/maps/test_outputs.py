"""An output gets exactly its name and its format, on any file system."""

import json
import ntpath
import types
import warnings

import dask
import dask.array as da
import fsspec
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem
from numpy.testing import assert_allclose, assert_array_equal
from s3_server import s3_server
from surveys import survey

import scalespline as ss
from scalespline._cli import main
from scalespline._data.storage import outputs
from scalespline._data.storage.location import Location
from scalespline._maps import geotiff
from scalespline._maps.georeference import crs_of
from scalespline._terms.field import route

GRID = ss.grid(x=(0, 1, 0.25), y=(1, 0, -0.25))


@pytest.fixture(scope="module")
def model():
    return ss.fit("z ~ x + y", survey(40), coords=("x", "y"))


class Locked(MemoryFileSystem):
    """It opens only with its key, and expands patterns as object stores do."""

    protocol = "locked"

    def __init__(self, key=None, **options):
        if key != "dummy":
            raise PermissionError("no key")
        super().__init__(**options)

    @classmethod
    def _strip_protocol(cls, path):
        return "/" + path.removeprefix("locked://").strip("/")


@pytest.fixture
def locked(monkeypatch):
    fsspec.register_implementation("locked", Locked)
    monkeypatch.setattr(Locked, "store", {})
    monkeypatch.setattr(Locked, "pseudo_dirs", [""])
    return {"key": "dummy"}


@pytest.mark.parametrize(("remote", "stem"), [(True, "r[1]"), (True, "*::"), (False, "r[1]?#")])
def test_names_are_literal(model, tmp_path, locked, remote, stem):
    root = Location.of("locked://bucket" if remote else tmp_path, locked)
    theirs = {f"r1{end}" for end in (".zarr/a", ".model/a", "/a", ".tif", ".nc", ".csv", ".png")}
    for name in theirs:
        (root / name).write(b"precious")
    url, expected = (root / stem).url, model.predict(GRID).estimate
    for overwrite in (False, True):
        options = {"overwrite": overwrite, "storage_options": locked}
        model.save(f"{url}.model", **options)
        for end in (".zarr", ".tif", ".nc"):
            model.to_zarr(GRID, url + end, se=False, **options)
            assert_allclose(ss.open_map(url + end, locked).estimate, expected, rtol=1e-6)
    survey(5).to_csv(tmp_path / "sites.txt")
    key, sites = ["--storage-options", '{"key": "dummy"}'], str(tmp_path / "sites.txt")
    assert main(["predict", f"{url}.model", "--points", sites, "-o", f"{url}.csv", *key]) == 0
    assert len(model.predict(f"{url}.csv", storage_options=locked)) == 5
    if stem == "r[1]":
        assert main(["plot", f"{url}.nc", "-o", f"{url}.png", *key]) == 0
        assert root.beside("/r[1].png").read(1, 4) == b"PNG"
    others = {name for name in root.files() if not name.startswith((f"{stem}.", "sites"))}
    assert others == theirs
    assert {(root / name).read() for name in theirs} == {b"precious"}


def test_names_are_literal_on_s3(model):
    with s3_server() as options:
        bucket = Location.of("s3://survey", options)
        (bucket / "r1/a").write(b"precious")
        model.to_zarr(GRID, "s3://survey/r[1]", se=False, storage_options=options)
        (bucket / "r[1]/x").move_over(bucket / "r*")
        assert (bucket / "r*/0").exists()
        assert not (bucket / "r[1]/x").exists()
        assert (bucket / "r1").files() == {"a": 8}


@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
def test_remote_files_are_read_afresh(model, locked, name):
    file = Location.of(f"locked://bucket/{name}", locked)
    options = {"se": False, "overwrite": True, "storage_options": locked}
    for grid in (GRID, GRID.assign_coords(x=GRID.x + 1)):
        model.to_zarr(grid, file.url, **options)
        assert_array_equal(ss.open_map(file.url, locked).x, grid.x)
    file.write(b"precious")
    with pytest.raises(ss.ScalesplineError, match="not a map"):
        model.to_zarr(GRID, file.url, **options)
    assert file.read() == b"precious"


def test_like_gets_the_storage_options(model, tmp_path, locked):
    model.to_zarr(GRID, "locked://bucket/dem.tif", storage_options=locked)
    assert ss.grid(like="locked://bucket/dem.tif", storage_options=locked).sizes == GRID.sizes
    model.save(tmp_path / "model")
    like = ["--like", "locked://bucket/dem.tif", "--storage-options", '{"key": "dummy"}']
    assert main(["predict", str(tmp_path / "model"), *like, "-o", str(tmp_path / "map")]) == 0


def test_a_url_as_scratch_is_accepted_and_left_alone(locked, monkeypatch):
    monkeypatch.setattr(route, "MOST_NODES", 0)
    options = {"scratch": "locked://bucket/scratch", "storage_options": locked}
    model = ss.fit("z ~ field(x, y, resolution=0.1, adaptive=False)", survey(200), **options)
    assert model._fitted.basis.tiled
    assert model.predict(survey(3)).estimate.notna().all()
    assert not Location.of(options["scratch"], locked).exists()


@pytest.mark.parametrize("name", ["a.asc", "a.GRD", "a.img", "a.csv.gz", "a.parquet", "a.zarr.zip"])
def test_another_formats_name_gets_no_zarr_folder(model, tmp_path, name):
    for write in (lambda path: model.to_zarr(GRID, path), model.save):
        with pytest.raises(ss.ScalesplineError, match=r"format\. A (map|model)"):
            write(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.timeout(20)
def test_a_missing_windows_drive(monkeypatch):
    monkeypatch.setattr(outputs, "os", types.SimpleNamespace(path=ntpath))
    with pytest.raises(ss.ScalesplineError, match=r"Q:\\ is not a folder"):
        outputs.check_reachable(Location("Q:\\maps\\map.zarr", {}))


@pytest.mark.parametrize("name", ["map.zarr", "map.nc", "map.tif"])
def test_any_column_can_be_an_axis(tmp_path, name, monkeypatch):
    data = survey(40).rename(columns={"t": "speed m/s", "u": "water depth"})
    model = ss.fit("z ~ x + y + `speed m/s` + `water depth`", data, coords=("x", "y"))
    grid = GRID.assign_coords({"speed m/s": [0.1, 0.2], "water depth": 0.5})
    settings, original = [], dask.config.set.__init__
    monkeypatch.setattr(
        dask.config.set, "__init__", lambda *a, **k: settings.append(k) or original(*a, **k)
    )
    model.to_zarr(grid, tmp_path / name, se=False, dtype="float64")
    assert not any("scheduler" in each for each in settings)  # other threads would see it
    stored, expected = ss.open_map(tmp_path / name), model.predict(grid).estimate
    if name == "map.tif":
        assert_allclose(stored["estimate speed m/s=0.2"], expected[1])
    else:
        xr.testing.assert_allclose(stored.estimate, expected)


def test_an_axis_with_the_name_of_a_layer_is_refused(tmp_path):
    model = ss.fit("z ~ se", survey(20).rename(columns={"x": "se"}))
    with pytest.raises(ss.ScalesplineError, match="'se' has the name"):
        model.to_zarr(ss.grid(se=[0.0, 1.0]), tmp_path / "map")


@pytest.mark.parametrize(
    ("crs", "in_keys"),
    [
        ("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229", False),
        ("+proj=eqearth +lon_0=150 +datum=WGS84", False),
        ("+proj=laea +lat_0=40 +lon_0=10 +ellps=GRS80", True),
        ("EPSG:3035", True),
        ("OGC:CRS84", True),
    ],
)
def test_a_geotiff_keeps_any_crs(tmp_path, locked, crs, in_keys):
    model = ss.fit("z ~ x + y", survey(40), coords=("x", "y"), crs=crs)
    for root in (Location.of(tmp_path), Location.of("locked://bucket", locked))[: 2 - in_keys]:
        url = (root / "map.tif").url
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", ss.ScalesplineWarning)
            model.to_zarr(GRID, url, se=False, storage_options=locked)
        assert root.children() == ["map.tif", "map.tif.aux.xml"][: 2 - in_keys]
        assert any("aux.xml" in str(each.message) for each in said) != in_keys
        found = [crs_of(ss.open_map(url, locked))]
        if root.is_local:
            with rasterio.open(url) as file:
                found.append(pyproj.CRS(file.crs.to_wkt()))
        root.remove_files(["map.tif.aux.xml"])
        found.append(crs_of(ss.open_map(url, locked)))
        for each in found:
            converter = pyproj.Transformer.from_crs(crs, each, always_xy=True)
            assert_allclose(converter.transform(1, 2), (1, 2), atol=1e-6)
            assert not each.is_engineering


def test_a_geotiff_of_many_bands_has_small_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(geotiff, "_BLOCK_BYTES", 2**16)
    model = ss.fit("z ~ x + y + t", survey(40), coords=("x", "y"))
    grid = ss.grid(x=(0, 1, 0.05), y=(0, 1, 0.05), t=(0, 1, 0.1))
    model.to_zarr(grid, tmp_path / "map.tif", tile=16)
    expected = model.predict(grid, se=True)
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.block_shapes[0] == (16, 16)
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        bands = np.concatenate([expected.estimate, expected.se])[:, ::-1]
        assert_array_equal(file.read(), bands.astype("f4"))
    with pytest.raises(ss.ScalesplineError, match="80,002 bands"):
        model.to_zarr(grid.assign_coords(t=np.arange(40_001.0)), tmp_path / "more.tif")


def test_a_lazy_mask_is_read_once_by_the_tiles_and_compared_on_resuming(model, tmp_path):
    land, reads, failing = np.tri(5, dtype=bool), [], [5]

    def read(block):
        reads.append(path.exists())
        if len(reads) in failing:
            raise OSError("lost")
        return block

    def write(mask, **options):
        with dask.config.set(num_workers=1):
            model.to_zarr(GRID, path, mask=mask, tile=2, se=False, **options)

    path, lazy = tmp_path / "map", da.from_array(land, 2).map_blocks(read, meta=land[:0, :0])
    for finished in (False, True):
        if finished:
            write(lazy, resume=True)
        else:
            with pytest.raises(ss.ScalesplineError, match="lost"):
                write(lazy)
            assert reads == [True] * 5
        for other in (~land, da.from_array(~land), None):
            with pytest.raises(ss.ScalesplineError, match="another grid or mask"):
                write(other, resume=True)
    write(land, resume=True)
    assert_array_equal(ss.open_map(path).estimate.notnull(), land)


def test_a_geotiff_with_lost_blocks_never_takes_its_name(model, tmp_path, monkeypatch):
    def losing_a_block(plain, *arguments, **options):
        with rasterio.open(plain, "r+") as file:
            file.write(np.full((1, 1), np.nan), 2, window=((4, 5), (4, 5)))
        copy(plain, *arguments, **options)

    from rasterio.shutil import copy

    monkeypatch.setattr("rasterio.shutil.copy", losing_a_block)
    with pytest.raises(ss.ScalesplineError, match="some cells were not written"):
        model.to_geotiff(GRID, tmp_path / "a.tif")
    assert not (tmp_path / "a.tif").exists()


def test_no_output_creates_a_mistyped_bucket(model, tmp_path, capsys):
    model.save(tmp_path / "m.zarr")
    with s3_server() as options:
        for name in ("a.zarr", "a.tif", "deep/a.nc"):
            with pytest.raises(ss.ScalesplineError, match="no bucket 'mistyped'"):
                model.to_zarr(GRID, f"s3://mistyped/{name}", storage_options=options)
        with pytest.raises(ss.ScalesplineError, match="no bucket 'mistyped'"):
            model.save("s3://mistyped/m.zarr", storage_options=options)
        flags = ["-o", "s3://mistyped/a.png", "--storage-options", json.dumps(options)]
        assert main(["plot", str(tmp_path / "m.zarr"), *flags]) == 2
        assert "no bucket 'mistyped'" in capsys.readouterr().err
        assert "mistyped" not in fsspec.filesystem("s3", **options).ls("", refresh=True)
