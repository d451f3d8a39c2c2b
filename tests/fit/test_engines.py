"""The lattice against the exact engine, and against its own dense model matrix."""

import functools

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from surveys import gap_in_standard_errors, surface, survey

import scalespline as ss
from scalespline._basis.lattice import nodes, unwhitened

pytestmark = pytest.mark.filterwarnings("ignore:.*saturated")


def assert_engines_agree(formula, data, new):
    assert_agree([ss.fit(formula, data, engine=engine) for engine in ("lattice", "exact")], new)


def assert_agree(fits, new):
    assert [each.engine for each in fits] == ["lattice", "exact"]
    rms, worst, se = gap_in_standard_errors(*(each.predict(new, se=True) for each in fits))
    assert rms < 0.05
    assert worst < 0.25
    assert se < 0.02


def test_uniform_data():
    assert_engines_agree(
        "z ~ tps(x, y, k=300)", survey(15_000, truth=surface, noise=0.5), survey(3000, 1)
    )


def test_ship_tracks(shared):
    data = pd.read_csv(shared("baja_bathymetry.csv.xz"))[::5]
    assert_engines_agree(
        "bathymetry_m ~ tps(longitude, latitude, k=500)", data, data[data.test == 1]
    )


MODELS = [
    "tps(x, k=30)",
    "tps(x, y, k=60)",
    "tps(x, y, t, k=20, m=3)",
    "tps(x, y, k=60) + cubic(t, k=8) + u + f",
    "tps(x, y, k=60) + tps(t, k=8) + tps(x, y, k=12):tps(t, k=4)",
    "f * tps(x, y, k=40) + re(g)",
    "u * tps(x, y, k=40) + re(f) + re(g)",
    "matern(x, y, k=60, range=0.3) + t",
    "cyclic(x, period=0.6, k=20) + tps(y, k=8)",
    "sphere(100 * x, 100 * y - 30, k=60)",
]


def rich_survey():
    data = survey(2500)
    return data.assign(
        z=data.z + np.sin(5 * data.t) * data.x + 0.2 * np.sin(data.g) + data.u * data.y**2
    )


@functools.cache
def rich_fit(terms, engine="lattice"):
    return ss.fit(f"z ~ {terms}", rich_survey(), engine=engine, weights="w")


@pytest.mark.parametrize("terms", MODELS)
def test_every_kind_of_term(terms):
    assert_agree([rich_fit(terms), rich_fit(terms, "exact")], survey(2000, 1))


@pytest.mark.parametrize("terms", MODELS)
def test_lattice_sums_are_those_of_its_own_model_matrix(terms):
    data, model = rich_survey(), rich_fit(terms)
    matrix, fitted = model.basis(data).compute(), model._fitted
    gram, sums, p = matrix.T @ (matrix * data.w.values[:, None]), fitted.sums, fitted.basis.width
    unit = np.sqrt(np.diag(gram))
    assert_allclose(
        sums.gram / unit[:p] / unit[:p, None], (gram / unit / unit[:, None])[:p, :p], atol=1e-9
    )
    assert_allclose(sums.sparse_cross, gram[p:, :p], atol=1e-7)
    assert_allclose(sums.moment, (data.w * (data.z - fitted.level)) @ matrix[:, :p], atol=1e-7)


@pytest.mark.parametrize("terms", MODELS[:6])
def test_a_point_predicts_the_same_alone_as_in_a_crowd(terms):
    model = rich_fit(terms)
    crowd = survey(60_000, 1).assign(x=lambda d: 3 * d.x - 1, y=lambda d: d.y / 4).drop(columns="g")
    together = model.predict(crowd, se=True)
    assert_allclose(model.predict(crowd[:7], se=True), together[:7], rtol=1e-7, atol=1e-9)
    assert_allclose(model.predict(crowd).estimate, together.estimate, atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "start"),  # A start spares the search its grid, which is slow at these ranks.
    [
        ("tps(x, y, k=700) + u + re(g)", [1e-5, 1e-3]),
        ("tps(x, y, k=600) + u + u:tps(x, y, k=400)", [1e-5, 1e-3]),
        ("matern(x, y, k=700, range=0.1)", [1e-4]),
    ],
)
def test_the_far_field_changes_nothing(monkeypatch, terms, start):
    data, used, original = rich_survey(), [], nodes.neighbourhood
    crowd = survey(9000, 1).assign(x=lambda d: d.x / 5 - 0.05, y=lambda d: d.y / 5)
    places = [crowd, crowd.drop(columns="g"), crowd[:300]]

    def results():
        model = ss.fit(f"z ~ {terms}", data, engine="lattice", criterion="reml", start=start)
        return [model.predict(each, se=True) for each in places]

    monkeypatch.setattr(nodes, "neighbourhood", lambda *a: used.append(original(*a)) or used[-1])
    quick = results()
    assert sum(box is not None for box in used) > 10
    monkeypatch.setattr(nodes, "neighbourhood", lambda *_: None)
    for ours, plain in zip(quick, results(), strict=True):
        _, worst, se = gap_in_standard_errors(ours, plain)
        assert worst < 1e-3
        assert se < 1e-3


def test_a_kernel_that_is_rough_far_from_its_knot_gets_no_far_field():
    def kinked(distance):  # the spherical variogram, negated
        u = np.minimum(distance / 0.4, 1)
        return 0.5 * u**3 - 1.5 * u

    kinked.order = 1
    box = np.full(2, 0.4), np.full(2, 0.6), np.ones(2), 5000
    for term, usable in [("tps(x, y, k=600)", True), ('radial(x, y, k=600, kernel="a")', False)]:
        model = ss.fit(f"z ~ {term}", survey(2000), kernels={"a": kinked}, smoothing=1.0)
        (spline,) = model._fitted.basis.marginals.values()
        assert (nodes.neighbourhood(spline, *box) is not None) == usable


def test_whitening_after_the_sum_changes_nothing(monkeypatch):
    formula, data, new = "z ~ u + tps(x, y, k=80) + re(g)", rich_survey(), survey(50, 1)
    plain = ss.fit(formula, data, engine="exact").predict(new, se=True)
    monkeypatch.setattr(unwhitened, "_WORTH_IT", 0)
    model = ss.fit(formula, data, engine="exact")
    assert unwhitened.unwhitened(model._fitted.basis, 1)[1] is not None
    assert_allclose(model.predict(new, se=True), plain, atol=1e-7)
    ill_conditioned = ss.fit("z ~ tps(x, k=200)", data)._fitted.basis
    assert unwhitened.unwhitened(ill_conditioned, 1)[1] is None


def test_auto_picks_by_size_and_the_summary_says_which():
    assert "exact" in ss.fit("z ~ tps(x, y, k=80)", survey(2000)).summary()
    assert "lattice" in ss.fit("z ~ tps(x, y, k=80)", survey(50_000)).summary()
    assert ss.fit("z ~ tps(x, y, t, u, k=40)", survey(50_000)).engine == "exact"


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("tps(x, y, k=50) + f", {"engine": "exact"}),
        ("tps(x, y, k=50)", {"engine": "lattice", "folds": 3}),
        ("matern(x, y, k=40)", {"engine": "lattice"}),
        ("matern(x, y, k=20)", {"engine": "exact"}),
        ('tps(x, y, k="auto")', {}),
    ],
)
def test_a_gaussian_fit_reads_twice(terms, options):
    reads = []

    def read(seed):
        reads.append(seed)
        return survey(1000, seed)

    data = dd.from_delayed([dask.delayed(read)(seed) for seed in range(3)], meta=survey(1).iloc[:0])
    ss.fit(f"z ~ {terms}", data, **options)
    assert sorted(reads) == [0, 0, 1, 1, 2, 2]


def test_a_lattice_that_fails_its_check_is_refined_or_reported(monkeypatch):
    data = survey(40_000, truth=surface, noise=0.01)
    assert_engines_agree("z ~ tps(x, y, k=100)", data, data[:2000])
    monkeypatch.setattr("scalespline._estimate.engines._KEPT_FOR_REFINEMENT", 0)
    with pytest.warns(ss.ScalesplineWarning, match="lattice departs"):
        ss.fit("z ~ tps(x, y, k=100)", survey(400_000, noise=0.0), engine="lattice")


def test_the_model_matrix_is_a_lazy_chunked_array():
    data = survey(3000)
    model = ss.fit("z ~ tps(x, y, k=40)", data)
    lazy = {name: da.from_array(data[name].values, chunks=1000) for name in "xy"}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
        matrix = model.basis(lazy)
    assert matrix.chunks == ((1000, 1000, 1000), (40,))
    values = matrix.compute()
    ridge = np.diag([0] * 3 + [model.n * model.smoothing.iloc[0]] * 37)
    fit = values @ np.linalg.solve(values.T @ values + ridge, values.T @ data.z)
    assert_allclose(model.predict(data).estimate, fit, atol=1e-8)
