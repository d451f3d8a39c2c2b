"""The same places, however they are described, give the same predictions."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import scalespline as ss

pytestmark = pytest.mark.filterwarnings("ignore:The knots of")

UTM = "EPSG:32632"
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [40.0, 55.0],
    "longitude_of_central_meridian": 9.0,
    "latitude_of_projection_origin": 45.0,
    "false_easting": 400_000.0,
    "false_northing": 300_000.0,
}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 43.0,
    "grid_north_pole_longitude": -170.0,
}
GEOSTATIONARY = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35_786_023.0,
    "longitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}
# EPSG:4326 and 3044 list their northward axis first.
SYSTEMS = ["EPSG:4326", "EPSG:4979", UTM, f"{UTM}+5773", "EPSG:3044", LAMBERT, ROTATED]
UNITS = {"m": 1.0, "km": 1000.0, "US_survey_foot": 1200 / 3937}

rng = np.random.default_rng(0)
LON, LAT = rng.uniform(9, 9.2, 150), rng.uniform(45, 45.15, 150)
Z = np.sin(20 * LON) + np.cos(25 * LAT) + rng.normal(0, 0.05, 150)


def parsed(system):
    return pyproj.CRS.from_cf(system) if isinstance(system, dict) else pyproj.CRS(system)


def moved(x, y, source, target):
    systems = parsed(source), parsed(target)
    return pyproj.Transformer.from_crs(*systems, always_xy=True).transform(x, y)


def cf_dataset(rng, system, x, y, dims):
    """Positions in a unit drawn at random, perhaps with their longitudes and latitudes."""
    crs = parsed(system)
    mapping = dict(system) if isinstance(system, dict) else crs.to_cf()
    names, attrs, size = ("rlon", "rlat") if system is ROTATED else ("lon", "lat"), {}, 1.0
    if crs.is_projected:
        unit = str(rng.choice(list(UNITS)))
        names, attrs, size = ("x", "y"), {"units": unit}, UNITS[unit]
        if system is LAMBERT:
            mapping |= {key: mapping[key] / size for key in ("false_easting", "false_northing")}
    dims = dims or names
    coords = {names[0]: (dims[0], x / size, attrs), names[1]: (dims[1], y / size, attrs)}
    if names[0] != "lon" and rng.random() < 0.5:
        gridded = dims[0] != dims[1]
        lon, lat = moved(*(np.meshgrid(x, y) if gridded else (x, y)), system, "EPSG:4326")
        own = dims[::-1] if gridded else dims[0]
        coords |= {"lon": (own, lon), "lat": (own, lat)}
    return xr.Dataset({"mapping": ((), 0, mapping)}, coords), names


def any_table(rng, folder):
    """The survey in a CRS and container drawn at random, and the names of its position."""
    system = SYSTEMS[rng.integers(len(SYSTEMS))]
    x, y = moved(LON, LAT, "EPSG:4326", system)
    container = rng.choice(["Dataset", "NetCDF", "points", "columns", "GeoParquet"])
    if container in ("Dataset", "NetCDF"):
        data, names = cf_dataset(rng, system, x, y, ("site", "site"))
        data["z"] = "site", Z, {"grid_mapping": "mapping"}
        if container == "NetCDF":
            data.to_netcdf(folder)
        return folder if container == "NetCDF" else data, names
    own = container == "columns" or rng.random() < 0.5
    columns = {"b": y, "a": x, "z": Z} if own else {}
    data = geopandas.GeoDataFrame(
        columns, geometry=geopandas.points_from_xy(x, y, Z), crs=parsed(system)
    )
    if container == "GeoParquet":
        data.to_parquet(folder, geometry_encoding=rng.choice(["WKB", "geoarrow"]))
    return folder if container == "GeoParquet" else data, ("a", "b") if own else ("x", "y")


def any_grid(rng):
    """A grid drawn at random, and the longitudes and latitudes of its cells."""
    system = SYSTEMS[rng.integers(len(SYSTEMS))]
    xs, ys = moved([9.04, 9.16], [45.03, 45.12], "EPSG:4326", system)
    x, y = np.linspace(*xs, 4), np.linspace(*ys, 3)[:: rng.choice([1, -1])]
    grid, names = cf_dataset(rng, system, x, y, None)
    grid = grid.transpose(*rng.permutation(names).tolist())
    return grid, moved(*np.meshgrid(x, y), system, "EPSG:4326")


@pytest.fixture(scope="module")
def model():
    return ss.fit("z ~ tps(lon, lat)", {"lon": LON, "lat": LAT, "z": Z}, crs=4326)


def at(model, lon, lat):
    rows = pd.DataFrame({"lon": np.ravel(lon), "lat": np.ravel(lat)})
    return model.predict(rows).estimate.to_numpy().reshape(np.shape(lon))


@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_crs_units_axis_order_and_container_gives_the_same_map(model, seed, tmp_path):
    rng = np.random.default_rng(seed)
    data, names = any_table(rng, tmp_path / "survey")
    fitted = ss.fit("z ~ tps({}, {})".format(*rng.permutation(names)), data)
    assert fitted.coords == names
    # A thin plate changes only with a projection's distortion of shapes. That is greatest for the
    # rotated pole, where it is 0.3%. A shift of 20 m would be caught.
    close = {"atol": 2e-3, "rtol": 0}
    grid, cells = any_grid(rng)
    for each in (grid, ss.grid(fitted, like=grid)):
        assert_allclose(fitted.predict(each).estimate, at(model, *cells), **close)
    assert_allclose(model.predict(grid).estimate, at(model, *cells), atol=1e-6)
    points, _ = any_table(rng, tmp_path / "points")
    assert_allclose(fitted.predict(points).estimate, at(model, LON, LAT), **close)

    fitted.to_zarr(grid, tmp_path / "map.zarr", se=False)
    written = xr.open_zarr(tmp_path / "map.zarr")
    y, x = written.estimate.dims
    crs = written.spatial_ref.attrs["crs_wkt"]
    assert_allclose(moved(*np.meshgrid(written[x], written[y]), crs, "EPSG:4326"), cells, atol=1e-7)


def test_angles_in_radians(model):
    xs, ys = moved([9.04, 9.16], [45.03, 45.12], "EPSG:4326", GEOSTATIONARY)
    height, radians = GEOSTATIONARY["perspective_point_height"], {"units": "rad"}
    scan = xr.Dataset(
        {"imager": ((), 0, GEOSTATIONARY)},
        {"x": ("x", np.divide(xs, height), radians), "y": ("y", np.divide(ys, height), radians)},
    )
    expected = at(model, *moved(*np.meshgrid(xs, ys), GEOSTATIONARY, "EPSG:4326"))
    assert_allclose(model.predict(scan).estimate, expected, atol=1e-6)
    mesh = xr.Dataset(
        coords={
            "clon": ("cell", np.radians(LON), radians | {"standard_name": "longitude"}),
            "clat": ("cell", np.radians(LAT), radians | {"standard_name": "latitude"}),
        }
    )
    assert_allclose(model.predict(mesh).estimate, at(model, LON, LAT), atol=1e-6)


def test_units_count_without_a_grid_mapping():
    x, y = moved(LON, LAT, "EPSG:4326", UTM)
    model = ss.fit("z ~ tps(x, y, k=20)", {"x": x, "y": y, "z": Z}, crs=UTM)
    east, north, km = np.array([505.0, 510]), np.array([4990.0, 4995]), {"units": "km"}
    expected = model.predict(ss.grid(x=1000 * east, y=1000 * north)).estimate
    grid = xr.Dataset(coords={"x": ("x", east, km), "y": ("y", north, km)})
    for each in (grid, ss.grid(model, like=grid)):
        assert_allclose(model.predict(each).estimate, expected)
    stale = xr.Dataset(coords={"x": ("x", 1000 * east, km), "y": ("y", 1000 * north, km)})
    with pytest.warns(ss.ScalesplineWarning, match="cannot be in km"):
        assert_allclose(model.predict(stale).estimate, expected)
    degrees = xr.Dataset(
        coords={
            "lon": ("lon", LON[:1], {"units": "degrees_east"}),
            "lat": ("lat", LAT[:1], {"units": "degrees_north"}),
        }
    )
    expected = model.predict({"x": x[:1], "y": y[:1]}).estimate
    for each in (degrees, ss.grid(model, like=degrees)):
        assert_allclose(model.predict(each).estimate[0], expected)


def test_columns_that_a_conversion_left_behind(model):
    columns = {"lon": LON, "lat": LAT, "z": Z}
    frame = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(LON, LAT), crs=4326)
    for each in (frame.to_crs(UTM), frame.set_geometry(frame.to_crs(UTM).buffer(50))):
        assert ss.fit("z ~ tps(lon, lat, k=10)", each).crs.to_epsg() == 4326
        assert_allclose(model.predict(each).estimate, at(model, LON, LAT))
    x, y = moved(LON, LAT, "EPSG:4326", UTM)
    with pytest.warns(ss.ScalesplineWarning, match="do not match the geometry"):
        assert ss.fit("z ~ tps(x, y, k=10)", frame.assign(x=x, y=y)).crs is None


def test_a_crs_that_is_overruled_or_missing_is_pointed_out():
    points = geopandas.GeoDataFrame({"z": Z}, geometry=geopandas.points_from_xy(LON, LAT), crs=4326)
    with pytest.warns(ss.ScalesplineWarning, match="converts nothing"):
        ss.fit("z ~ tps(x, y, k=10)", points, crs=UTM)
    plane = ss.fit("z ~ tps(lon, lat, k=10)", {"lon": LON, "lat": LAT, "z": Z})
    with pytest.warns(ss.ScalesplineWarning, match="wholly outside"):
        ss.grid(plane, like=ss.grid(x=[5e5, 6e5], y=[5e6, 6e6], crs=UTM))
    with pytest.raises(ss.ScalesplineError, match="no third coordinate"):
        ss.fit("z ~ tps(x, y, k=10)", points.drop(columns="z"))
