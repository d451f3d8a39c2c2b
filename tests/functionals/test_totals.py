from dataclasses import replace

import dask.dataframe as dd
import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from dense import ThinPlateSpace, matern
from distributed import Client
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtri

import scalespline as ss
from scalespline._cli import main
from scalespline._maps import tiling
from scalespline._predict.totals import cell_sample

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
MATERN = "matern(x, y, nu=1.5, range=0.2, variance=1)"


def survey(n):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, n))
    eta = np.sin(5 * x) * np.cos(4 * y)
    noisy = {"z": eta + rng.normal(0, 0.3, n), "count": rng.poisson(np.exp(eta))}
    others = {"hit": rng.binomial(3, expit(2 * eta)), "n": 3, "t": rng.integers(0, 5, n)}
    return pd.DataFrame({"x": x, "y": y, **noisy, **others})


DATA = survey(60)
GRID = ss.grid(x=(-0.15, 1.25, 0.1), y=(0.95, 0.05, -0.1))
GRID["zone"] = (GRID.x > 0.4) + 2 * (GRID.y > 0.3)
GRID["people"] = 1 + GRID.x**2 + GRID.y
CELLS = GRID.to_dataframe().reset_index()
W = (pd.get_dummies(CELLS.zone).to_numpy() * CELLS[["people"]].to_numpy()).T
OLD, NEW = DATA[["x", "y"]].to_numpy(), CELLS[["x", "y"]].to_numpy()


def kriged(kernel, null, noise, response, old=OLD, new=NEW):
    """The mean and covariance at the new points, from (4.2)."""
    t, blank = null(old), np.zeros((null(old).shape[1],) * 2)
    system = np.block([[kernel(old, old) + np.diag(noise * np.ones(len(old))), t], [t.T, blank]])
    right = np.hstack([kernel(new, old), null(new)])
    weights = np.linalg.solve(system, right.T)
    return weights[: len(old)].T @ response, kernel(new, new) - right @ weights


def field(a, b):
    return matern(cdist(a[:, :2], b[:, :2]), 1.5, 0.2)


def constant(points):
    return np.ones((len(points), 1))


def assert_totals(table, mean, covariance, weights=W):
    assert_allclose(table.estimate, weights @ mean, rtol=1e-6)
    assert_allclose(table.se, np.sqrt(np.diag(weights @ covariance @ weights.T)), rtol=1e-6)


@pytest.fixture(scope="module")
def plate():
    return ss.fit("z ~ tps(x, y)", DATA, smoothing=1e-4)


def test_a_thin_plate_equals_the_dense_posterior(plate):
    space, b = ThinPlateSpace(OLD), plate.sigma**2 / (60 * 1e-4)
    posterior = kriged(lambda u, v: b * space.kernel("s", u, v), space.phi, plate.sigma**2, DATA.z)
    table = plate.integrate(GRID, by="zone", area="people", level=0.9)
    assert_totals(table, *posterior)
    assert_allclose(table.upper - table.estimate, 1.6448536 * table.se)
    assert (list(table), list(table.index)) == (["estimate", "se", "lower", "upper"], [0, 1, 2, 3])
    average = plate.integrate(CELLS, by="zone", area="people", average=True, level=0.9)
    assert_allclose(average, table.div(W.sum(axis=1), axis=0))
    assert_totals(plate.integrate(GRID), *posterior, np.full((1, len(CELLS)), 0.01))


def test_a_curve_is_integrated_beyond_its_data():
    model = ss.fit("z ~ cubic(x)", DATA, smoothing=1e-4)
    grid, old = ss.grid(x=(-0.3, 1.5, 0.1)), DATA[["x"]].to_numpy()
    space, b = ThinPlateSpace(old), model.sigma**2 / (60 * 1e-4)
    posterior = kriged(
        lambda u, v: b * space.kernel("s", u, v),
        space.phi,
        model.sigma**2,
        DATA.z,
        old,
        grid.x.values[:, None],
    )
    assert_totals(model.integrate(grid), *posterior, np.full((1, 19), 0.1))


def test_totals_through_gaps_and_forecasts_equal_the_dense_posterior():
    data = DATA.assign(t=DATA.t.replace({2: 1, 3: 5}))
    model = ss.fit(
        "z ~ matern(x, y, nu=1.5, range=0.2):ar1(t, correlation=0.6)",
        data,
        knots={"matern(x, y)": OLD},
    )
    cells = CELLS[::7].merge(pd.DataFrame({"t": np.arange(-2, 9)}), how="cross")
    old, new = (each[["x", "y", "t"]].to_numpy() for each in (data, cells))
    b = model.covariance_parameters.variance.iloc[-1]
    posterior = kriged(
        lambda u, v: b * field(u, v) * 0.6 ** np.abs(u[:, 2:] - v[:, 2]),
        constant,
        model.sigma**2,
        data.z,
        old,
        new,
    )
    assert_totals(model.integrate(cells, by="zone"), *posterior, 1.0 * pd.get_dummies(cells.zone).T)
    assert_totals(model.integrate(cells, by="t"), *posterior, 1.0 * pd.get_dummies(cells.t).T)


def laplace(model, response, size):
    """The normal approximation at the mode, moved to the mean by the likelihood's skew."""
    eta = model.predict(DATA, scale="link").estimate.to_numpy()
    mean = np.exp(eta) if size is None else size * expit(eta)
    weight = mean if size is None else mean * expit(-eta)
    working = eta + (response - mean) / weight
    variances = np.diag(kriged(field, constant, 1 / weight, working, new=OLD)[1])
    log_slope = 1 if size is None else 1 - 2 * expit(eta)  # of the weight
    return kriged(field, constant, 1 / weight, working - variances * log_slope / 2)


def test_a_poisson_total_has_the_moments_of_a_sum_of_lognormals():
    model = ss.fit(f"count ~ {MATERN}", DATA, family="poisson")
    eta, covariance = laplace(model, DATA["count"], None)
    mean = np.exp(eta + np.diag(covariance) / 2)
    table = model.integrate(GRID, by="zone", area="people")
    assert_totals(table, mean, np.outer(mean, mean) * np.expm1(covariance))
    alone = model.integrate(CELLS[:3], by=["x", "y"]).sort_index(ascending=[True, False])
    ends = ["lower", "upper"]
    reach = ndtri([0.025, 0.975]) * np.sqrt(np.diag(covariance))[:3, None]
    assert_allclose(alone[ends], np.exp(eta[:3, None] + reach), rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_a_total_has_the_exact_posterior_mean_where_the_mode_would_bias_it(family, tmp_path):
    """Under a flat prior on η, a group's mean has a gamma or an inverse gamma posterior."""
    rng, group = np.random.default_rng(0), np.arange(200) // 10
    z = rng.poisson(2, 200) if family == "poisson" else rng.gamma(2, 1, 200)
    data = pd.DataFrame({"group": group, "z": z})
    ss.fit("z ~ factor(group)", data, family=family).save(tmp_path / "model")
    model = ss.load(tmp_path / "model")
    exact = z.sum() / (1 if family == "poisson" else 1 - 1 / (10 * model.dispersion))
    assert model.integrate(data).estimate[0] == pytest.approx(exact, rel=0.003)


def test_roughness_does_not_inflate_a_total():
    data = survey(400).assign(count=lambda d: d["count"] * (1 + 3 * (np.sin(40 * d.x) > 0)))
    model = ss.fit("count ~ matern(x, y, nu=0.5, range=0.3, k=12)", data, family="poisson")
    assert model._fitted.heaviest.roughness > 0.1
    assert model.integrate(data).estimate[0] == pytest.approx(data["count"].sum(), rel=0.01)


def test_a_prevalence_has_the_moments_of_quadrature():
    model = ss.fit(f"hit ~ {MATERN}", DATA, family="binomial", trials="n")
    eta, covariance = (each for each in laplace(model, DATA.hit, 3))
    z, w = np.polynomial.hermite_e.hermegauss(24)
    w, sd = w / w.sum(), np.sqrt(np.diag(covariance))
    rho = (covariance / np.outer(sd, sd)).clip(-1, 1)[:, :, None]
    own = expit(eta[:, None] + sd[:, None] * z)
    products = sum(
        weight
        * own[:, None, i]
        * (expit(eta[:, None] + sd[:, None] * (rho * z[i] + np.sqrt(1 - rho**2) * z)) @ w)
        for i, weight in enumerate(w)
    )
    table = model.integrate(GRID, by="zone", area="people", average=True)
    assert_totals(table, own @ w, products - np.outer(own @ w, own @ w), W / W.sum(1)[:, None])
    ends = ["lower", "upper"]
    expected = expit(eta[0] + ndtri([0.025, 0.975]) * sd[0])
    assert_allclose(model.integrate(CELLS[:1])[ends].iloc[0], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("z ~ matern(x, y, nu=0.5, range=0.3, k=15) + re(t)", {}),
        ("z ~ tps(x, k=6) * tps(y, k=6) + offset(n)", {}),
        ("z ~ matern(x, y, range=0.3, k=15):re(t)", {}),
        ("z ~ 1", {}),
    ],
)
def test_a_zone_of_one_cell_is_its_prediction(formula, options):
    model = ss.fit(formula, DATA, **options)
    cells = CELLS[::13].assign(t=lambda d: np.arange(len(d)), n=2.0, cell=lambda d: d.t)
    expected = model.predict(cells, se=True, interval="confidence")
    assert_allclose(model.integrate(cells, by="cell"), expected, rtol=1e-6)


def test_a_mixture_has_the_moments_of_its_members():
    model = ss.fit("count ~ matern(x, y, range=0.3, k=8)", DATA, family="poisson", method="nested")
    fitted, table = model._fitted, model.integrate(CELLS, by="zone")
    shares = np.array([each.weight for each in fitted.posteriors])
    members = [
        ss.Model(replace(fitted, posteriors=(replace(each, weight=1.0),))).integrate(
            CELLS, by="zone"
        )
        for each in fitted.posteriors
    ]
    assert len(members) > 1
    assert_allclose(table.estimate, shares @ [each.estimate for each in members])
    squares = shares @ [each.se**2 + each.estimate**2 for each in members]
    assert_allclose(table.se**2, squares - table.estimate**2, rtol=1e-6)


def test_new_levels_are_independent_of_each_other():
    model = ss.fit("z ~ re(t, variance=0.5)", DATA)
    same, distinct = (model.integrate({"t": each}).se.iloc[0] for each in ([8, 8], [8, 9]))
    assert same**2 - distinct**2 == pytest.approx(2 * 0.5)


def test_tiles_samples_tables_and_clusters_agree(plate, monkeypatch, tmp_path):
    expected = plate.integrate(GRID, by="zone", area="people")
    CELLS.to_csv(tmp_path / "cells.csv")
    for cells in (dd.from_pandas(CELLS, 3), tmp_path / "cells.csv"):
        pd.testing.assert_frame_equal(plate.integrate(cells, by="zone", area="people"), expected)
    monkeypatch.setattr(tiling, "_TILE_SIDE", 6)
    with Client(
        processes=False,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        protocol="tcp",
        set_as_default=False,
    ) as client:
        assert_allclose(
            plate.integrate(GRID.chunk(4), by="zone", area="people", client=client), expected
        )
    monkeypatch.setattr(tiling, "_TILE_SIDE", 20)
    fine = ss.grid(x=(-0.3, 1.3, 0.04), y=(0, 1, 0.03))
    exact = plate.integrate(fine)
    monkeypatch.setattr(cell_sample, "_MOST", 400)
    sampled = plate.integrate(fine)
    assert_allclose(sampled.estimate, exact.estimate)
    assert 0 < abs(sampled.se[0] / exact.se[0] - 1) < 0.05


def test_few_knots_give_about_the_true_error_of_a_rough_field():
    rng, cells = np.random.default_rng(0), ss.grid(x=(0.02, 1, 0.04), y=(0.02, 1, 0.04))
    old, cells = rng.random((500, 2)), cells.to_dataframe().reset_index()
    prior = matern(cdist(*[np.vstack([old, cells[["x", "y"]]])] * 2), 0.5, 0.3)
    prior[np.diag_indices(500)] += 0.09
    z = np.linalg.cholesky(prior[:500, :500]) @ rng.normal(size=500)
    data = {"x": old[:, 0], "y": old[:, 1], "z": z}
    model = ss.fit("z ~ matern(x, y, nu=0.5, range=0.3, variance=1, k=50)", data)
    covariance = model._fitted.heaviest.uncertainty.covariance / model.sigma**2
    smoother = model.basis(cells).compute() @ covariance @ model.basis(data).compute().T
    for side in (1, 3, 8):
        cells["zone"] = (side * cells.x).astype(int) * side + (side * cells.y).astype(int)
        error = pd.get_dummies(cells.zone).T.to_numpy() @ np.hstack([smoother, -np.eye(len(cells))])
        true = np.trace(error @ prior @ error.T)
        assert 0.85 < np.sqrt((model.integrate(cells, by="zone").se ** 2).sum() / true) < 1.3


def test_polygons_share_their_borders_and_may_overlap(plate):
    grid = ss.grid(x=(0, 1, 0.125), y=(0, 1, 0.125), t=[1, 2])
    holed = shapely.box(-1, -1, 2, 2) - shapely.box(0.3, 0.3, 0.7, 0.7)
    zones = {
        "west": shapely.Polygon([(-1, -1), (2, 2), (-1, 2)]),
        "east": shapely.Polygon([(-1, -1), (2, -1), (2, 2)]),
        "holed": holed,
        "away": shapely.box(5, 5, 6, 6),
    }
    with pytest.warns(ss.ScalesplineWarning, match="'away'|14% of zone 'west'") as caught:
        table = plate.integrate(grid, by=[zones, "t"], area=1)
    assert [each.message.code for each in caught] == ["zone_cut", "zone_empty"]
    assert list(table.index) == [(name, t) for name in zones for t in (1, 2)]
    assert table.loc["away"].isna().all(axis=None)
    values, totals = plate.predict(grid).estimate.compute(), table.estimate.xs(2, level="t")
    assert totals.west + totals.east == pytest.approx(float(values.sum()))
    hole = values.sel(x=slice(0.3, 0.7), y=slice(0.3, 0.7))
    assert totals.holed == pytest.approx(float(values.sum() - hole.sum()))


def test_missing_zones_inputs_and_areas(plate):
    cells = CELLS.assign(zone=CELLS.zone.astype("category").cat.set_categories([9, 3, 2, 1]))
    cells.loc[cells.zone == 1, "x"] = np.nan
    cells.loc[cells.index[cells.zone == 2][0], "people"] = np.nan
    with pytest.warns(ss.ScalesplineWarning) as caught:
        table = plate.integrate(cells, by="zone", area="people")
    assert [each.message.code for each in caught] == ["zone_empty", "cells_left_out"]
    assert table.estimate.isna().to_dict() == {9: True, 3: False, 2: False, 1: True}
    assert_allclose(
        table.loc[[2, 3]], plate.integrate(cells.dropna().astype(float), by="zone", area="people")
    )
    assert plate.integrate(CELLS[:0]).isna().all(axis=None)


def test_areas_are_true_on_the_ellipsoid_and_polygons_are_converted():
    data = DATA.assign(lon=250 + 4 * DATA.x, lat=60 + 4 * DATA.y)
    model = ss.fit("z ~ tps(lon, lat, k=10)", data, crs="EPSG:4326")
    grid = ss.grid(lon=(250.25, 253.75, 0.5), lat=(63.75, 60.25, -0.5))
    box = shapely.segmentize(shapely.box(-110, 60, -108, 63), 0.001)
    true = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(box)[0]
    zones = gpd.GeoSeries([box], ["a"], crs=4326)
    for each in (zones, zones.simplify(0.001).to_crs(32612)):
        total, mean = (model.integrate(grid, by=each, average=k).estimate.a for k in (False, True))
        assert total / mean == pytest.approx(true, rel=1e-8)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (GRID, {"by": "zoen"}, "Did you mean 'zone'"),
        (CELLS, {"area": "peple"}, "Did you mean 'people'"),
        (GRID, {"area": -1}, "positive number"),
        (GRID, {"area": "x"}, "not negative"),
        (GRID, {"by": 3}, "by must name"),
        (GRID, {"by": {"a": shapely.Point(0, 0)}}, "not a polygon"),
        (GRID, {"by": GRID.zone[:3]}, "own cells"),
        (GRID, {"level": 95}, "level"),
        (xr.Dataset(CELLS), {}, "Give area="),
    ],
)
def test_bad_input(plate, cells, options, message):
    with pytest.raises(ss.ScalesplineError, match=message):
        plate.integrate(cells, **options)


def test_the_command(plate, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plate.save("model.zarr")
    GRID.to_netcdf("cells.nc")
    command = ["integrate", "model.zarr", "--raster", "cells.nc", "--area", "people"]
    assert main([*command, "--by", "zone", "-o", "totals.csv"]) == 0
    expected = plate.integrate(GRID, by="zone", area="people")
    pd.testing.assert_frame_equal(pd.read_csv("totals.csv", index_col=0), expected)
    assert main([*command, "-o", "totals.csv"]) == 2
    gpd.GeoDataFrame({"name": ["a"]}, geometry=[shapely.box(0.4, 0.3, 2, 2)]).to_parquet(
        "z.parquet"
    )
    capsys.readouterr()
    assert main([*command, "--zones", "z.parquet", "--zone-name", "name"]) == 0
    header, line = capsys.readouterr().out.splitlines()
    assert (header, line[:2]) == ("name,estimate,se,lower,upper", "a,")
    assert float(line.split(",")[1]) == pytest.approx(expected.estimate[3])
