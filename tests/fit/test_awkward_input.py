"""Degenerate but ordinary surveys fit; bad input gets an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from surveys import gentle, survey

import scalespline as ss

DATA = survey(120)
pytestmark = pytest.mark.filterwarnings("ignore:.*(saturated|interpolates|means nothing|ridge)")


@pytest.mark.parametrize("engine", ["exact", "lattice"])
@pytest.mark.parametrize(
    "terms", ["tps(x, y)", "matern(x, y, k=12) + re(g)", "tps(x, k=6) * tps(y, k=6)"]
)
@pytest.mark.parametrize("value", [0, 0.1, 1e8])
def test_a_constant_response(value, terms, engine):
    data = DATA[:50].assign(z=value)
    model = ss.fit(f"z ~ {terms}", data, engine=engine)
    assert model.converged
    assert_allclose(model.predict(data, se=True), np.tile([value, 0], (len(data), 1)), atol=1e-12)


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
@pytest.mark.parametrize(("truth", "tolerance"), [(gentle, 0.02), (lambda x, y: 2 * x - y, 1e-8)])
@pytest.mark.parametrize(
    "terms", ["tps(x, y)", "tps(x, k=12) * tps(y, k=12)", "x + y + matern(x, y, nu=2.5)"]
)
def test_noise_free_data(terms, truth, tolerance, criterion):
    model = ss.fit(f"z ~ {terms}", survey(150, truth=truth, noise=0), criterion=criterion)
    new = survey(100, 1, truth=truth)
    predicted = model.predict(new, se=True)
    assert (predicted.estimate - new.truth).std() < tolerance
    assert np.isfinite(predicted.se).all()


@pytest.mark.parametrize("sites", [3, 4, 9])
@pytest.mark.parametrize("n", [500, 60_000])
def test_every_point_at_a_few_sites(sites, n):
    data = survey(sites).sample(n, replace=True, random_state=0)
    data["z"] += np.random.default_rng(0).normal(0, 0.01, n)
    model = ss.fit("z ~ tps(x, y, k=100)", data)
    assert len(model.knots["tps(x, y)"]) == sites
    assert_allclose(model.predict(data).estimate, data.groupby("x").z.transform("mean"), atol=1e-3)


@pytest.mark.parametrize(("n", "engine"), [(400, "exact"), (50_000, "lattice")])
@pytest.mark.parametrize("terms", ["tps(x, y, k=100)", "tps(x) + tps(y)", "matern(x, y, k=50)"])
def test_one_point_a_thousand_times_farther_out(terms, n, engine):
    data = survey(n, truth=lambda x, y: np.sin(7 * x) + np.cos(5 * y))
    far = pd.concat([data, data[:1].assign(x=1000.0, y=700.0)])
    errors = [
        (ss.fit(f"z ~ {terms}", each, engine=engine).predict(data).estimate - data.truth).std()
        for each in (data, far)
    ]
    assert errors[1] < 1.15 * errors[0]


def test_missing_and_infinite_values_are_dropped_and_counted():
    data = DATA.copy()
    data.loc[[1, 2], "x"], data.loc[3, "f"], data.loc[4, "z"], data.loc[5, "t"] = (
        np.nan,
        None,
        np.inf,
        0,
    )
    with pytest.warns(ss.ScalesplineWarning) as caught:
        model = ss.fit("z ~ f + log(t) + tps(x, y)", data)
    assert [str(each.message).split()[5] for each in caught] == ["log(t)", "z"]
    assert (model.n, model.dropped) == (115, 5)
    assert "2 lack x" in model.summary()
    assert model.edf == pytest.approx(ss.fit(model.formula, data.drop(index=range(1, 6))).edf)


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("z ~ tps(x, truht)", {}, {}, "Did you mean 'truth'"),
        ("z ~ tps(x, f)", {}, {}, "'f'"),
        ("z ~ tps(x, y)", {"z": np.nan}, {}, "no usable rows.*120 lack 'z'"),
        ("z ~ tps(x, y)", {"w": DATA.w - 1}, {"weights": "w"}, "'w' must not be negative"),
        ("z ~ tps(x, y)", {"y": 2 * DATA.x + 5e6}, {}, r"tps\(x, y\) are collinear"),
        ("z ~ x + tps(x, y)", {}, {}, r"tps\(x, y\) is collinear with x"),
        ("z ~ x + y + t", {"t": DATA.x - DATA.y}, {}, "t is collinear with x and y"),
        ("z ~ tps(x)", {"x": 1.0}, {}, r"tps\(x\) needs at least 2 distinct"),
        ("z ~ tps(g, m=3)", {"g": DATA.g % 2}, {}, r"tps\(g\) needs at least 3 distinct"),
        ("z ~ tps(x, y, k=3)", {}, {}, "raise k"),
        ("z ~ tps(x, y, m=1)", {}, {}, "2m > 2"),
        ("z ~ u", {"u": 4.0}, {}, "u is 4 in every row"),
        ("z ~ f", {"f": "a"}, {}, "one level"),
        ("z ~ cubic(x, domain=(0, 0.5))", {}, {}, "domain"),
        ("z ~ tps(x)", {}, {"smoothing": [1, 2]}, "2 value.*1 subspace"),
        ("z ~ tps(x)", {}, {"smoothing": 0}, "positive"),
        ("z ~ tps(x)", {}, {"start": {"tps(y)": 1}}, "Did you mean"),
        ("z ~ tps(x)", {}, {"knots": {"tps(x)": [[1, 2]]}}, "shape"),
        ("z ~ tps(x)", {}, {"criterion": "aic"}, "criterion"),
        ("z ~ tps(x)", {}, {"family": "poison"}, "Did you mean 'poisson'"),
        ("z ~ x", {}, {"engine": "lattice"}, "needs a smooth"),
        ("z ~ tps(x, y)", {}, {"crs": "nowhere"}, "CRS"),
        ("z ~ matern(x, y, variance=1)", {}, {"criterion": "gcv"}, "reml"),
    ],
)
def test_bad_input(formula, change, options, message):
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit(formula, DATA.assign(**change), **options)


@pytest.mark.parametrize("k", ["200000", '"all"'])
def test_a_rank_that_cannot_fit_in_memory_is_refused_with_the_figure(k):
    with pytest.raises(ss.ScalesplineError, match=r"200,000 columns and need about 3,840.0 GB"):
        ss.fit(f"z ~ tps(x, y, k={k})", survey(200_000))


def test_an_unseen_level():
    model = ss.fit("z ~ f + re(g)", DATA.assign(z=DATA.z + DATA.g))
    with pytest.raises(ss.ScalesplineError, match="f has the level 'd'"):
        model.predict(DATA.assign(f="d"))
    effect = model.predict(pd.DataFrame({"g": [99]}), terms="re(g)", se=True).iloc[0]
    assert effect.estimate == 0
    assert effect.se**2 == pytest.approx(model.covariance_parameters.variance["re(g)"])
    assert_allclose(model.predict(DATA[["f"]], se=True), model.predict(DATA.assign(g=99), se=True))


@pytest.mark.filterwarnings("default")
def test_saturated_knots_are_reported_with_the_remedy():
    with pytest.warns(ss.ScalesplineWarning, match="saturated.*Raise k.*field"):
        model = ss.fit("z ~ tps(x, y, k=12)", survey(3000, noise=0.01))
    assert "saturated" in model.summary()


def test_labelled_arrays_in_different_orders_are_refused():
    data, square = survey(36), xr.DataArray(np.eye(6), dims=("a", "b"))
    for columns in ({"z": data.z.sort_values(), "x": data.x}, {"z": square, "x": square.T}):
        with pytest.raises(ss.ScalesplineError, match="different orders"):
            ss.fit("z ~ x", columns)


def test_prediction_intervals_and_their_weights_or_trials():
    data = survey(100).assign(m=5, count=np.arange(100) % 4)
    weighted = ss.fit("z ~ x", data, weights="w")
    with pytest.warns(ss.ScalesplineWarning, match="weight of 1"):
        weighted.predict(data[["x"]], interval="prediction")
    row = weighted.predict(data[:1].assign(w=0), interval="prediction").iloc[0]
    assert row.isna().tolist() == [False, True, True]
    binomial = ss.fit("count ~ x", data, family="binomial", trials="m")
    with pytest.raises(ss.ScalesplineError, match=r"'m'.*2\.5"):
        binomial.predict(data.assign(m=2.5), interval="prediction")


def test_mistaken_arguments_are_named(tmp_path):
    data = survey(30)
    model, grid = ss.fit("z ~ x", data), ss.grid(x=[0, 1])
    for call, message in [
        (lambda: ss.fit("z ~ x", data, client=4), "Client"),
        (lambda: model.predict(data, terms=0), "label"),
        (lambda: model.to_zarr(grid, tmp_path / "map", overwite=True), "'overwrite'"),
    ]:
        with pytest.raises(ss.ScalesplineError, match=message):
            call()


def test_a_random_effect_finds_its_column_however_the_accent_is_stored():
    groups = np.arange(60) % 3
    z = groups + np.random.default_rng(0).normal(0, 0.1, 60)
    model = ss.fit("z ~ re(r\u00e9gion)", {"r\u00e9gion": groups, "z": z})
    predicted = model.predict(pd.DataFrame({"re\u0301gion": [0, 2]}))
    assert predicted.estimate.tolist() == pytest.approx([0, 2], abs=0.1)
