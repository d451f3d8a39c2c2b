"""Overwriting replaces only what scalespline wrote, and names the rest."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
import zarr
from surveys import survey

import scalespline as ss

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
GRID = ss.grid(x=(0, 1, 0.1), y=(1, 0, -0.1))


@pytest.fixture(scope="module")
def model():
    return ss.fit("z ~ x + y", survey(40), coords=("x", "y"), crs=32632)


@pytest.fixture(scope="module")
def originals(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    for name in ("map.zarr", "map.nc", "map.tif"):
        model.to_zarr(GRID, folder / name, se=False)
    model.to_zarr(GRID, folder / "v3.zarr", se=False, zarr_format=3)
    model.save(folder / "model.zarr")
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(originals, tmp_path / "copy"))


def assert_refused(model, name, message):
    def everything():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = everything()
    write = model.save if name == "model.zarr" else lambda *a, **k: model.to_zarr(GRID, *a, **k)
    with pytest.raises(ss.ScalesplineError, match=message):
        write(name, overwrite=True)
    assert everything() == before


def forget_contents(name):
    """Make a store what the first release wrote, which recorded no contents."""
    del zarr.open_group(name, use_consolidated=False).attrs["scalespline_contents"]


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("name", ["map.zarr", "v3.zarr", "model.zarr"])
def test_additions_to_a_store_are_named(model, name, recorded):
    if not recorded:
        forget_contents(name)
    inner = "arrays" if name == "model.zarr" else "estimate"
    root = zarr.open_group(name, use_consolidated=False)
    for array in ("se", "arrays/mine"):
        root.create_array(array, data=np.arange(3.0))
    root.attrs["checked_by"] = "field team"
    assert_refused(model, name, r"also holds arrays(/mine)?, se, the attribute 'checked_by'")
    del root["se"], root["arrays/mine" if inner == "arrays" else "arrays"], root.attrs["checked_by"]
    for file in (".notes", "notes.partial", f"{inner}/notes.txt", "unfinished-tiles/notes.txt"):
        Path(name, file).parent.mkdir(exist_ok=True)
        Path(name, file).write_text("precious")
        assert_refused(model, name, f"also holds {file},")
        Path(name, file).unlink()
    Path(name, ".DS_Store").touch()
    if name == "model.zarr":
        model.save(name, overwrite=True)
    else:
        model.to_zarr(GRID, name, overwrite=True)
    assert not Path(name, ".DS_Store").exists()


def test_a_variable_appended_by_xarray_is_named(model):
    xr.Dataset({"mine": ("x", np.ones(11))}).to_zarr("map.zarr", mode="a")
    assert_refused(model, "map.zarr", "also holds mine,")


def test_resuming_keeps_additions(model):
    Path("map.zarr/notes.partial").write_text("precious")
    model.to_zarr(GRID, "map.zarr", se=False, resume=True)
    zarr.open_group("map.zarr").attrs["scalespline_status"] = "unfinished"  # and not yet begun
    with pytest.raises(ss.ScalesplineError, match=r"also holds notes\.partial"):
        model.to_zarr(GRID, "map.zarr", se=False, resume=True)
    assert Path("map.zarr/notes.partial").exists()


def test_edited_maps_are_kept(model):
    zarr.open_group("map.zarr")["estimate"][3, 4] = 0
    with netCDF4.Dataset("map.nc", "a") as file:
        file["estimate"][3, 4] = 0
    with rasterio.open("map.tif", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        file.write(2 * file.read())
    for name in ("map.zarr", "map.nc", "map.tif"):
        assert_refused(model, name, "was edited")


def test_derived_files_are_kept(model):
    xr.open_zarr("map.zarr").isel(x=slice(5)).to_zarr("cut.zarr", zarr_format=2)
    with xr.open_dataset("map.nc") as opened:
        opened.assign_coords(x=opened.x + 1).to_netcdf("moved.nc")
    rasterio.shutil.copy("map.tif", "packed.tif", driver="COG", compress="lzw")
    forget_contents("v3.zarr")
    ss.open_map("v3.zarr").to_zarr("copy.zarr")
    ss.open_map("v3.zarr").to_netcdf("copy.nc")
    for name in ("cut.zarr", "moved.nc", "packed.tif", "copy.zarr", "copy.nc"):
        assert_refused(model, name, "derived from")


def test_gdals_statistics_go_with_the_old_map_but_its_overviews_do_not(model):
    notes = '<Metadata><MDI key="STATISTICS_MEAN">1</MDI></Metadata>'
    Path("map.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{notes}</PAMRasterBand></PAMDataset>'
    )
    model.to_zarr(GRID, "map.tif", overwrite=True)
    assert not Path("map.tif.aux.xml").exists()
    Path("map.tif.ovr").touch()
    assert_refused(model, "map.tif", r"map\.tif\.ovr")


def test_stores_of_the_first_release_can_be_overwritten(model):
    shutil.unpack_archive(Path(__file__).parents[1] / "store" / "format_1.zip", "old")
    assert "scalespline_contents" not in json.loads(Path("old/map.zarr/.zattrs").read_text())
    Path("old/map.zarr").rename("old/map.grd")  # that release took any name for a zarr folder
    model.to_zarr(GRID, "old/map.grd", overwrite=True)
    model.save("old/detail.zarr", overwrite=True)
    assert ss.open_map("old/map.grd").sizes == GRID.sizes
    assert ss.load("old/detail.zarr").n == 40
