"""The solver for chains beside the general one, and what is built on it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import scalespline as ss
from scalespline._basis import copies, design
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._estimate import pilot
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._estimate.smoothing.search import score_path
from scalespline._passes.step_sums import sums_of
from scalespline._plot.maps import plot_map
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver_kinds import solved
from scalespline._terms.field import copy_plan

FORMULA = "z ~ matern(x, y, range=0.3) * ar1(t) + re(site)"


def simulate(stations, steps, seed=0):
    """A field of variance 2, range 0.2 and correlation 0.7, with noise of variance 0.25."""
    rng = np.random.default_rng(seed)
    sites = rng.random((stations, 2))
    u = cdist(sites, sites) / 0.2
    field = rng.normal(size=(steps, stations)) @ np.linalg.cholesky(2 * (1 + u) * np.exp(-u)).T
    for t in range(1, steps):
        field[t] = 0.7 * field[t - 1] + np.sqrt(1 - 0.7**2) * field[t]
    t, site = np.indices(field.shape).reshape(2, -1)
    data = pd.DataFrame({"t": t, "site": site, "x": sites[site, 0], "y": sites[site, 1]})
    return data.assign(truth=field.ravel(), z=field.ravel() + rng.normal(0, 0.5, len(t)))


@pytest.fixture(scope="module")
def data():
    return simulate(25, 7).query("t != 3").sample(frac=0.9, random_state=0)


@pytest.fixture(scope="module")
def model(data):
    return ss.fit(FORMULA, data)


def test_both_solvers_give_the_same_system(data, model):
    fitted, rng = model._fitted, np.random.default_rng(1)
    basis, weights = fitted.basis, rng.uniform(0.5, 2, len(data))
    variables = {k: data[k].to_numpy(float) for k in "xyt"}
    inputs = basis.locate(variables | {"re(site)": pd.Categorical(data.site.astype(str))})
    by_step = basis.matrix(inputs, len(data))
    plain = basis.matrix(inputs, len(data), known={})
    assert type(plain) is ModelMatrix
    assert_allclose(by_step.toarray(), plain.toarray(), atol=1e-12)
    layout, penalties = layout_of(basis).at(np.array([0.4, 1.5])), np.array([0.5, 2.0, 1.0, 0.2])
    sums = [sums_of(each, weights, data.z.to_numpy()) for each in (by_step, plain)]
    chain, general = (solved(each, layout, penalties) for each in sums)
    assert type(chain) is not type(general)
    assert len(sums[0].spanning[0]) == 25

    def check(function):
        assert_allclose(function(chain), function(general), rtol=1e-6, atol=1e-7)

    right = rng.normal(size=(len(chain.v), 2))
    check(lambda s: s.coefficients)
    check(lambda s: s.edf_by_coefficient())
    check(lambda s: s.sums.sparse_gram.toarray())
    check(lambda s: s.sums.minus(s.sums.plus(s.sums)).times(right[:, 0]))
    check(lambda s: s.colour(s.whiten(right)))
    check(lambda s: s.uncertainty(2.0).variances(ModelMatrix(right.T[:, :51], plain.sparse[:2])))
    whole = ModelMatrix(plain.dense[:1], type(plain.sparse)(plain.sparse.sum(axis=0)[None]))
    check(lambda s: s.uncertainty(2.0).variances(whole))
    for criterion in map(Criterion, ("reml", "ml", "gcv")):
        path = criterion, penalties, np.arange(4) == 0, np.array([0.1, 1, 10])
        check(criterion.value)
        check(lambda s, each=criterion: each.slopes(s).gradient)
        check(lambda s, each=path: score_path(s.sums, layout, *each))


def test_a_simulation_recovers_its_parameters_with_or_without_a_pilot(monkeypatch):
    data, formula = simulate(25, 100), "z ~ matern(x, y):ar1(t)"
    direct = ss.fit(formula, data)
    found = direct.covariance_parameters.loc["matern(x, y):ar1(t)"]
    assert found.correlation == pytest.approx(0.7, abs=0.05)
    assert (found.variance, found.range, direct.sigma) == pytest.approx((2, 0.2, 0.5), rel=0.15)
    monkeypatch.setattr(pilot, "_RUNS", 2)
    monkeypatch.setattr(pilot, "_FEWEST_STEPS", 60)
    assert ss.fit(formula, data).score == pytest.approx(direct.score, abs=1e-3)


def test_counts_agree_with_the_general_solver(data, monkeypatch, tmp_path):
    counts = data.assign(z=np.random.default_rng(0).poisson(np.exp(1 + data.truth / 2)))
    new = pd.DataFrame({"x": 0.5, "y": 0.4, "t": [-1, 2, 3, 9]})
    options = {"family": "poisson", "smoothing": [2 / len(data)]}
    formula = "z ~ matern(x, y):ar1(t, correlation=0.7)"
    ss.fit(formula, counts, **options).save(tmp_path / "model.zarr")
    model = ss.load(tmp_path / "model.zarr")
    found = model.predict(new, se=True)
    monkeypatch.setattr(copies, "_NARROWEST", 99)
    general = ss.fit(formula, counts, **options)
    assert model._fitted.basis.stepwise
    assert not general._fitted.basis.stepwise
    assert model.score == pytest.approx(general.score, abs=1e-5)
    assert_allclose(found, general.predict(new, se=True), rtol=1e-3)


def test_a_cube_equals_predictions_at_its_cells(model, tmp_path):
    grid = ss.grid(x=(0, 1, 0.25), y=(1, 0, -0.2), t=(-1, 8, 1))
    model.to_zarr(grid, tmp_path / "cube.zarr", dtype="float64")
    cube = xr.open_zarr(tmp_path / "cube.zarr")
    assert cube.estimate.dims == ("t", "y", "x")
    cells = cube[["estimate", "se"]].to_dataframe().reset_index().sample(40, random_state=0)
    assert_allclose(model.predict(cells, se=True), cells[["estimate", "se"]], atol=1e-9)


def test_a_cube_with_a_wrong_step_is_refused_before_anything_is_written(model, tmp_path):
    with pytest.raises(ss.ScalesplineError, match=r"0\.5 is not one of them"):
        model.to_zarr(ss.grid(x=(0, 1, 0.5), y=(1, 0, -0.5), t=(0, 4, 0.5)), tmp_path / "cube.zarr")
    assert not list(tmp_path.iterdir())


def test_each_step_gets_a_panel(model):
    titles = [axes.get_title().replace("\n", " ") for axes in model.plot().axes]
    shown = [each.rpartition(" = ")[2] for each in titles if each.startswith("matern(x, y):ar1(t)")]
    assert shown == ["0", "1", "2", "4", "5", "6"]


def test_a_cube_is_drawn_alike_from_zarr_and_from_geotiff(model, tmp_path):
    grid = ss.grid(x=(0, 1, 0.25), y=(1, 0, -0.2), t=(0, 10, 1))
    for name in ("cube.zarr", "cube.tif"):
        model.to_zarr(grid, tmp_path / name)
        panels = plot_map(ss.open_map(tmp_path / name)).axes
        steps = [each.get_title().partition("\n")[2] for each in panels]
        assert steps == [f"t = {t}" for t in range(0, 11, 2)] * 2
        assert len({each.collections[0].get_clim() for each in panels}) == 2


def test_copies_of_a_field_have_cells_for_one_step_and_predict_as_kriging_does():
    whole = simulate(45, 4)
    seen, unseen = whole.query("site < 30"), whole.query("site >= 30")
    field, kriged = (ss.fit(f"z ~ {a}(x, y):ar1(t)", seen) for a in ("field", "matern"))
    assert field.basis(seen).shape[1] < 4 * 600
    errors = [
        np.mean((each.predict(unseen).estimate - unseen.truth) ** 2) for each in (field, kriged)
    ]
    assert errors[0] < 1.2 * errors[1]
    later = field.predict({"x": [0.5] * 3, "y": [0.5] * 3, "t": [3, 4, 9]}, se=True)
    assert (np.diff(later.se) > 0).all()


def test_a_field_warns_when_its_copies_are_too_many_for_its_cells(monkeypatch):
    monkeypatch.setattr(copy_plan, "_MOST_ENTRIES", 1)
    monkeypatch.setattr(copy_plan, "_MOST_NODES", 1)
    with pytest.warns(ss.ScalesplineWarning, match="so many copies"):
        ss.fit("z ~ field(x, y):re(t)", simulate(60, 2))


def test_a_level_with_too_few_rows_for_its_plane_is_named(data):
    thin = data.drop(data.index[data.t == 5][2:])
    with pytest.raises(ss.ScalesplineError, match=r"rarest level, '5', has 2 row.*re\(\)"):
        ss.fit("z ~ factor(t) * tps(x, y, k=10)", thin)


def test_updating_equals_fitting_all_the_rows(data):
    formula = "z ~ matern(x, y, range=0.3):rw(t)"
    more = data[::3].assign(z=lambda rows: rows.z + 0.3)
    updated, whole = ss.fit(formula, data).update(more), ss.fit(formula, pd.concat([data, more]))
    assert_allclose(updated.predict(data, se=True), whole.predict(data, se=True), atol=1e-4)


def test_a_surface_for_each_level_equals_the_fit_by_contrasts(data, monkeypatch, tmp_path):
    formula, new = "z ~ factor(t) * tps(x, y)", data.assign(x=data.x + 0.01)
    contrasts = ss.fit(formula, data, smoothing=[3e-5, 1e-4])
    monkeypatch.setattr(design, "_MOST_CONTRASTS", 50)
    # The copies' common part has the variance of the interaction, which the main effect gives up.
    model = ss.fit(formula, data, smoothing=[1 / (1 / 3e-5 - 1 / 1e-4), 1e-4])
    assert "for each of 6 levels, with all its 22 functions" in " ".join(model.summary().split())
    model.save(tmp_path / "model.zarr")
    found = ss.load(tmp_path / "model.zarr").predict(new, se=True)
    assert_allclose(found, contrasts.predict(new, se=True), atol=1e-6)
    assert list(model.coefficients.index) == list(contrasts.coefficients.index)

    monkeypatch.setattr(design, "_MOST_UNPENALISED_WORK", 0)
    with pytest.warns(ss.ScalesplineWarning, match="too many levels"):
        shrunk = ss.fit(formula, data, criterion="reml")
    random = ss.fit("z ~ re(t) * tps(x, y)", data)
    assert_allclose(shrunk.predict(new, se=True), random.predict(new, se=True), atol=1e-6)


def test_variance_that_the_first_functions_miss_stays_in_the_errors(data):
    new = data[:20]
    formula = "z ~ matern(x, y, range=0.1, k=25) + matern(x, y, k={}):ar1(t, correlation=0.5)"
    model = ss.fit(formula.format(8), data, smoothing=[np.inf, 1 / len(data)])
    distant = model.predict(new.assign(t=1000), se=True, terms="matern(x, y):ar1(t)").se ** 2
    assert distant.mean() == pytest.approx(model.sigma**2, rel=0.1)
