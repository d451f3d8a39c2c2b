"""What the command guesses is checked against the values, and polygons set a grid's extent."""

import io

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_array_equal

import scalespline as ss
from scalespline._cli import main
from scalespline._cli.column_choice import formula_for
from scalespline._data.options import ReadOptions
from scalespline._data.places.plausibility import position_doubt
from scalespline._data.sources import open_source
from scalespline._maps.collar import EmptyCells
from scalespline._maps.region import GridBox

UTM, WEST, SOUTH = "EPSG:32632", 500_000, 5_000_000
QUICK = "--no-picture --no-se --folds 0 --overwrite"
RNG = np.random.default_rng(0)
X, Y = RNG.uniform(200, 800, (2, 60)) + np.array([[WEST], [SOUTH]])
Z = 6 + (X - WEST) / 1000 + RNG.normal(0, 0.01, 60)
FARM = shapely.box(WEST, SOUTH, WEST + 1000, SOUTH + 1000)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(text):
    return main(text.split())


def guessed(data):
    try:
        return formula_for(open_source(data, None, ReadOptions()), None, [], [])
    except ss.ScalesplineError as error:
        return str(error)


@pytest.mark.parametrize(
    ("columns", "heights", "expected"),
    [
        ({"pid": 1001 + np.arange(60)}, Z, "z ~"),
        ({"shot": 10 * RNG.permutation(60)}, Z, "z ~"),
        ({"station": RNG.permutation(9000)[:60]}, None, "no column of numbers"),
        ({"code": RNG.choice([10, 20], 60)}, Z, "'code', 'z'"),
        ({"elevation": Z.round(3)}, Z, "elevation ~"),
        ({"ph": Z}, 0 * Z, "ph ~"),
        ({"shot": np.arange(60)}, None, "no column of numbers"),
        ({"shot": np.arange(60), "count": RNG.poisson(3, 60)}, None, "count ~"),
    ],
)
def test_the_value_is_never_a_points_number(columns, heights, expected):
    points = geopandas.points_from_xy(X, Y, heights)
    assert expected in guessed(geopandas.GeoDataFrame(columns, geometry=points))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ([np.arange(60), X - WEST, Y - SOUTH, Z], "--names id x y z"),
        ([RNG.integers(1, 9, 60).cumsum(), X - WEST, Y - SOUTH, Z], "--names id x y z"),
        ([np.arange(60) // 20, X, Y, Z], "--names id x y z"),
        ([np.arange(60) // 20, X / 1e5, Y / 1e5, Z], "--names id x y z"),
        ([RNG.permutation(9000)[:60], X - WEST, Y - SOUTH, Z], "--names id x y z"),
        ([4e5 + np.arange(60) / 5, X, Y, Z], "--names id x y z"),
        ([X, Y, np.arange(60), Z], "--names"),
        ([Z, X, Y], "--names z x y"),
        ([np.sort(X).round(), Y.round(), Z, Z], "z ~ field(x, y)"),
        ([np.arange(60) % 10, np.arange(60) // 10 + 0.5, Z, Z], "z ~ field(x, y)"),
        ([X, Y, Z, np.arange(60)], "z ~ field(x, y)"),
        ([np.arange(60), np.zeros(60), Z, Z], "z ~ field(x, y)"),
    ],
)
def test_a_bare_file_may_not_begin_with_x(columns, expected):
    np.savetxt("a.xyz", np.transpose(columns), "%.10g")
    assert expected in guessed("a.xyz")


@pytest.mark.parametrize(
    ("names", "place", "crs", "expected"),
    [
        ("x y", (5e5, 5e6), UTM, None),
        ("x y", (1.1e6, 5e6), UTM, None),
        ("x y", (5e6, 5e5), UTM, "swapped"),
        ("x y", (9, 45), UTM, "seem to be degrees"),
        ("lon lat", (9, 45), "+proj=tmerc +lon_0=9 +lat_0=45", "seem to be degrees"),
        ("x y", (9, 45), "+proj=tmerc +lon_0=9 +lat_0=45", None),
        ("x y", (5e5, 5e6), 27700, "far outside"),
        ("x y", (-3e5, 2e5), 3031, None),
        ("x y", (245, 25), 4326, None),
        ("x y", (25, -115), 4326, "swapped"),
        ("x y", (50, -5), 4277, "swapped"),
        ("x y", (-170, 52), 4269, None),
        ("lon lat", (5e5, 20), 4326, "not in degrees"),
        ("Easting Northing", (30, 20), 4326, "names"),
    ],
)
def test_positions_are_checked_against_their_crs(names, place, crs, expected):
    doubt = position_doubt(tuple(names.split()), *np.reshape(place, (2, 1)), crs)
    assert doubt is None if expected is None else expected in doubt.cause


def test_a_doubt_stops_a_guess_and_warns_of_a_formula(capsys):
    pd.DataFrame({"x": Y, "y": X, "z": Z}).to_csv("a.csv", index=False)
    common = f"map a.csv -o a.tif --crs {UTM} --resolution 100 {QUICK}"
    assert run(common) == 2
    assert "--coords y x" in capsys.readouterr().err
    assert run(f"{common} --formula z~tps(x,y,k=9)") == 0
    assert "swapped" in capsys.readouterr().err
    assert run(f"{common} --formula z~tps(x,y,k=9) --coords y x") == 0
    assert "swapped" not in capsys.readouterr().err
    assert ss.open_map("a.tif").x.mean() == pytest.approx(WEST + 500, abs=100)


def test_latitude_first_in_a_formula_does_not_turn_the_map():
    pd.DataFrame({"lat": Y / 1e5, "lon": X / 1e5, "z": Z}).to_csv("a.csv", index=False)
    assert run(f"map a.csv -o a.tif --formula z~tps(lat,lon,k=9) --resolution 0.002 {QUICK}") == 0
    with rasterio.open("a.tif") as file:
        assert (file.crs.to_epsg(), round(file.bounds.left), round(file.bounds.top)) == (
            4326,
            5,
            50,
        )


@pytest.mark.parametrize(
    ("span", "start", "expected"),
    [
        ((-115, -105), 0, (245, 255)),
        ((245, 255), -180, (-115, -105)),
        ((-300, -20), -180, (-180, 180)),
        ((-300, -20), 0, (60, 340)),
        ((-300, -20), None, (60, 340)),
        ((-100, 100), 0, (0, 360)),
        ((-183, -178), -180, (177, 182)),
        ((-5, 5), 0, (-5, 5)),
        ((-359, -1), None, (-180, 180)),
    ],
)
def test_the_range_of_longitudes(span, start, expected):
    assert GridBox(span[0], 0, span[1], 1).in_longitudes_from(start)[::2] == expected


def test_polygons_set_the_extent_in_every_role(capsys):
    rows = pd.DataFrame({"x": X, "y": Y, "z": Z})
    rows.to_csv("a.csv", index=False)
    farm = geopandas.GeoDataFrame({"name": ["a"]}, geometry=[FARM], crs=UTM)
    farm.to_crs(4326).to_file("farm.gpkg")
    common = "--resolution 40 --mask farm.gpkg"
    formula = f"--formula z~tps(x,y,k=9) --crs {UTM} --model m.zarr"
    assert run(f"map a.csv -o a.tif {formula} {common} {QUICK}") == 0
    assert run(f"predict m.zarr -o b.tif {common} -q") == 0
    for name in ("a.tif", "b.tif"):
        assert 24**2 <= ss.open_map(name).estimate.count() <= 26**2
    capsys.readouterr()
    assert run("integrate m.zarr --resolution 7 --zones farm.gpkg") == 0
    said = capsys.readouterr()
    assert pd.read_csv(io.StringIO(said.out)).estimate[0] == pytest.approx(6.5e6, rel=0.01)
    assert not said.err
    model = ss.load("m.zarr")
    half = ss.grid(x=(WEST + 50, WEST + 450, 100), y=(SOUTH + 50, SOUTH + 450, 100))
    with pytest.warns(ss.ScalesplineWarning, match="covers 25% of zone 'a'"):
        model.integrate(half, by=farm.set_index("name"))
    with pytest.warns(ss.ScalesplineWarning, match="lie apart"):
        ss.grid(model, resolution=100, covering=shapely.box(0, 0, 100, 100))
    within = ss.fit('z ~ field(x, y, within="a", resolution=200)', rows, objects={"a": FARM})
    assert ss.grid(within, resolution=100).x[[0, -1]].values.tolist() == [WEST, WEST + 1000]


def test_a_grid_covers_polygons_across_the_date_line_and_round_a_pole():
    model = ss.fit(
        "z ~ x + y", {"x": X / 60 - 8164, "y": Y / 60 - 83420, "z": Z}, crs=4326, coords=("x", "y")
    )
    halves = [shapely.box(170, -85, 180, -75), shapely.box(-180, -85, -175, -75)]
    assert ss.grid(model, resolution=1, covering=halves).x[[0, -1]].values.tolist() == [170, 185]
    cap = geopandas.GeoSeries([shapely.Point(0, 0).buffer(1.5e6)], crs=3031)
    with pytest.warns(ss.ScalesplineWarning, match="far beyond"):
        grid = ss.grid(model, resolution=1, covering=cap)
    assert (grid.x.size, grid.y.min()) == (360, -90)


def test_the_collar_is_no_hole():
    row, column = np.mgrid[:80, :80]
    collar = (np.hypot(row - 40, column - 40) > 36) | (np.hypot(row - 40, column - 70) < 15)
    holes = ~collar & ((np.hypot(row - 40, column - 25) < 8) | (row == 20))
    found = EmptyCells.of(xr.DataArray(np.where(collar | holes, np.nan, 1)))
    assert np.count_nonzero(found.collar != collar) < 10
    assert found.holes[holes & (column > 15) & (column < 60)].all()
    notch = (row < 10) & (abs(column - 40) < 10)
    assert_array_equal(EmptyCells.of(xr.DataArray(np.where(notch, np.nan, 1))).holes, notch)


def test_tiles_keep_their_cells_and_their_collar():
    row, column = np.mgrid[:16, :20]
    heights = np.sin(row / 5) + column / 7
    collar, hole = row + column < 5, (row == 8) & (abs(column - 10) < 2)
    holed = np.where(collar | hole, np.nan, heights)
    for name, start in (("a.tif", 10), ("b.tif", 0)):
        corner = rasterio.Affine(3, 0, WEST + 1 + 3 * start, 0, -3, SOUTH)
        with rasterio.open(name, "w", "GTiff", 10, 16, 1, UTM, corner, "float64") as file:
            file.write(holed[:, start : start + 10], 1)
    assert run(f"map a.tif b.tif -o c.tif --formula z~tps(x,y,k=40) {QUICK}") == 0
    with rasterio.open("c.tif") as file:
        assert file.transform == corner
        filled = file.read(1)
    assert_array_equal(filled[~hole], holed[~hole])
    assert filled[hole] == pytest.approx(heights[hole], abs=0.01)


LAYOUTS = {
    "clusters": lambda t, rng: (
        rng.random((4, 2))[(4 * t).astype(int)] + rng.normal(0, 0.01, (len(t), 2))
    ),
    "line": lambda t, rng: np.outer(t, [1, rng.choice([0, 0.3])]),
    "ring": lambda t, rng: np.column_stack([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)]),
    "copies": lambda t, rng: rng.random((6, 2))[(rng.integers(2, 7) * t).astype(int)],
}


@pytest.mark.parametrize("seed", range(8))
def test_any_layout_gives_a_map_or_one_line_that_says_why_not(seed, capsys):
    rng = np.random.default_rng(seed)
    n = [5, 300, 8, 100, 40, 6, 20, 12][seed]
    x, y = list(LAYOUTS.values())[seed % 4](rng.random(n), rng).T
    rows = pd.DataFrame({"lon": 9 + x, "lat": 45 + y, "z": x + rng.normal(0, 0.1, n)})
    rows.to_csv("a.csv", index=False)
    if run("map a.csv -o a.tif" + " --no-picture" * (seed > 0)) == 0:
        at_rows = (
            ss.open_map("a.tif")
            .load()
            .sel(rows.to_xarray().rename(lon="x", lat="y")[["x", "y"]], "nearest")
        )
        assert np.isfinite(at_rows[["estimate", "se"]].to_array()).all()
    else:
        assert len(rows.drop_duplicates(["lon", "lat"])) < 4
        (line,) = capsys.readouterr().err.splitlines()
        assert "4 distinct positions" in line
