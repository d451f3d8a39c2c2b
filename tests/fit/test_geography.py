"""Under a geographic CRS, distances are on the ground."""

import numpy as np
import pyproj
import pytest
from geopandas import GeoDataFrame, points_from_xy
from numpy.testing import assert_allclose
from surveys import gap_in_standard_errors, survey

import scalespline as ss

WGS84 = "EPSG:4326"


def placed(data, west, south=58.0):
    return data.assign(lon=west + 4 * data.x, lat=south + 2 * data.y)


def signed(data):
    return data.assign(lon=(data.lon + 180) % 360 - 180)


@pytest.mark.parametrize("term", ["tps", "matern"])
def test_the_fit_is_that_on_a_local_projection(term):
    data, new = placed(survey(150), 10), placed(survey(50, 1), 10)
    project = pyproj.Transformer.from_crs(
        WGS84, "+proj=aeqd +lon_0=12 +lat_0=59 +ellps=WGS84", always_xy=True
    )
    for each in (data, new):
        each["east"], each["north"] = project.transform(each.lon, each.lat)
    ground, plane = (
        ss.fit(f"z ~ {term}(lon, lat)", data, crs=WGS84),
        ss.fit(f"z ~ {term}(east, north)", data),
    )
    assert (
        gap_in_standard_errors(ground.predict(new, se=True), plane.predict(new, se=True))[1] < 0.01
    )
    assert_allclose(ground.smoothing, plane.smoothing, rtol=0.01)


@pytest.mark.parametrize("engine", ["exact", "lattice"])
@pytest.mark.parametrize(
    "term",
    ["tps(lon, lat, k=40)", "lon + matern(lon, lat, k=40, range=1e5)", "sphere(lon, lat, k=40)"],
)
def test_longitude_conventions_and_the_date_line(term, engine):
    data, new = survey(800), survey(50, 1)
    expected = ss.fit(f"z ~ {term}", placed(data, 10), crs=WGS84, engine=engine).predict(
        placed(new, 10), se=True
    )
    for west in (178, 245, 358):
        model = ss.fit(f"z ~ {term}", signed(placed(data, west)), crs=WGS84, engine=engine)
        for each in (placed(new, west), signed(placed(new, west))):
            assert_allclose(model.predict(each, se=True), expected, atol=1e-5)


def test_a_survey_around_the_pole():
    data = survey(4000)
    east, north = data.x - 0.5, data.y - 0.5
    data = data.assign(lon=np.degrees(np.arctan2(north, east)), lat=90 - 5 * np.hypot(east, north))
    for engine in ("exact", "lattice"):
        model = ss.fit("z ~ tps(lon, lat, k=50)", data, crs=WGS84, engine=engine)
        assert (model.predict(data).estimate - data.truth).std() < 0.04


def test_great_circles_only_where_the_covariance_is_valid():
    data = survey(150).assign(lon=lambda d: 300 * d.x, lat=lambda d: 120 * d.y - 60)
    model = ss.fit(
        'z ~ matern(lon, lat, nu=0.5, range=5e6, distance="great_circle")', data, crs=WGS84
    )
    spline = model._fitted.basis.spline("matern(lon, lat)")
    metres = pyproj.Geod(a=6371008.8, f=0).inv(*spline.knots[0], *spline.knots[-1])[2]
    assert spline.raw(spline.knots[:1])[1][0, -1] == pytest.approx(np.exp(-metres / 5e6))
    with pytest.raises(ss.ScalesplineError, match="valid covariance"):
        ss.fit('z ~ matern(lon, lat, distance="great_circle")', data, crs=WGS84)
    with pytest.raises(ss.ScalesplineError, match=r"too wide.*sphere\("):
        ss.fit("z ~ tps(lon, lat)", data, crs=WGS84)


def test_swapped_columns_are_suspected():
    with pytest.raises(ss.ScalesplineError, match="swapped"):
        ss.fit("z ~ tps(lat, lon)", placed(survey(50), 120), crs=WGS84, coords=("lat", "lon"))


def test_a_geodataframe_brings_its_crs():
    geopandas = pytest.importorskip("geopandas")
    data = placed(survey(100), 10)
    points = geopandas.GeoDataFrame(
        {"z": data.z}, geometry=geopandas.points_from_xy(data.lon, data.lat), crs=WGS84
    )
    model = ss.fit("z ~ tps(x, y)", points)
    assert model.crs.to_epsg() == 4326
    assert_allclose(
        model.predict(points), ss.fit("z ~ tps(lon, lat)", data, crs=WGS84).predict(data)
    )


def test_a_latitude_by_name_is_not_read_as_x():
    data = placed(survey(100), 10)
    with pytest.raises(ss.ScalesplineError, match="swapped"):
        ss.fit("z ~ tps(lat, lon)", data, crs=WGS84)
    assert ss.fit("z ~ tps(lat, lon)", data, crs=WGS84, coords=("lon", "lat")).converged


def test_a_resolution_in_metres_is_not_taken_for_degrees():
    model = ss.fit("z ~ tps(lon, lat, k=10)", placed(survey(100), 10), crs=WGS84)
    with pytest.raises(ss.ScalesplineError, match="in degrees"):
        ss.grid(model, resolution=1000)


@pytest.mark.parametrize("action", ["predict", "update", "residuals", "diagnostics", "basis"])
def test_points_in_another_crs_are_converted(action, tmp_path):
    data = placed(survey(100), 10)
    points = GeoDataFrame(data[["z"]], geometry=points_from_xy(data.lon, data.lat), crs=WGS84)
    points.to_parquet(tmp_path / "points.parquet")
    use = getattr(ss.fit("z ~ tps(x, y, k=15)", points.to_crs(32632)), action)
    figures = {"update": lambda model: model.edf, "diagnostics": lambda found: found.table}
    figure = figures.get(action, np.asarray)
    expected = figure(use(points.to_crs(32632)))
    for each in (points, tmp_path / "points.parquet"):
        assert_allclose(figure(use(each)), expected, rtol=1e-6, atol=1e-8)
