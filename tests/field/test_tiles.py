"""A field that is solved in tiles, against the direct solution of the same model."""

import gc
import itertools
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

import scalespline as ss
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._estimate.posterior import posterior_of
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._passes.sums import Sums
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver_kinds import solved
from scalespline._terms.field import field_design, tile_plan
from scalespline._terms.field.level import Level
from scalespline._terms.term_kinds import TERMS

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
FORMULA = "z ~ u + field(x, y, resolution=0.0125)"


def rough(x, y):
    generator = np.random.default_rng(0)
    waves = np.geomspace(2, 120, 60) * np.exp(2j * np.pi * generator.random(60))
    phases = np.outer(x, waves.real) + np.outer(y, waves.imag) + 7 * generator.random(60)
    return np.cos(phases) @ np.abs(waves) ** -0.6


def survey(n, seed, gaps=True):
    """It has a lake across the tiles' edges, and a shore beyond which there are no rows."""
    generator = np.random.default_rng(seed)
    x, y, u, w = generator.random((4, n))
    z = rough(x, y) + 2 * u + generator.normal(0, 0.1 / np.sqrt(0.5 + w))
    rows = pd.DataFrame({"x": x, "y": y, "u": u, "w": 0.5 + w, "z": z})
    return rows[(np.hypot(x - 0.5, y - 0.45) > 0.17) & (x + y < 1.6)] if gaps else rows


DATA, NEW = survey(12_000, 1), survey(400, 2, gaps=False)


@pytest.fixture(scope="module", autouse=True)
def small_tiles():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "_MOST_DIRECT_NODES": 0,
            "_TILE_SIDE": 52,
            "_SAMPLED_CELLS": 3000,
        }.items():
            patch.setattr(tile_plan, name, value)
        yield


@pytest.fixture(scope="module")
def model(small_tiles):
    return ss.fit(FORMULA, DATA, weights="w")


def direct_system(model, rows):
    """The same levels and parameters, with all the columns in one factor."""
    basis, level = model._fitted.basis, model._fitted.level
    *outline, finest = basis.sparse_blocks
    plain = Level(**{each.name: getattr(finest.marginals[0], each.name) for each in fields(Level)})
    basis = replace(basis, sparse_blocks=(*outline, replace(finest, marginals=(plain,))))
    matrix = basis.matrix(basis.locate(variables(rows)), len(rows))
    sums = Sums.of(matrix, rows.w.to_numpy(), rows.z.to_numpy() - level)
    return basis, solved(sums, layout_of(basis), model._fitted.report.penalties)


def variables(rows):
    return {name: rows[name].to_numpy() for name in "xyu"}


@pytest.fixture(scope="module")
def direct(model):
    basis, system = direct_system(model, DATA)
    return system, posterior_of(basis, system, model._fitted.family, model._fitted.level)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_it_has_several_tiles_and_says_so(model):
    assert len(model._fitted.sums.bands.files) >= 4
    assert "is solved in tiles" in model.summary()
    assert not model.warnings


def test_its_sums_are_those_of_the_rows(model, direct):
    tiled, whole = model._fitted.sums, direct[0].sums
    coefficients = np.random.default_rng(0).standard_normal(len(whole.whole_moment))
    assert_allclose(tiled.whole_moment, whole.whole_moment, atol=1e-8)
    assert_allclose(tiled.times(coefficients), whole.times(coefficients), atol=1e-7)
    penalised = layout_of(model._fitted.basis).penalise(coefficients)
    assert_allclose(penalised, direct[0].layout.penalise(coefficients), atol=1e-9)


def test_it_agrees_with_the_direct_solution(model, direct):
    system, posterior = direct
    mean, variance = posterior.at(posterior.basis.locate(variables(NEW)), len(NEW), True)
    tiled, se = model.predict(NEW, se=True), np.sqrt(variance)
    assert rms((tiled.estimate - mean) / se) < 0.05
    assert_allclose(tiled.se, se, rtol=0.02)
    slope = model.coefficients.loc["u"]
    ratio = posterior.mean[1] / np.sqrt(posterior.uncertainty.covariance[1, 1])
    assert slope.estimate / slope.se == pytest.approx(ratio, rel=0.005)
    assert slope.estimate == pytest.approx(2, abs=3 * slope.se)
    assert model.edf == pytest.approx(system.edf, abs=3 * np.sqrt(2 * system.edf / 4))  # 4 probes
    assert model.sigma**2 == pytest.approx(Criterion("reml").noise_variance(system), rel=1e-3)
    deviance = Criterion("reml").value(system) - np.log(DATA.w).sum()
    assert -2 * model.log_likelihood == pytest.approx(deviance, abs=0.05 * model.edf)


def test_the_determinant_counts_each_node_once_whichever_tiles_exist(model):
    grid = replace(model._fitted.sums.bands.grid)
    nodes, corners = grid.window((0, 0)).nodes, [(0, 0), (0, 1), (1, 0), (1, 1)]
    for tiles in (each for k in (2, 3, 4) for each in itertools.combinations(corners, k)):
        vars(grid)["tiles"] = list(tiles)
        windows = sum(grid.window(tile).holds(nodes) for tile in tiles)
        shared = sum(sign * box.holds(nodes) for k in tiles for box, sign in grid.overlaps(k))
        assert (windows + shared == (windows > 0)).all(), tiles


def test_its_intervals_cover(model):
    rows = survey(2000, 3)
    new = model.predict(rows, se=True)
    errors = (new.estimate - rough(rows.x, rows.y) - 2 * rows.u) / new.se
    assert 0.92 < np.mean(np.abs(errors) < 1.96) < 0.99


def test_sums_over_areas_have_the_direct_covariance(model, direct):
    own, whole = model._fitted.posteriors[0], direct[1]
    points = whole.basis.matrix(whole.basis.locate(variables(NEW)), len(NEW))
    strips = sparse.csr_array(np.array([NEW.x < 0.3, NEW.y < 0.5, NEW.x > NEW.y], dtype=float))
    matrix = ModelMatrix(strips @ points.dense, strips @ points.sparse)
    expected = whole.uncertainty.covariances(matrix)
    spread = np.sqrt(np.diag(expected))
    assert_allclose(np.sqrt(own.uncertainty.variances(matrix, True)), spread, rtol=0.1)
    errors = (own.uncertainty.covariances(matrix) - expected) / spread / spread[:, None]
    assert np.abs(errors).max() < 0.2
    for summed in (True, False):
        variances = own.uncertainty.variances(matrix, summed)
        assert_allclose(variances, np.diag(own.uncertainty.covariances(matrix)), rtol=1e-6)


def test_draws_have_its_errors_and_no_seam(model):
    line = pd.DataFrame({"x": np.linspace(0.02, 0.98, 200), "y": 0.15, "u": 0.0})
    new = model.predict(line, se=True, draws=100)
    errors = (new.filter(like="draw").T - new.estimate) / new.se
    assert errors.std().mean() == pytest.approx(1, abs=0.05)
    assert errors.diff(axis=1).std().max() < 0.9


def test_it_is_saved_whole_and_leaves_no_files(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, options = ss.load(tmp_path / "model"), {"se": True, "draws": 1}
    loaded.save(tmp_path / "model", overwrite=True)
    pd.testing.assert_frame_equal(loaded.predict(NEW, **options), model.predict(NEW, **options))
    assert loaded.summary() == model.summary()
    (_, file), *_ = next(iter(loaded._fitted.sums.bands.files.values()))
    folder = tmp_path / file.scratch.path
    del loaded, file, _
    gc.collect()
    assert not folder.exists()


def test_update_adds_rows_even_in_new_places(model):
    more = survey(1500, 4, gaps=False)
    more.loc[0, "x"] = 3.0
    updated = model.update(more)
    basis, system = direct_system(updated, pd.concat([DATA, more]))
    posterior = posterior_of(basis, system, updated._fitted.family, updated._fitted.level)
    mean, variance = posterior.at(basis.locate(variables(NEW)), len(NEW), True)
    assert rms((updated.predict(NEW).estimate - mean) / np.sqrt(variance)) < 0.05


def test_what_tiles_cannot_give_is_named(model):
    with pytest.raises(ss.ScalesplineError, match="coarser resolution"):
        model.drop_terms()
    with pytest.raises(ss.ScalesplineError, match="not mapped apart"):
        model.predict(NEW, terms="field(x, y)[fine]")


def test_counts_with_folds():
    rows = survey(3000, 5, gaps=False)
    truth = 2 + rough(rows.x, rows.y) / 3
    rows["z"] = np.random.default_rng(0).poisson(np.exp(truth))
    model = ss.fit("z ~ field(x, y, resolution=0.03)", rows, family="poisson", folds=2)
    assert model._fitted.basis.tiled
    assert model.converged
    assert rms(np.log(model.predict(rows).estimate) - truth) < 0.4 * truth.std()
    assert 0.9 < model.cross_validation.loc["all", "coverage"] < 1


def test_gaussian_folds_and_a_map(tmp_path):
    rows = survey(3000, 5)
    options = {"folds": 2, "block": 0.05, "scratch": tmp_path / "scratch"}
    model = ss.fit("z ~ tps(u, k=8) + field(x, y, resolution=0.03)", rows, **options)
    assert 0.9 < model.cross_validation.loc["all", "coverage"] < 0.99
    assert any((tmp_path / "scratch").iterdir())
    grid = ss.grid(x=(0, 1, 0.05), y=(1, 0, -0.05))
    mapped = model.predict(grid, terms="field(x, y)", se=True).to_dataframe().reset_index()
    points = model.predict(mapped[["x", "y"]], terms="field(x, y)", se=True)
    assert_allclose(mapped[["estimate", "se"]], points[["estimate", "se"]], rtol=1e-5, atol=1e-6)


def test_detail_is_tiled_and_described_as_one_matern(monkeypatch, tmp_path):
    """The scan keeps too few positions to list them all, as it does in a large survey."""
    kind = TERMS["field"]
    traits = replace(kind.syntax.traits, candidates=500)
    monkeypatch.setattr(
        field_design, "FIELD", replace(kind, syntax=replace(kind.syntax, traits=traits))
    )
    monkeypatch.setattr(tile_plan, "MOST_NODES", 0)
    rows = survey(1500, 8, gaps=False)
    distances = cdist(rows[["x", "y"]], rows[["x", "y"]])
    covariance = np.exp(-distances / 0.1) + 0.01 * np.eye(len(rows))
    rows["z"] = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(rows))
    old, new = rows[:1200], rows[1200:]
    model = ss.fit("z ~ matern(x, y)", old, detail=True)
    assert "matern(x, y) is solved in tiles" in model.summary()
    kriged = covariance[1200:, :1200] @ np.linalg.solve(covariance[:1200, :1200], old.z)
    assert rms(model.predict(new).estimate - new.z) < 1.05 * rms(kriged - new.z)
    described = model.covariance_parameters.loc["matern(x, y)"]
    assert described.nu == pytest.approx(0.5, abs=0.3)
    assert 0.5 < described.variance < 2
    assert 0.05 < described["range"] < 0.2
    model.save(tmp_path / "model")
    loaded = ss.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.covariance_parameters, model.covariance_parameters)


def test_rows_without_noise_are_followed():
    rows = survey(3000, 5, gaps=False).assign(z=lambda d: d.x)
    model = ss.fit("z ~ field(x, y, resolution=0.03)", rows)
    assert_allclose(model.predict(NEW).estimate, NEW.x, atol=1e-3)


def test_a_sample_that_misses_the_rough_part_is_named(monkeypatch):
    monkeypatch.setattr(tile_plan, "_WIDEST_SQUARE", 12)
    monkeypatch.setattr(tile_plan, "_SAMPLED_CELLS", 144)
    rows = survey(12_000, 6, gaps=False)
    rows["z"] = np.random.default_rng(0).normal(0, np.where(rows.x > 0.7, 3, 1))
    model = ss.fit("z ~ field(x, y, resolution=0.03)", rows)
    assert "tiles_unlike" in [each.code for each in model.warnings]
