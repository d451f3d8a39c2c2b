"""field() on the sphere and within a polygon."""

import pickle
import re
from dataclasses import replace

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import scalespline as ss
from scalespline._terms.chart import UNIT_SPHERE, earth_centred
from scalespline._terms.domain import domain_of
from scalespline._terms.field.coast_mesh import CoastMesh
from scalespline._terms.field.globe_mesh import GlobeMesh
from scalespline._terms.field.globe_plan import too_wide_for_a_plane
from scalespline._terms.field.mesh import Mesh
from scalespline._terms.field.rings import Rings
from scalespline._terms.term_kinds import parse

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")

ON_GLOBE = "z ~ field(lon, lat, resolution=7.5, adaptive=False)"
WITHIN = "z ~ field(x, y, within='sea', resolution=0.08, adaptive=False)"
# A wall far thinner than any cell runs right across, and there is an island.
SEA = shapely.box(0, 0, 1, 1) - shapely.LineString([(0.43, -1), (0.58, 2)]).buffer(1e-4)
SEA -= shapely.Point(0.2, 0.5).buffer(0.1, 4)


def in_degrees(vectors):
    x, y, z = vectors.T
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return pd.DataFrame({"lon": lon, "lat": lat})


def as_vectors(rows):
    return earth_centred(rows.lon, rows.lat, UNIT_SPHERE)


def on_globe(n, seed, south=-90):
    rng = np.random.default_rng(seed)
    lat = np.degrees(np.arcsin(rng.uniform(np.sin(np.radians(south)), 1, n)))
    rows = pd.DataFrame({"lon": rng.uniform(-180, 180, n), "lat": lat})
    x, y, z = as_vectors(rows).T
    truth = np.sin(2 * x + y) + np.cos(2 * y + z)
    return rows.assign(truth=truth, z=truth + rng.normal(0, 0.2, n))


def at_sea(n, seed):
    x, y, noise = (rng := np.random.default_rng(seed)).random(n), rng.random(n), rng.normal(size=n)
    truth = np.sin(3 * y) + x + 3 * (x > 0.48 + 0.05 * y)
    return pd.DataFrame({"x": x, "y": y, "truth": truth, "z": truth + 0.1 * noise})


def inside(rows):
    return rows[shapely.intersects_xy(SEA, rows.x, rows.y)]


GLOBAL, COASTAL = on_globe(500, 0), at_sea(400, 0)


@pytest.fixture(scope="module")
def globe():
    return ss.fit(ON_GLOBE, GLOBAL, crs="EPSG:4326")


@pytest.fixture(scope="module")
def coast():
    return ss.fit(WITHIN, COASTAL, objects={"sea": SEA})


def levels_of(model):
    return [block.fitted[0] for block in model._fitted.basis.sparse_blocks]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def dense_precision(level, stiffness, areas):
    """M·Π(κ² + M⁻¹K), with each factor scaled as a level's is."""
    added = [0, 0] if level.uniform else [0, level.tension, level.stiffness][: level.order]
    shifts, laplacian = level.reach**-2 + np.array(added), stiffness / areas[:, None]
    factors = [(k * np.eye(level.size) + laplacian) / (k + 0.5) for k in shifts]
    return areas[:, None] * np.linalg.multi_dot(factors)


def assert_equals_dense(model, data, new, columns, precision):
    levels, n = levels_of(model), len(data)
    old, fresh = (
        np.column_stack([np.ones(len(rows)), *(columns(k.mesh, rows) for k in levels)])
        for rows in (data, new)
    )
    priors = [n * own * precision(k) for own, k in zip(model.smoothing, levels, strict=True)]
    system = old.T @ old + block_diag(0, *priors)
    solved = np.linalg.solve(system, np.column_stack([old.T @ data.z, fresh.T]))
    variance = data.z @ (data.z - old @ solved[:, 0]) / (n - 1)
    determinant = np.linalg.slogdet(system)[1] - sum(np.linalg.slogdet(k)[1] for k in priors)
    deviance = (n - 1) * (1 + np.log(2 * np.pi * variance)) + determinant
    predicted = model.predict(new, se=True)
    assert_allclose(predicted.estimate, fresh @ solved[:, 0], atol=1e-6)
    # The fine level ends near the rows, and the error holds the variance that it misses.
    missed = levels[1].prior_variances(new.iloc[:, :2].to_numpy())[1] / (
        n * model.smoothing.iloc[1]
    )
    spanned = (fresh * solved[:, 1:].T).sum(axis=1)
    assert_allclose(predicted.se**2, variance * (spanned + missed), rtol=1e-6)
    assert model.log_likelihood == pytest.approx(-deviance / 2, abs=1e-4)


def quadratic(u):
    return np.where(abs(u) < 0.5, 0.75 - u**2, np.maximum(1.5 - abs(u), 0) ** 2 / 2)


def ring_columns(mesh, rows):
    (lon, lat), step = mesh.centres().T, mesh.step[0]
    lengths = np.round(360 * np.cos(np.radians(lat)) / step)
    east, north = rows.lon.to_numpy()[:, None] - lon, rows.lat.to_numpy()[:, None]
    along = quadratic(((east + 180) % 360 - 180) * lengths / 360)
    across, wave = quadratic((north - lat) / step), 2 * np.cos(np.radians(east))
    over = quadratic((np.sign(lat) * 180 - north - lat) / step)
    return np.where(lengths == 3, (across * (1 + wave) + over * (1 - wave)) / 3, across * along)


def cotangent_precision(level):
    """The convex hull of points on a sphere is their Delaunay triangulation."""
    mesh, stiffness = level.mesh, np.zeros((level.size, level.size))
    lon, lat = mesh.centres().T
    vectors = earth_centred(lon, lat, UNIT_SPHERE)
    triangles = ConvexHull(vectors).simplices
    for turn in range(3):
        a, b, c = np.roll(triangles, turn, axis=1).T
        u, v = vectors[a] - vectors[c], vectors[b] - vectors[c]
        np.add.at(stiffness, (a, b), -(u * v).sum(1) / np.linalg.norm(np.cross(u, v), axis=1) / 2)
    stiffness += stiffness.T
    around = 360 * np.cos(np.radians(lat)) / mesh.step[0]
    return dense_precision(level, stiffness - np.diag(stiffness.sum(1)), around / around.round())


def test_on_the_globe_it_equals_a_dense_solution(globe):
    new = pd.concat([on_globe(40, 1), on_globe(10, 2, 85)], ignore_index=True)
    assert_equals_dense(globe, GLOBAL, new, ring_columns, cotangent_precision)


def test_the_spheres_laplacian_has_the_spectrum_of_the_harmonics():
    rings = Rings(16)
    own = GlobeMesh(rings, 1, (0, 1), 2, rings.near(np.zeros((1, 2)), 180), True).operators
    matrix = sparse.csr_array((own.terms[:2].sum(axis=0), own.pattern.indices, own.pattern.indptr))
    values = np.linalg.eigvalsh(matrix.toarray())[:9] * (16 / np.pi) ** 2
    assert_allclose(values, [0, 2, 2, 2, 6, 6, 6, 6, 6], rtol=0.04, atol=1e-9)


def test_no_seam_and_one_value_at_each_pole(globe):
    def at(lon, lat):
        return globe.predict(pd.DataFrame({"lon": lon, "lat": lat}), se=True).to_numpy()

    around = np.linspace(-180, 360, 55)
    for pole in (-90, 90):
        assert np.ptp(at(around, pole), axis=0).max() < 1e-10
    for seam in (180, globe._fitted.encoder.central_longitude + 180):
        assert_allclose(at(seam - 1e-6, around / 4), at(seam + 1e-6, around / 4), atol=1e-6)


@pytest.mark.parametrize("resolution", [2, 7.5, 7])
def test_a_grid_over_a_global_survey_has_each_meridian_once(globe, resolution):
    grid = ss.grid(globe, resolution=resolution)
    assert grid.lon[0] == -180
    assert grid.lon.size * resolution == pytest.approx(360, abs=resolution / 2)
    assert abs(grid.lat).max() <= 90


def test_turning_the_globe_hardly_changes_the_map(globe):
    def turned(rows):
        vectors = Rotation.from_rotvec([0.9, 0.7, 0.4]).apply(as_vectors(rows))
        return in_degrees(vectors).assign(z=rows.z)

    new = on_globe(500, 1)
    before = globe.predict(new, se=True)
    # The columns' order must not matter either.
    swapped = ON_GLOBE.replace("lon, lat", "lat, lon")
    model = ss.fit(swapped, turned(GLOBAL), crs="EPSG:4326", coords=("lon", "lat"))
    assert rms((model.predict(turned(new)).estimate - before.estimate) / before.se) < 0.3
    assert rms(before.estimate - new.truth) < 0.1


def test_noise_varies_over_the_globe():
    data = on_globe(2000, 7)
    data["z"] = data.truth + (data.z - data.truth) * np.where(abs(data.lon) > 90, 2, 0.5)
    model = ss.fit("z ~ field(lon, lat, resolution=7.5)", data, crs="EPSG:4326")
    ends = model.predict(pd.DataFrame({"lon": [0, 180], "lat": 0}), interval="prediction")
    assert_allclose((ends.upper - ends.lower) / 3.92, [0.1, 0.4], rtol=0.4)


def test_a_small_cap_about_a_pole():
    data, new = on_globe(400, 3, 89.9), on_globe(200, 4, 89.91)
    x, y, _ = as_vectors(pd.concat([data, new])).T * 1500
    truth, noise = np.sin(x + y / 2), data.z - data.truth
    formula = "z ~ field(lon, lat, resolution=0.01)"
    model = ss.fit(formula, data.assign(z=truth[:400] + noise), crs="EPSG:4326")
    assert rms(model.predict(new).estimate - truth[400:]) < 0.08
    far = model.predict(pd.DataFrame({"lon": [0], "lat": 0}), terms="field(lon, lat)", se=True)
    assert far.se[0] ** 2 == pytest.approx(model.covariance_parameters.variance.sum())


@pytest.mark.parametrize(
    ("west", "east", "south", "north", "wide"),
    [
        (-115, -105, 20, 30, False),
        (170, 190, -50, -40, False),
        (-180, 180, -5, 5, True),
        (-10, 40, 35, 70, True),
        (0, 30, 88, 89.5, True),
    ],
)
def test_the_extent_chooses_the_geometry(west, east, south, north, wide):
    points = np.random.default_rng(0).uniform([west, south], [east, north], (100, 2))
    assert too_wide_for_a_plane(points) is wide


def test_overlaps_hold_every_pair_that_a_row_touches(globe):
    points = pd.concat([on_globe(3000, 5), on_globe(500, 6, 70)])[["lon", "lat"]].to_numpy()
    coarse, fine = (each.mesh for each in levels_of(globe))
    hats = replace(fine, degree=1)
    for a, b in ((coarse, coarse), (coarse, fine), (hats, coarse), (hats, hats)):
        touched = (abs(a.columns(points)).T @ abs(b.columns(points))).toarray() > 0
        assert a.overlaps(b).toarray()[touched].all()
    assert_allclose(hats.squares(points), hats.columns(points).power(2).sum(axis=1))


def pieces_of(mesh):
    """Each copy's polygon, found afresh in the order of the mesh's own."""
    boxes = shapely.box(*mesh.base.supports().T)
    every = [(k, part) for k, box in enumerate(boxes) for part in shapely.get_parts(box & SEA)]
    every = [(k, part) for k, part in every if part.area > 1e-12]
    assert [k for k, _ in every] == mesh.copies.nodes.tolist()
    pairs = zip(every, mesh.copies.shapes, strict=True)
    whole = [boxes[k] & SEA for k, _ in every]
    parts = [
        part if own is None else min(shapely.get_parts(both), key=own.centroid.distance)
        for ((_, part), own), both in zip(pairs, whole, strict=True)
    ]
    return np.array(parts), mesh.base.indices[mesh.copies.nodes]


def cut_columns(mesh, rows):
    (parts, _), points = pieces_of(mesh), rows[["x", "y"]].to_numpy()
    splines = quadratic((points[:, None] - mesh.centres()) / mesh.step).prod(axis=2)
    return splines * shapely.intersects_xy(parts, points[:, :1], points[:, 1:])


def cut_precision(level):
    mesh, (parts, indices) = level.mesh, pieces_of(level.mesh)
    (xx, yy, xy), cell, origin = level._anisotropy, mesh.step.prod(), mesh.base.origin
    along_x, along_y = np.kron([-1, 1], np.eye(2)), np.kron(np.eye(2), [-1, 1])
    mixed = np.outer(along_x.mean(axis=0), along_y.mean(axis=0))
    square = (xx * along_x.T @ along_x + yy * along_y.T @ along_y) / 2 + xy * (mixed + mixed.T)
    stiffness, moves = np.zeros((level.size, level.size)), np.array([*np.ndindex(2, 2)])
    for first in np.unique((indices[:, None] - moves).reshape(-1, 2), axis=0):
        box = shapely.box(*origin + (first - 1) * mesh.step, *origin + (first + 1) * mesh.step)
        ours = (indices == (first + moves)[:, None]).all(axis=2)
        for part in shapely.get_parts(box & SEA):
            if part.area > 1e-12:
                near = np.flatnonzero(ours.any(axis=0))
                near = near[shapely.intersects(parts[near], part.point_on_surface())]
                weight = 0.1 + 0.9 * part.area / (4 * cell)
                stiffness[np.ix_(near, near)] += weight * ours[:, near].T @ square @ ours[:, near]
    return dense_precision(level, stiffness, 0.1 + 0.9 * shapely.area(parts) / (9 * cell))


def test_within_a_polygon_it_equals_a_dense_solution(coast):
    new = inside(at_sea(60, 1))
    assert_equals_dense(coast, inside(COASTAL), new, cut_columns, cut_precision)


def test_away_from_a_coast_the_operators_are_the_planes():
    kept = np.flatnonzero(np.random.default_rng(0).random(56) < 0.8)
    plane = Mesh(np.zeros(2), np.ones(2), np.array([1.0, 2.0]), (7, 8), 2).with_nodes(kept)
    cut = CoastMesh.of(plane, shapely.box(-9, -9, 19, 19), False).operators
    for a, b in zip(cut.terms, plane.operators.terms, strict=True):
        a, b = (
            sparse.csr_array((values, own.pattern.indices, own.pattern.indptr)).toarray()
            for values, own in ((a, cut), (b, plane.operators))
        )
        assert_allclose(a, b, atol=1e-12)


def test_it_keeps_a_step_across_a_thin_wall(coast):
    y = np.linspace(0, 1, 30)
    for offset, level in ((-2e-4, 0), (2e-4, 3)):
        x = 0.48 + 0.05 * y + offset
        estimate = coast.predict(pd.DataFrame({"x": x, "y": y})).estimate
        assert rms(estimate - np.sin(3 * y) - x - level) < 0.08


def test_rows_outside_are_counted_and_named(coast):
    count = len(COASTAL) - len(inside(COASTAL))
    assert coast.n == len(COASTAL) - count < len(COASTAL)
    text = rf"{count} row\(s\) were dropped because they lie outside the polygon 'sea' of field"
    assert re.search(text, " ".join(coast.summary().split()))
    named = r"2 row\(s\).*outside the polygon 'sea'.*first is at x = 2, y = "
    with pytest.warns(ss.ScalesplineWarning, match=named):
        assert coast.update(COASTAL[:5].assign(x=[0.7, 0.8, 0.9, 2, 3])).n == coast.n + 3


@pytest.mark.filterwarnings("error::scalespline.ScalesplineWarning")
def test_cells_outside_are_nan_in_the_map_of_a_stored_model(coast, tmp_path):
    coast.save(tmp_path / "model")
    grid = ss.grid(x=(-0.25, 1.25, 0.03125), y=(1.25, -0.25, -0.03125))
    ss.load(tmp_path / "model").to_zarr(grid, tmp_path / "map")
    cells = xr.open_zarr(tmp_path / "map").to_dataframe().reset_index()
    assert (cells.estimate.notna() == shapely.intersects_xy(SEA, cells.x, cells.y)).all()
    direct = pickle.loads(pickle.dumps(coast)).predict(cells[["x", "y"]], se=True)
    assert_allclose(cells[["estimate", "se"]], direct, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("polygon", "message"),
    [
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "'sea'.*invalid: Self-intersection"),
        (shapely.box(5, 5, 6, 6), "No row lies within the polygon 'sea'.*400 lie outside"),
        (shapely.Polygon(), "'sea'.*is empty"),
        (SEA.boundary, "'sea'.*is a MultiLineString"),
        (geopandas.GeoSeries([SEA, None]), "'sea'.*at row 1, is empty"),
        (COASTAL, "'sea'.*must be a shapely polygon"),
        (3, "'sea'.*must be a shapely polygon"),
    ],
)
def test_a_bad_polygon_is_named(polygon, message):
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit(WITHIN, COASTAL, objects={"sea": polygon})


@pytest.mark.parametrize(
    ("shape", "source", "target", "within", "beyond"),
    [
        # A ring about the pole, a box across the date line, and a cap with a seam.
        (
            shapely.box(-2e6, -2e6, 2e6, 2e6) - shapely.box(-2e5, -2e5, 2e5, 2e5),
            3413,
            4326,
            [(180, 80), (-180, 80), (0, 80), (135, 80)],
            [(0, 89.9), (180, 60)],
        ),
        (shapely.box(5e5, 0, 12e5, 1e6), 32660, 4326, [(179, 5), (-179, 5)], [(0, 5), (170, 5)]),
        (shapely.box(-180, 70, 180, 90), 4326, 3413, [(-1e6, 1e6), (0, 0)], [(3e6, 0)]),
    ],
)
def test_a_polygon_is_converted_to_the_surveys_crs(shape, source, target, within, beyond):
    given, atom = geopandas.GeoSeries([shape], crs=source), parse(WITHIN).atoms[0]
    domain = domain_of(atom, given, f"EPSG:{target}", ("x", "y"))
    x, y = np.array([*within, *beyond], float).T
    assert domain.excludes({"x": x, "y": y}).tolist() == [False] * len(within) + [True] * len(
        beyond
    )
    assert shapely.contains_xy(domain.shape, *within[0])


def test_an_ocean_is_cut_by_land_and_not_by_the_date_line(tmp_path):
    ocean = shapely.box(-180, -60, 180, 90) - shapely.box(-180, 10, 180, 10.01)
    data = GLOBAL.assign(z=GLOBAL.z + 4 * (GLOBAL.lat > 10))
    formula = ON_GLOBE.replace("adaptive", "within='ocean', adaptive")
    ss.fit(formula, data, crs="EPSG:4326", objects={"ocean": ocean}).save(tmp_path / "model")
    model, new = ss.load(tmp_path / "model"), on_globe(300, 1, -60)
    assert rms(model.predict(new).estimate - new.truth - 4 * (new.lat > 10)) < 0.12
    edges = pd.DataFrame({"lon": [179.99999, -179.99999, 0, 170, 0], "lat": [8, 8, 90, 90, -70]})
    west, east, pole, again, land = model.predict(edges).estimate
    assert_allclose([west, pole], [east, again], atol=1e-5)
    assert np.isnan(land)
