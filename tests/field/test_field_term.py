"""field(x, y) against dense equations, and through the rest of the product."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense import krige
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, expm
from scipy.spatial.distance import cdist
from surveys import gentle, surface, survey

import scalespline as ss
from scalespline._estimate.tuning import Tuner
from scalespline._posterior.field_evaluator import FieldEvaluator

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
FORMULA = "z ~ u + field(x, y, resolution=0.125, adaptive=False)"
DATA = survey(500, truth=surface, noise=0.1).assign(z=lambda d: d.z + 2 * d.u)
NEW = survey(60, 1).assign(x=lambda d: 0.1 + 0.8 * d.x, y=lambda d: 0.1 + 0.8 * d.y)


@pytest.fixture(scope="module")
def model():
    return ss.fit(FORMULA, DATA, weights="w")


def dense_columns(mesh, rows):
    """Products of cardinal B-splines."""
    spline = BSpline.basis_element(np.arange(mesh.degree + 2) - mesh.degree, extrapolate=False)
    cells = (rows[["x", "y"]].to_numpy() - mesh.origin) / mesh.step
    return np.nan_to_num(spline(cells[:, None] - mesh.indices)).prod(axis=2)


def dense_precision(level):
    """From the energy of each square of four nodes. Nodes that are not kept are zero."""
    width, height = level.mesh.shape
    h = expm(np.array([[level.elongation, level.shear], [level.shear, -level.elongation]]))
    along_x = np.array([[-1, 0, 1, 0], [0, -1, 0, 1]])
    along_y = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]])
    mixed = np.outer(along_x.mean(axis=0), along_y.mean(axis=0))
    square = (h[0, 0] * along_x.T @ along_x + h[1, 1] * along_y.T @ along_y) / 2
    square += h[0, 1] * (mixed + mixed.T)
    laplacian = np.zeros((width * height, width * height))
    for first in (np.arange(width - 1)[:, None] * height + np.arange(height - 1)).ravel():
        corners = first + np.array([0, 1, height, height + 1])
        laplacian[np.ix_(corners, corners)] += square
    laplacian = laplacian[np.ix_(level.mesh.keys, level.mesh.keys)]
    added = [0, 0] if level.uniform else [0, level.tension, level.stiffness][: level.order]
    shifts = level.reach**-2 + np.array(added)
    return np.linalg.multi_dot([(k * np.eye(level.size) + laplacian) / (k + 0.5) for k in shifts])


def levels_of(model):
    return [block.fitted[0] for block in model._fitted.basis.sparse_blocks]


def test_it_equals_a_dense_solution(model):
    levels, weights, n = levels_of(model), DATA.w.to_numpy(), len(DATA)

    def columns(rows):
        return np.column_stack(
            [np.ones(len(rows)), rows.u, *(dense_columns(k.mesh, rows) for k in levels)]
        )

    priors = [n * own * dense_precision(k) for own, k in zip(model.smoothing, levels, strict=True)]
    old, new, penalty = columns(DATA), columns(NEW), block_diag(np.zeros((2, 2)), *priors)
    gram = old.T @ (weights[:, None] * old)
    inverse = np.linalg.inv(gram + penalty)
    coefficients = inverse @ old.T @ (weights * DATA.z)
    variance = (weights * DATA.z) @ (DATA.z - old @ coefficients) / (n - 2)
    determinant = np.linalg.slogdet(gram + penalty)[1] - np.linalg.slogdet(penalty[2:, 2:])[1]
    deviance = (n - 2) * (1 + np.log(2 * np.pi * variance)) + determinant - np.log(weights).sum()
    predicted = model.predict(NEW, se=True)
    assert_allclose(predicted.estimate, new @ coefficients, atol=1e-8)
    assert_allclose(predicted.se**2, variance * (new @ inverse * new).sum(axis=1), rtol=1e-8)
    assert model.edf == pytest.approx(np.vdot(inverse, gram), rel=1e-8)
    assert model.log_likelihood == pytest.approx(-deviance / 2, rel=1e-8)
    assert model.coefficients.estimate["u"] == pytest.approx(coefficients[1], rel=1e-8)


def test_through_time_it_equals_kriging_with_the_product_covariance():
    rng, n = np.random.default_rng(0), 150
    data = survey(n, noise=0.1).assign(t=rng.choice([0, 1, 2, 5], n))
    data["z"] += np.sin(9 * data.x + data.t)
    new = NEW.assign(t=rng.integers(-1, 8, len(NEW)))  # in the gap too, and before and after
    term = "field(x, y, resolution=0.25, adaptive=False)"
    model = ss.fit(f"z ~ {term}:ar1(t, correlation=0.6)", data)

    def kernel(a, b):
        in_space = 0
        for own, level in zip(model.smoothing, levels_of(model), strict=True):
            left, right = (dense_columns(level.mesh, each) for each in (a, b))
            in_space += left @ np.linalg.solve(n * own * dense_precision(level), right.T)
        return in_space * 0.6 ** np.abs(np.subtract.outer(a.t.values, b.t.values))

    # What no fitted step explains has the variance that the field reports, not that of its mesh.
    fitted, own = np.unique(data.t), np.diag(kernel(new, new))
    across, among = (0.6 ** np.abs(np.subtract.outer(t, fitted)) for t in (new.t.values, fitted))
    unexplained = 1 - (across @ np.linalg.inv(among) * across).sum(axis=1)
    prior = own + unexplained * (model.covariance_parameters.variance.sum() / model.sigma**2 - own)
    ones = np.ones((n, 1)), np.ones((len(new), 1))
    fit, variance = krige(kernel(data, data), ones[0], data.z, 1, kernel(new, data), ones[1], prior)
    predicted = model.predict(new, se=True)
    assert_allclose(predicted.estimate, fit, atol=1e-6)
    assert_allclose(predicted.se, model.sigma * np.sqrt(variance), atol=1e-6)


def test_the_slopes_of_its_prior_match_differences(model):
    for level in levels_of(model):
        level = replace(level, reach=2.0, elongation=0.3, shear=-0.4)
        for name, parameter in level.free.items():
            x = parameter.to_line(getattr(level, name))
            up, down = (level.at({name: parameter.from_line(x + h)}) for h in (1e-5, -1e-5))
            matrix, determinant = level.slopes(name)
            assert abs(matrix - (up.precision() - down.precision()) / 2e-5).max() < 1e-6
            change = up.log_determinant() - down.log_determinant()
            assert determinant == pytest.approx(change / 2e-5, abs=1e-5)


def test_its_variance_is_the_one_that_it_reports(model):
    level = replace(levels_of(model)[1], reach=1.0, tension=0.5, elongation=0.3, shear=-0.4)
    columns = dense_columns(level.mesh, NEW)
    variances = (columns @ np.linalg.inv(dense_precision(level)) * columns).sum(axis=1)
    assert variances.mean() == pytest.approx(level.unit_variance, rel=0.02)


def test_it_is_saved_whole(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, rows = ss.load(tmp_path / "model"), NEW.assign(x=3 * NEW.x)
    options = {"se": True, "interval": "prediction", "draws": 2, "max_distance": 1.0}
    pd.testing.assert_frame_equal(loaded.predict(rows, **options), model.predict(rows, **options))
    assert loaded.summary() == model.summary()


def test_far_from_the_data_it_has_its_prior(model):
    far = model.predict(pd.DataFrame({"x": [50.0], "y": [0.5]}), terms="field(x, y)", se=True)
    assert far.estimate[0] == pytest.approx(0)
    assert far.se[0] ** 2 == pytest.approx(model.covariance_parameters.variance.sum())


def test_update_equals_one_fit_of_all_the_rows(model):
    more = survey(200, 2, surface, 0.1).assign(z=lambda d: d.z + 2 * d.u)
    updated, whole = model.update(more), ss.fit(FORMULA, pd.concat([DATA, more]), weights="w")
    a, b = updated.predict(NEW, se=True), whole.predict(NEW, se=True)
    assert updated.n == 700
    assert np.sqrt(np.mean(((a.estimate - b.estimate) / b.se) ** 2)) < 0.3


def test_a_stray_position_costs_no_lattice(model):
    stray = ss.fit(FORMULA, pd.concat([DATA, DATA[:1].assign(x=1e6)]), weights="w")
    assert [each.size for each in levels_of(stray)] == [each.size for each in levels_of(model)]
    assert "does not reach 1 position" in stray.summary()


def test_too_fine_a_resolution_is_refused_with_one_that_fits():
    with pytest.raises(
        ss.ScalesplineError, match=r"resolution=1e-07.*GB.*A resolution of \S+ fits"
    ):
        ss.fit("z ~ field(x, y, resolution=1e-7)", DATA)


def test_that_refusal_counts_the_folds():
    def advised(**options):
        with pytest.raises(ss.ScalesplineError) as refusal:
            ss.fit("z ~ field(x, y, resolution=1e-7)", DATA, **options)
        return float(re.search(r"A resolution of (\S+) fits", str(refusal.value))[1])

    assert advised(folds=3) > advised()


def test_a_varying_coefficient():
    data = survey(800, 3).assign(u=lambda d: d.u - 0.5)
    data["z"] = 4 * data.u * data.truth + (data.z - data.truth) / 3
    model = ss.fit("z ~ u + u:field(x, y, resolution=0.125)", data)
    slopes = model.predict(NEW.assign(u=1.0)).estimate
    assert np.sqrt(np.mean((slopes - 4 * gentle(NEW.x, NEW.y)) ** 2)) < 0.15


def test_roughness_and_noise_vary_only_where_they_do():
    data, formula = survey(3000, 4, noise=1), "z ~ field(x, y, resolution=0.04)"
    noise = data.z - data.truth
    assert "same everywhere" in ss.fit(formula, data.assign(z=data.truth + 0.2 * noise)).summary()
    model = ss.fit(formula, data.assign(z=data.truth + np.where(data.x < 0.5, 0.1, 0.4) * noise))
    ends = model.predict(pd.DataFrame({"x": [0.1, 0.9], "y": 0.5}), interval="prediction")
    assert_allclose((ends.upper - ends.lower) / 3.92, [0.1, 0.4], rtol=0.4)


@pytest.fixture(scope="module")
def tracks():
    """Along ten lines, with more noise and roughness in the east."""
    data = survey(900, 5, noise=1).assign(y=lambda d: np.floor(10 * d.y) / 10 + d.x / 20)
    noise = (data.z - data.truth) * (0.05 + 0.3 * data.x**2)
    data["z"] = surface(data.x, data.y) + np.sin(90 * data.x) * data.x**3 + noise + data.g / 20
    return data, ss.fit("z ~ field(x, y, resolution=0.007) + re(g)", data, folds=3)


@pytest.mark.parametrize("options", [{}, {"terms": "field(x, y)"}, {"max_distance": 0.1}])
@pytest.mark.parametrize("swapped", [False, True])
def test_a_map_holds_the_pointwise_predictions(tracks, options, swapped, monkeypatch):
    model, grid = tracks[1], ss.grid(x=(-0.8, 1.2, 0.013), y=(1.3, 0.4, -0.004))
    assert "refined to 0.007" in model.summary()
    if swapped:
        model = ss.Model(
            replace(model._fitted, place=replace(model._fitted.place, coords=("y", "x")))
        )
    used, original = [], FieldEvaluator._by_cell
    monkeypatch.setattr(FieldEvaluator, "_by_cell", lambda *a: used.append(1) or original(*a))
    mapped = model.predict(grid, se=True, **options).to_dataframe().reset_index()
    assert used
    assert_allclose(
        mapped[["estimate", "se"]], model.predict(mapped[["x", "y"]], se=True, **options), atol=1e-8
    )


def test_draws_agree_across_tiles_and_spread_as_the_errors_say(tracks):
    model = tracks[1]
    drawn = model.predict(NEW[["x", "y"]], se=True, draws=200, seed=1)
    alone = model.predict(NEW[["x", "y"]][:5], se=True, draws=200, seed=1)
    assert_allclose(alone, drawn[:5])
    assert_allclose(drawn.filter(like="draw_").std(axis=1), drawn.se, rtol=0.25)


def test_folds_residuals_the_variogram_and_plots_serve_it(tracks):
    data, model = tracks
    whole = model.cross_validation.loc["all"]
    assert model.sigma < whole.rmse < data.z.std()
    assert whole.coverage > 0.85
    west, east = model.residuals(data).groupby(data.x > 0.5).std().itertuples()
    assert east.standardised / west.standardised < 0.75 * east.residual / west.residual
    table = model.variogram(data, bins=5)
    assert_allclose(table.fitted, table.empirical, rtol=0.6)
    assert model.plot().axes
    assert model.refit().edf == pytest.approx(model.edf, rel=0.05)


def test_detail_is_a_field_in_other_families():
    data = survey(400, 6)
    data["z"] = np.random.default_rng(0).poisson(np.exp(1 + data.truth))
    model = ss.fit("z ~ tps(x, y)", data, family="poisson", detail=True)
    assert list(model.smoothing.index) == ["tps(x, y)[coarse]", "tps(x, y)[fine]", "tps(x, y)"]
    error = model.predict(data, scale="link").estimate - 1 - data.truth
    assert np.sqrt(np.mean(error**2)) < 0.17


def test_a_covariate_as_rough_as_the_field_gets_an_honest_error():
    places = DATA[["x", "y"]][:300]
    root, errors = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.2)), []
    for seed in range(4):
        generator = np.random.default_rng(seed)
        u, field = (root @ generator.standard_normal((300, 2))).T
        data = places.assign(u=u, z=2 * u + field + generator.normal(0, 0.2, 300))
        fitted = ss.fit("z ~ u + field(x, y, resolution=0.06, adaptive=False)", data)
        errors.append((fitted.coefficients.estimate["u"] - 2) / fitted.coefficients.se["u"])
    assert np.abs(errors).max() < 3


@pytest.mark.parametrize(("waves", "levels"), [(0.0, 1), (0.3, 2)])
def test_a_dense_survey_gets_a_fine_level_only_if_it_needs_one(waves, levels, monkeypatch):
    monkeypatch.setattr("scalespline._survey.scan.candidates_needed", lambda _: {("x", "y"): 2000})
    data = survey(5000, 7).assign(z=lambda d: d.z + waves * np.sin(70 * d.x) * np.sin(80 * d.y))
    assert len(ss.fit("z ~ field(x, y, adaptive=False)", data).smoothing) == levels


def test_one_search_finds_the_range_that_nested_searches_do(monkeypatch):
    data = DATA[:200].assign(z=lambda d: d.z + np.sin(9 * d.u))
    formula = "z ~ matern(u, k=20) + field(x, y, resolution=0.2, adaptive=False)"
    joint = ss.fit(formula, data)
    monkeypatch.setattr(Tuner, "_has_dear_profile", lambda *_: False)
    nested = ss.fit(formula, data)
    assert joint.log_likelihood == pytest.approx(nested.log_likelihood, abs=0.5)
    ours, theirs = (each.predict(NEW, se=True) for each in (joint, nested))
    assert np.sqrt(np.mean(((ours.estimate - theirs.estimate) / theirs.se) ** 2)) < 0.1
