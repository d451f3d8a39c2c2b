"""`mrf`, and several `re` together."""

import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.base import clone

import scalespline as ss
from scalespline._cli import main
from scalespline._cluster import memory
from scalespline._cluster.blas import single_threaded_blas
from scalespline.sklearn import SplineClassifier, SplineRegressor

MRF = 'mrf(region, neighbours="map")'


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    with single_threaded_blas():
        yield


def board(side, offset=0):
    """Square regions, and the pairs of them that share a point."""
    i, j = np.divmod(np.arange(side**2), side)
    names = np.array([f"r{k + offset}" for k in range(side**2)])
    squares = shapely.box(i + offset, j, i + offset + 1, j + 1)
    near = np.maximum(abs(i[:, None] - i), abs(j[:, None] - j)) == 1
    pairs = pd.DataFrame(names[np.argwhere(np.triu(near))], columns=["one", "other"])
    return gpd.GeoDataFrame({"region": names}, geometry=squares), pairs


def observe(polygons, repeats=3, seed=0):
    rng, rows = np.random.default_rng(seed), polygons.loc[polygons.index.repeat(repeats)]
    x, y = shapely.get_coordinates(rows.centroid).T
    data = pd.DataFrame({"region": rows.region.to_numpy(), "x": x, "y": y, "u": rng.random(len(x))})
    data["eta"] = np.sin(x / 2) + np.cos(y / 2) + data.u
    return data.assign(z=data.eta + rng.normal(0, 0.4, len(x)), count=rng.poisson(np.exp(data.eta)))


POLYGONS, PAIRS = board(6)
DATA = observe(POLYGONS)


def fit(data=DATA, neighbours=PAIRS, formula=f"z ~ u + {MRF}", **options):
    return ss.fit(formula, data, objects={"map": neighbours}, **options)


def laplacian(names, pairs):
    steps = np.subtract(*(pairs.iloc[:, [k]].to_numpy() == names for k in (0, 1)), dtype=float)
    return steps.T @ steps


def assert_solves(model, data, names, penalty, wanted):
    """The coefficients are the slope on u and each region's level, the intercept included."""
    x, new = (
        np.column_stack([rows.u, rows[["region"]].to_numpy() == names]) for rows in (data, wanted)
    )
    inverse = np.linalg.inv(x.T @ x + len(x) * model.smoothing.iloc[0] * np.pad(penalty, (1, 0)))
    found = model.predict(wanted, se=True)
    assert_allclose(found.estimate, new @ inverse @ x.T @ data.z, atol=1e-6)
    assert_allclose(found.se, model.sigma * np.sqrt((new @ inverse * new).sum(axis=1)), atol=1e-6)
    assert model.edf == pytest.approx(np.trace(inverse @ x.T @ x))


def test_columbus_gives_the_figures_of_mgcv(shared):
    data, pairs = (pd.read_csv(shared(f"columbus{end}.csv")) for end in ("", "_neighbours"))
    model = fit(data, pairs, 'crime ~ mrf(district, neighbours="map")')
    assert model.edf == pytest.approx(26.945, abs=1e-3)
    assert model.sigma == pytest.approx(9.0866, abs=1e-4)
    assert_allclose(model.predict(data[:3]).estimate, [18.8176, 22.1250, 30.1331], atol=1e-4)


@pytest.mark.parametrize("side", [6, 18])
def test_regions_without_rows_follow_their_neighbours(side):
    polygons, pairs = board(side)
    everywhere, names = observe(polygons, 2), polygons.region.to_numpy(str)
    data = everywhere[~everywhere.region.isin(["r0", "r14", "r15"])]
    model = fit(data, pairs)
    assert model.converged
    assert_solves(model, data, names, laplacian(names, pairs), everywhere)


def test_every_form_of_the_neighbours_gives_one_fit():
    expected = fit().predict(DATA, se=True)
    twice = pd.concat([PAIRS, PAIRS.set_axis(["other", "one"], axis=1)])
    halves = gpd.GeoDataFrame(
        {"region": np.tile(POLYGONS.region, 2)},
        geometry=[
            shapely.box(x0 + k / 2, y0, x0 + (k + 1) / 2, y1)
            for k in (0, 1)
            for x0, y0, _, y1 in POLYGONS.bounds.to_numpy()
        ],
    )
    indexed = POLYGONS.set_index("region")
    for form in (POLYGONS, indexed, indexed.geometry, halves, twice, PAIRS.to_numpy().tolist()):
        assert_allclose(fit(neighbours=form).predict(DATA, se=True), expected, atol=1e-9)


def test_numbered_regions_match_whatever_their_type():
    data = DATA.assign(region=DATA.region.str[1:].astype(int))
    for kind in (float, str):
        pairs = PAIRS.map(lambda name: name[1:]).astype(kind)
        assert fit(data, pairs).edf == pytest.approx(fit().edf)


def test_an_island_has_a_level_of_its_own():
    (isles, inner), rock = board(2, 100), board(1, 200)[0]
    polygons = pd.concat([POLYGONS, isles, rock], ignore_index=True)
    pairs = pd.concat([PAIRS, inner, pd.DataFrame({"one": ["r200"], "other": ["r200"]})])
    data, names = observe(polygons), polygons.region.to_numpy(str)
    part = np.repeat([0, 1, 2], [36, 4, 1])
    above_mainland = np.array([(part == k) / (part == k).sum() - (part == 0) / 36 for k in (1, 2)])
    penalty = laplacian(names, pairs) + above_mainland.T @ above_mainland
    for form in (polygons, pairs):
        assert_solves(fit(data, form), data, names, penalty, data)


def with_pair(*pair):
    return pd.concat([PAIRS, pd.DataFrame([pair], columns=PAIRS.columns)])


@pytest.mark.parametrize(
    ("neighbours", "message"),
    [
        (PAIRS[~PAIRS.isin(["r7"]).any(axis=1)], "missing from the neighbours.*'r7'"),
        (POLYGONS.drop(index=7), "missing from the neighbours.*'r7'"),
        (POLYGONS.rename(columns={"region": "name"}), "by their column 'region'"),
        (with_pair("r3", "R4"), r"\('r3', 'R4'\).* names 'R4'.* Did you mean 'r4'"),
        (with_pair("r3", None), "'r3'.* has a blank"),
        (PAIRS.assign(weight=1), "in two columns"),
        (shapely.box(0, 0, 1, 1), "in two columns"),
        (POLYGONS.set_geometry(POLYGONS.centroid), "Row 0 .* a polygon"),
        (POLYGONS[:0], "missing from the neighbours"),
        (PAIRS[:0], "missing from the neighbours"),
        (POLYGONS.set_geometry(POLYGONS.buffer(-0.1)), "No two regions"),
    ],
)
def test_faulty_neighbours_are_named(neighbours, message):
    with pytest.raises(ss.ScalesplineError, match=message):
        fit(neighbours=neighbours)


def test_a_missing_object_or_region_is_named():
    with pytest.raises(ss.ScalesplineError, match=r"--object map=PATH.*'maps'"):
        ss.fit(f"z ~ {MRF}", DATA, objects={"maps": PAIRS})
    with pytest.raises(ss.ScalesplineError, match="needs neighbours="):
        ss.fit("z ~ mrf(region)", DATA)
    with pytest.raises(ss.ScalesplineError, match="'r99'"):
        fit().predict(DATA.assign(region="r99"))
    with pytest.raises(ss.ScalesplineError, match="'region'"):
        fit().predict(DATA[["u"]])


@pytest.mark.filterwarnings("ignore:.*estimated as zero")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"z ~ u * {MRF}", {"criterion": "gcv"}),
        (f"z ~ u + tps(x, y, k=10) + {MRF}", {"folds": 3}),
        (f"z ~ u + {MRF[:-1]}, variance=0.5)", {}),
        (f"count ~ u + {MRF} + re(region)", {"family": "poisson"}),
        (f"count ~ u + {MRF}", {"family": "negative_binomial", "method": "pql"}),
        (f"count ~ u + {MRF}", {"family": "poisson", "method": "nested"}),
    ],
)
def test_other_models_fit_and_open_without_their_neighbours(formula, options, tmp_path):
    model = fit(formula=formula, **options)
    found = model.predict(DATA, se=True, scale="link")
    assert model.converged
    assert np.mean(abs(found.estimate - DATA.eta) < 2 * found.se) > 0.85
    assert found.se.mean() < 0.45
    model.save(tmp_path / "model")
    again = ss.load(tmp_path / "model")
    assert_allclose(again.predict(DATA, se=True, scale="link"), found, atol=1e-9)
    assert again.summary() == model.summary()


def test_more_rows_may_lie_in_regions_that_had_none():
    early = DATA.region != "r14"
    updated = fit(DATA[early]).update(DATA[~early])
    assert_allclose(updated.predict(DATA, se=True), fit().predict(DATA, se=True), atol=1e-5)


def test_a_map_from_a_raster_of_regions(tmp_path):
    model, centres = fit(), np.arange(6) + 0.5
    regions = POLYGONS.region.to_numpy(str).reshape(6, 6)
    cells = xr.Dataset({"region": (("x", "y"), regions), "u": 0.5}, {"x": centres, "y": centres})
    model.to_zarr(cells, tmp_path / "map.zarr", draws=2)
    expected = model.predict(pd.DataFrame({"region": regions.ravel(), "u": 0.5}), se=True)
    written = ss.open_map(tmp_path / "map.zarr")
    for layer in ("estimate", "se"):
        assert_allclose(written[layer].transpose("x", "y").values.ravel(), expected[layer], 1e-6)


def test_the_plot_and_the_checks_show_the_regions():
    model = fit()
    panel = next(each for each in model.plot().axes if each.get_title() == "mrf(region)")
    assert sum(bar.get_height() for bar in panel.patches) == 36
    assert model.diagnostics(DATA).table.loc["mrf(region)", "cos_response"] > 0.7


@pytest.fixture(scope="module")
def from_pairs():
    return fit()


def command(folder, *objects):
    DATA.to_csv(folder / "data.csv", index=False)
    flags = [word for each in objects for word in ("--object", each)]
    return main(["fit", f"z ~ u + {MRF}", str(folder / "data.csv"), *flags, "-o", f"{folder}/m"])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("pairs.csv", lambda path: PAIRS.to_csv(path, index=False)),
        ("pairs.parquet", PAIRS.to_parquet),
        ("polygons.parquet", POLYGONS.to_parquet),
        *((f"a.{end}", POLYGONS.set_crs(32633).to_file) for end in ("gpkg", "shp", "geojson")),
    ],
)
def test_the_command_reads_pairs_or_polygons(name, write, from_pairs, tmp_path):
    write(tmp_path / name)
    assert command(tmp_path, f"map={tmp_path / name}") == 0
    assert ss.load(tmp_path / "m").edf == pytest.approx(from_pairs.edf)


def test_codes_in_a_file_of_pairs_keep_their_zeros_and_need_no_header(tmp_path):
    PAIRS.map(lambda name: f"0{name[1:]}").to_csv(tmp_path / "a.csv", index=False)
    PAIRS.map(lambda name: name[1:]).to_csv(tmp_path / "b.csv", index=False, header=False)
    for name, prefix in (("a.csv", "0"), ("b.csv", "")):
        data = DATA.assign(region=prefix + DATA.region.str[1:])
        assert fit(data, tmp_path / name).edf == pytest.approx(fit().edf)


@pytest.mark.parametrize(
    ("objects", "message"),
    [
        (["map"], "name=pairs.csv"),
        (["map=a.csv", "map=b.csv"], "twice"),
        (["map=absent.csv"], "There is no file"),
        (["map=absent.gpkg"], "There is no file"),
        (["map=headless.csv"], "looks like a pair, ('r0', 'r1')"),
        (["map=broken.gpkg"], "broken.gpkg as polygons"),
    ],
)
def test_a_faulty_object_is_named(objects, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PAIRS.to_csv("headless.csv", index=False, header=False)
    (tmp_path / "broken.gpkg").write_bytes(b"\0" * 99)
    assert command(tmp_path, *objects) == 2
    assert message in capsys.readouterr().err


def test_polygons_in_a_file_need_their_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(ss.ScalesplineError, match=r'pip install "scalespline\[polygons\]"'):
        fit(neighbours="regions.gpkg")


def test_the_estimators_take_objects():
    x, given = DATA[["region", "u"]], {"formula": f"u + {MRF}", "objects": {"map": POLYGONS}}
    regressor = clone(SplineRegressor(**given)).fit(x, DATA.z)
    assert_allclose(regressor.predict(x), fit().predict(DATA).estimate)
    assert clone(SplineClassifier(**given)).fit(x, DATA.z > 1).score(x, DATA.eta > 1) > 0.8


@pytest.mark.parametrize(
    ("second", "levels"), [("re(b)", 320), ("re(a, b)", 12), ("re(a, b)", 320)]
)
def test_crossed_and_nested_effects_maximise_the_restricted_likelihood(second, levels):
    rng, n = np.random.default_rng(levels), 450
    a = np.arange(n) % levels if second == "re(b)" else rng.integers(levels // 3, size=n)
    b = rng.integers(9, size=n)
    codes = a, b if second == "re(b)" else 9 * a + b
    z = sum(rng.normal(size=each.max() + 1)[each] for each in codes) + rng.normal(0, 0.7, n)
    model = ss.fit(f"z ~ re(a) + {second}", {"a": a, "b": b, "z": z})
    same = np.array([np.eye(n), *(each[:, None] == each for each in codes)])

    def likelihood(logs):
        root = np.linalg.cholesky(np.tensordot(np.exp(logs), same, 1))
        one, y = np.linalg.solve(root, np.column_stack([np.ones(n), z])).T
        square = y @ y - (one @ y) ** 2 / (one @ one)
        constant = (n - 1) * np.log(2 * np.pi)
        return -(square + np.log(one @ one) + constant) / 2 - np.log(np.diag(root)).sum()

    found = np.log([model.sigma**2, *model.covariance_parameters.variance])
    assert model.log_likelihood == pytest.approx(likelihood(found), abs=1e-8)
    assert_allclose(optimize.approx_fprime(found, likelihood, 1e-6), 0, atol=1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_a_constant_response_beside_many_levels(criterion):
    data = pd.DataFrame({"a": np.arange(900) % 400, "b": np.arange(900) % 7, "z": 3.0})
    model = ss.fit("z ~ re(a) + re(b)", data, criterion=criterion)
    assert model.converged
    assert_allclose(model.predict(data[:1], se=True), [[3, 0]], atol=1e-12)


def test_a_factor_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_limits", lambda: [(200e6, "a small limit")])
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2000, size=(20_000, 3)), columns=["a", "b", "z"])
    message = r"of re\(.\) and re\(.\) would have [\d,]{9} entries and need about \d+ MB, and 20 MB"
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit("z ~ re(a) + re(b)", data)
