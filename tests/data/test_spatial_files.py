"""GeoTIFF, LAS and layers of features as surveys."""

import ctypes
import json
import shutil
import struct
import sys
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from http_server import http_server

import scalespline as ss
from scalespline._cli import main
from scalespline._data.objects import open_objects
from scalespline._data.readers import features, lidar, pixels
from scalespline._data.sources import open_table

rasterio = pytest.importorskip("rasterio")
laspy = pytest.importorskip("laspy")
geopandas = pytest.importorskip("geopandas")

UTM = "EPSG:32612"
AFFINE = rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)
ROWS, COLUMNS = (each.ravel() for each in np.mgrid[:40, :50])
X, Y = 500_005.0 + 10 * COLUMNS, 3_999_995.0 - 10 * ROWS
Z = 100 + 0.5 * COLUMNS - 0.25 * ROWS + 0.01 * (np.arange(2000) % 3 - 1)
NAMES = ["a.tif", "a.las", "a.laz", "a.gpkg", "a.shp", "a.geojson"]


def write_tiff(path, bands, mask=None, about=None, **profile):
    bands = np.reshape(bands, (-1, 40, 50))
    profile = {"crs": UTM, "transform": AFFINE} | profile
    with rasterio.open(path, "w", "GTiff", 50, 40, len(bands), dtype=bands.dtype, **profile) as out:
        for key, value in (about or {}).items():
            setattr(out, key, value)
        out.write(bands)
        if mask is not None:
            out.write_mask(mask.reshape(40, 50))
    return path


def write_las(path, point_format=6, crs=UTM, records=(), extra=(), **columns):
    header = laspy.LasHeader(point_format=point_format)
    header.scales, header.offsets = [0.01, 0.01, 0.001], [500_000, 3_900_000, 50]
    if crs:
        header.add_crs(pyproj.CRS(crs))
    header.vlrs.extend(records)
    header.add_extra_dims(list(extra))
    cloud = laspy.LasData(header)
    for name, values in ({"x": X, "y": Y, "z": Z} | columns).items():
        setattr(cloud, name, values)
    cloud.write(path, laz_backend=laspy.LazBackend.Lazrs)
    return path


def points(**columns):
    return geopandas.GeoDataFrame(columns, geometry=shapely.points(X, Y, Z), crs=UTM)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("surveys")
    write_tiff(folder / "a.tif", Z, tiled=True, blockxsize=16, blockysize=16)
    write_las(folder / "a.las", 1)
    write_las(folder / "a.laz")
    for name in NAMES[3:]:
        points(number=np.arange(2000)).to_file(folder / name)
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        for part in ("shp", "shx", "dbf", "prj"):
            archive.write(folder / f"a.{part}", f"inner/a.{part}")
    return folder


def assert_is_the_survey(columns):
    found = pd.DataFrame(columns).sort_values(["y", "x"], ascending=[False, True])
    np.testing.assert_allclose(found[["x", "y", "z"]], np.c_[X, Y, Z], rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", [*NAMES, "a.zip"])
def test_every_row_is_read_once_however_a_file_is_divided(folder, name, read, monkeypatch):
    monkeypatch.setattr(pixels, "BATCH_ROWS", 600)
    monkeypatch.setattr(lidar, "_BATCH_POINTS", 300)
    monkeypatch.setattr(features, "_STRETCH_FEATURES", 300)
    monkeypatch.setattr(features, "_BATCH_FEATURES", 200)
    table = open_table(folder / name)
    assert (table.crs, table.position) == (UTM, ("x", "y"))
    assert len(table.partitions({"z": "number"})) == (1 if name in ("a.laz", "a.geojson") else 4)
    assert_is_the_survey(read(table, "xyz"))


@pytest.mark.parametrize("name", [*NAMES, "a.zip"])
def test_urls(folder, name, read):
    memory = fsspec.filesystem("memory")
    memory.put(f"{folder}/", "/spatial/", recursive=True)
    with http_server(folder, absent=403) as url:
        for place in (f"{url}/{name}", f"memory://spatial/{name}"):
            table = open_table(place)
            assert table.crs == UTM
            assert_is_the_survey(read(table, "xyz"))
    memory.rm("/spatial", recursive=True)


@pytest.mark.parametrize("name", ["a.tif", "a.laz", "a.gpkg"])
def test_fit_update_and_predict(folder, name, tmp_path):
    model = ss.fit("z ~ x + y", folder / name, coords=("x", "y"))
    assert pyproj.CRS(model.crs) == UTM
    np.testing.assert_allclose(
        model.update(folder / name).predict(folder / name)["estimate"], Z, atol=0.02
    )
    # A model in degrees gets the file's positions in its own CRS.
    lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(X, Y)
    survey = {"lon": lon, "lat": lat, "z": Z}
    ss.fit("z ~ lon + lat", survey, coords=("lon", "lat"), crs=4326).save(tmp_path / "m.zarr")
    output = tmp_path / "out.parquet"
    main(["predict", str(tmp_path / "m.zarr"), "--points", str(folder / name), "-o", str(output)])
    np.testing.assert_allclose(pd.read_parquet(output)["estimate"], Z, atol=0.02)


def test_holes_scale_and_offset_of_a_geotiff(tmp_path, read):
    stored = np.where(COLUMNS == 3, -9999, COLUMNS).astype("int16")
    about = {"scales": [0.5], "offsets": [7], "descriptions": ["depth"]}
    path = write_tiff(tmp_path / "a.tif", stored, ROWS != 2, about, nodata=-9999)
    expected = np.where((COLUMNS == 3) | (ROWS == 2), None, 7 + COLUMNS / 2).tolist()
    assert read(path, ["z", "depth"]) == {"z": expected, "depth": expected}


def test_bands_go_by_name_or_number(tmp_path, read):
    path = write_tiff(
        tmp_path / "a.tif", [Z, -Z, 2 * Z], about={"descriptions": ["depth", "", "x"]}
    )
    assert read(path, ["depth", "band2", "band3", "x"]) == {
        "depth": list(Z),
        "band2": list(-Z),
        "band3": list(2 * Z),
        "x": list(X),
    }


def test_a_geotiff_gives_its_own_grid_unless_it_is_rotated(folder, tmp_path, read):
    grid = ss.grid(like=folder / "a.tif")
    assert (grid.x.values.tolist(), grid.y.values.tolist()) == (X[:50].tolist(), Y[::50].tolist())
    turned = AFFINE @ rasterio.Affine.rotation(30)
    table = open_table(write_tiff(tmp_path / "a.tif", Z, transform=turned))
    with pytest.raises(ss.ScalesplineError, match="rotated"):
        ss.grid(like=tmp_path / "a.tif")
    expected = rasterio.transform.xy(turned, ROWS, COLUMNS)
    np.testing.assert_allclose(list(read(table, "xy").values()), expected, rtol=1e-14)


@pytest.mark.filterwarnings("ignore:.*geotransform")
def test_a_tiff_that_is_nowhere_is_a_picture(tmp_path):
    with pytest.raises(ss.ScalesplineError, match=r"TIFF picture.*world file"):
        open_table(write_tiff(tmp_path / "a.tif", Z, crs=None, transform=None))


@pytest.mark.parametrize("point_format", [1, 7])
def test_classes_and_withheld_points_across_compressed_chunks(
    tmp_path, read, monkeypatch, point_format
):
    monkeypatch.setattr(lidar, "_BATCH_POINTS", 60_000)
    i = np.arange(110_000)
    columns = {"x": 500_000.0 + i, "y": 4e6 + 0 * i, "z": i % 100.0, "classification": i % 5}
    path = write_las(tmp_path / "a.laz", point_format, withheld=i % 7 == 0, **columns)
    table = open_table(path, read_options={"classes": ["ground", 4]})
    assert len(table.pieces(["x"])) > 1
    kept = (i % 7 > 0) & np.isin(i % 5, [2, 4])
    for name, values in read(table, "xz").items():
        np.testing.assert_allclose(values, columns[name][kept], rtol=0, atol=1e-8)


def test_a_filter_on_class_that_cannot_apply(folder, capsys):
    assert main(["fit", "z ~ x", str(folder / "a.laz"), "--classes", "2", "9"])
    assert "Its classes are 0." in capsys.readouterr().err
    with pytest.raises(ss.ScalesplineError, match="is for LAS and LAZ"):
        open_table(folder / "a.gpkg", read_options={"classes": 2})
    with pytest.raises(ss.ScalesplineError, match="from 0 to 255"):
        open_table(folder / "a.laz", read_options={"classes": "trees"})


def test_other_dimensions_of_las(tmp_path, read):
    extra = laspy.ExtraBytesParams("height", "i2", scales=[0.5], offsets=[1], no_data=[0])
    path = write_las(tmp_path / "a.laz", extra=[extra], height=1 + ROWS / 2, intensity=COLUMNS)
    assert read(path, ["height", "intensity", "X"]) == {
        "height": np.where(ROWS == 0, None, 1 + ROWS / 2).tolist(),
        "intensity": list(COLUMNS),
        "X": list(X),
    }


def test_las_keys_that_give_a_unit_or_a_projection_without_a_code(tmp_path):
    def with_keys(keys):
        record = laspy.vlrs.known.GeoKeyDirectoryVlr()
        entry = laspy.vlrs.known.GeoKeyEntryStruct
        record.geo_keys = [entry(key, 0, 1, value) for key, value in keys.items()]
        record.geo_keys_header.number_of_keys = len(keys)
        return open_table(write_las(tmp_path / "a.las", 1, None, [record]))

    in_feet = pyproj.CRS(with_keys({1024: 1, 3072: 32612, 3076: 9002}).crs)
    assert in_feet.axis_info[0].unit_conversion_factor == 0.3048
    with pytest.warns(ss.ScalesplineWarning, match="CRS that cannot be read"):
        assert with_keys({1024: 1, 2048: 4269, 3072: 32767}).crs is None


def test_a_folder_of_tiles(tmp_path, read):
    for name in ("1.las", "2.laz"):
        write_las(tmp_path / name)
    assert read(tmp_path, "x") == {"x": [*X, *X]}
    write_las(tmp_path / "3.laz", crs="EPSG:32613")
    with pytest.raises(ss.ScalesplineError, match=r"3\.laz has another CRS"):
        read(tmp_path, "x")


def test_layers(tmp_path, read):
    path, some = tmp_path / "a.gpkg", points(site=["a", "b"] * 1000)[:2]
    some.set_geometry(some.buffer(1)).to_file(path, layer="plots")
    assert read(path, ["site"]) == {"site": ["a", "b"]}
    with pytest.raises(ss.ScalesplineError, match=r"'plots'.*holds polygons.*centroids"):
        read(path, "xy")
    some.to_file(path, layer="wells")
    assert read(path, "x") == {"x": list(X[:2])}
    several = [shapely.multipoints(some.geometry.values), None]
    some.set_geometry(several, crs=UTM).to_file(path, layer="soundings")
    with pytest.raises(ss.ScalesplineError, match=r"several layers.*--layer"):
        open_table(path)
    with pytest.raises(ss.ScalesplineError, match="Did you mean 'wells'"):
        open_table(path, read_options={"layer": "well"})
    assert read(path, ["site", "z"], layer="soundings") == {
        "site": ["a", "a", "b"],
        "z": [*Z[:2], None],
    }


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("name", ["a.gpkg", "a.shp"])
def test_a_layer_without_rows_or_crs(tmp_path, read, name):
    empty = points(n=ROWS)[:0].set_crs(None, allow_override=True)
    empty.to_file(tmp_path / name, geometry_type="Point")
    assert open_table(tmp_path / name).crs is None
    assert read(tmp_path / name, "xn") == {"x": [], "n": []}


def test_deleted_records_of_a_shapefile(tmp_path, read, monkeypatch):
    monkeypatch.setattr(features, "_STRETCH_FEATURES", 300)
    points(n=np.arange(2000)).to_file(tmp_path / "a.shp")
    table = bytearray((tmp_path / "a.dbf").read_bytes())
    start, length = np.frombuffer(table, "<u2", 2, 8).tolist()
    for record in (5, 600):
        table[start + record * length] = ord("*")
    (tmp_path / "a.dbf").write_bytes(table)
    assert read(tmp_path, "n") == {"n": [i for i in range(2000) if i not in (5, 600)]}


def test_geojson_is_in_degrees_and_has_typed_attributes(file, read):
    point = {"type": "Point", "coordinates": [10, 50]}
    feature = {"type": "Feature", "geometry": point, "properties": {"day": "2024-03-25"}}
    path = file(json.dumps({"type": "FeatureCollection", "features": [feature]}), "a.json")
    assert open_table(path).crs == "EPSG:4326"
    assert read(path, ["x", "y", "day"]) == {
        "x": [10],
        "y": [50],
        "day": [pd.Timestamp("2024-03-25")],
    }


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", [*NAMES, "a.dbf", "a.shx"])
def test_a_file_that_is_cut_short_is_an_error(folder, name, file, read, tmp_path):
    for each in folder.iterdir():
        content = each.read_bytes()
        file(content[: len(content) * 3 // 4] if each.name == name else content, each.name)
    with pytest.raises(ss.ScalesplineError, match=r"Cannot read|cut short"):
        read(tmp_path / (name if name in NAMES else "a.shp"), "xyz")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.tif", "rasterio", "geotiff"), ("a.laz", "lazrs", "las"), ("a.shp", "pyogrio", "vector")],
)
def test_a_missing_extra_gives_its_command(folder, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ss.ScalesplineError, match=rf'pip install "scalespline\[{extra}\]"'):
        open_table(folder / name)


def test_a_projection_may_be_given_by_its_parameters(tmp_path):
    from laspy.vlrs import known

    codes = {1024: 1, 2048: 4269, 3072: 32767, 3074: 32767, 3075: 8, 3076: 9001}
    numbers = {3078: 43, 3079: 45.5, 3084: -120.5, 3085: 41.75, 3086: 400_000, 3087: 0}
    keys, doubles = known.GeoKeyDirectoryVlr(), known.GeoDoubleParamsVlr()
    keys.geo_keys = [known.GeoKeyEntryStruct(key, 0, 1, code) for key, code in codes.items()]
    keys.geo_keys += [known.GeoKeyEntryStruct(key, 34736, 1, i) for i, key in enumerate(numbers)]
    keys.geo_keys_header.number_of_keys = len(keys.geo_keys)
    doubles.doubles = [ctypes.c_double(each) for each in numbers.values()]
    crs = open_table(write_las(tmp_path / "a.las", 3, None, [keys, doubles])).crs
    moved = pyproj.Transformer.from_crs(crs, 2991, always_xy=True).transform(194e3, 258e3)
    assert moved == pytest.approx((194e3, 258e3))


def test_laz_without_chunks(tmp_path, read):
    """The first compressor stored the stream of one chunk, with no table of chunks."""
    raw = bytearray(write_las(tmp_path / "a.laz", 3).read_bytes())
    record, (start,) = raw.index(b"laszip encoded") + 52, struct.unpack_from("<I", raw, 96)
    (table,) = struct.unpack_from("<q", raw, start)
    struct.pack_into("<H", raw, record, 1)
    struct.pack_into("<I", raw, record + 12, 2**32 - 1)
    (tmp_path / "a.laz").write_bytes(raw[:start] + raw[start + 8 : table])
    np.testing.assert_allclose(read(tmp_path / "a.laz", "z")["z"], Z)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("extension", ["las", "tif", "gpkg", "parquet"])
def test_a_file_without_a_crs_shares_its_neighbours_only_when_told(extension, tmp_path):
    for name, crs in (("a", None), ("b", UTM)):
        path = tmp_path / f"{name}.{extension}"
        layer = points()[:9].set_crs(crs, allow_override=True)
        if extension in ("las", "tif"):
            write_las(path, crs=crs) if extension == "las" else write_tiff(path, Z, crs=crs)
        else:
            layer.to_file(path) if extension == "gpkg" else layer.to_parquet(path)
    table = open_table(tmp_path)
    assert table.position_of(("x", "y"), UTM).crs == UTM
    for expected in (None, "EPSG:32613"):
        with pytest.raises(ss.ScalesplineError, match=rf"a\.{extension} declares no CRS.*--crs"):
            table.position_of(("x", "y"), expected)


@pytest.mark.parametrize("sequence", [False, True])
def test_dates_in_geojson_are_read_as_in_text(sequence, tmp_path, read):
    texts = ["25/03/24 10:00 PM", "01/04/24 09:00 AM"]
    rows = points()[:2].assign(t=texts, day=["25/03/24", "01/04/24"]).to_crs(4326)
    rows.to_file(tmp_path / "a.geojson", driver="GeoJSONSeq" if sequence else "GeoJSON")
    assert read(tmp_path / "a.geojson", ["t", "day"]) == {
        "t": [pd.Timestamp("2024-03-25 22:00"), pd.Timestamp("2024-04-01 09:00")],
        "day": [pd.Timestamp("2024-03-25"), pd.Timestamp("2024-04-01")],
    }


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_a_shapefile_that_names_no_encoding(encoding, tmp_path, read, recwarn):
    path = tmp_path / "a.shp"
    points()[:2].assign(höhe=["Bern", "Genève"]).to_file(path, encoding=encoding)
    path.with_suffix(".cpg").unlink()
    assert read(path, ["höhe"]) == {"höhe": ["Bern", "Genève"]}
    assert list(open_objects({"": path}, None, None)[""]["höhe"]) == ["Bern", "Genève"]
    codes = {getattr(each.message, "code", None) for each in recwarn}
    assert ("encoding_guessed" in codes) == (encoding == "cp1252")
    if encoding == "cp1252":
        path.with_suffix(".cpg").write_text("UTF-8")
        with pytest.raises(ss.ScalesplineError, match="--encoding"):
            read(path, ["höhe"])


def test_names_are_literal_whatever_library_opens_them(folder, tmp_path, read):
    odd = tmp_path / "wow! a;b?c#[1] %20"
    odd.mkdir()
    for each in folder.glob("a.*"):
        shutil.copy(each, odd / f"new!;#{each.suffix}")
    open_table(folder / "a.tif").as_raster("z").to_dataset(name="z").to_netcdf(tmp_path / "a.nc")
    (tmp_path / "a.nc").rename(odd / "new!;#.nc")
    for name in (*NAMES, "a.nc"):
        np.testing.assert_allclose(read(odd / name.replace("a.", "new!;#."), "z")["z"], Z)
    assert len(open_objects({"": odd / "new!;#.shp"}, None, None)[""]) == len(Z)
