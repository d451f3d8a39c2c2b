"""A field that is solved in tiles, against the direct solution of the same model."""

import errno
import gc
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import scalespline as ss
from scalespline._basis.model_matrix import ModelMatrix
from scalespline._cluster import shelf
from scalespline._estimate.smoothing import tile_sample
from scalespline._estimate.smoothing.criteria import Criterion
from scalespline._multigrid import system as multigrid
from scalespline._passes.sums import Sums
from scalespline._posterior.posterior import posterior_of
from scalespline._solvers.layout import layout_of
from scalespline._solvers.solver_kinds import solved
from scalespline._terms.field import field_design, plan, quincunx, route, tile_plan
from scalespline._terms.field.level import Level
from scalespline._terms.term_kinds import TERMS

pytestmark = [
    pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning"),
    pytest.mark.usefixtures("small_tiles"),
]
FORMULA = "z ~ u + field(x, y, resolution=0.0125)"
SMALL = "z ~ field(x, y, resolution=0.03, adaptive=False)"


def rough(x, y):
    generator = np.random.default_rng(0)
    waves = np.geomspace(2, 120, 60) * np.exp(2j * np.pi * generator.random(60))
    phases = np.outer(x, waves.real) + np.outer(y, waves.imag) + 7 * generator.random(60)
    return np.cos(phases) @ np.abs(waves) ** -0.6


def survey(n, seed, gaps=True, noise=0.1):
    """It has a lake across the tiles' edges, and a shore beyond which there are no rows."""
    generator = np.random.default_rng(seed)
    x, y, u, w = generator.random((4, n))
    if gaps == "tracks":
        ends = generator.random((4, 24))[:, np.arange(n) % 24]
        x, y = ends[:2] + x * (ends[2:] - ends[:2])
    z = rough(x, y) + 2 * u + generator.normal(0, noise / np.sqrt(0.5 + w))
    rows = pd.DataFrame({"x": x, "y": y, "u": u, "w": 0.5 + w, "z": z})
    return rows[(np.hypot(x - 0.5, y - 0.45) > 0.17) & (x + y < 1.6)] if gaps is True else rows


DATA, NEW = survey(12_000, 1), survey(1000, 2, gaps=False)


@pytest.fixture(scope="module")
def small_tiles():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(route, "MOST_NODES", 0)
        patch.setattr(tile_plan, "SQUARES", 5)
        yield


@pytest.fixture(scope="module")
def model(small_tiles):
    return ss.fit(FORMULA, DATA, weights="w")


def inputs_of(model, rows):
    encoder = model._fitted.encoder
    frame = {
        k: rows[k].to_numpy(object if v == "label" else float) for k, v in encoder.kinds.items()
    }
    return encoder.rows(frame)[0]


def direct_system(model, table):
    """The same levels and parameters, with all the columns in one factor."""
    basis, rows = model._fitted.basis, inputs_of(model, table)
    *outline, finest = basis.sparse_blocks
    plain = Level(**{each.name: getattr(finest.marginals[0], each.name) for each in fields(Level)})
    basis = replace(basis, sparse_blocks=(*outline, replace(finest, marginals=(plain,))))
    rows = rows.reweighted(basis.noise_weights(rows.variables))
    matrix = basis.matrix(basis.locate(rows.variables), len(rows))
    sums = Sums.of(matrix, rows.weights, rows.response - model._fitted.level)
    system = solved(sums, layout_of(basis), model._fitted.report.penalties)
    return system, posterior_of(basis, system, model._fitted.family, model._fitted.level)


@pytest.fixture(scope="module")
def direct(model):
    return direct_system(model, DATA)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def compared(model, posterior, new):
    """The estimates' differences in standard errors, and the standard errors' relative ones."""
    inputs = posterior.basis.locate(inputs_of(model, new).variables)
    (mean, variance), (own, spread) = (
        each.at(inputs, len(new), True) for each in (posterior, model._fitted.posteriors[0])
    )
    return (own - mean) / np.sqrt(variance), np.sqrt(spread / variance) - 1


def test_it_has_several_tiles_and_says_why(model):
    assert len(model._fitted.sums.tiles) >= 4
    assert "is solved in tiles, by multigrid. resolution= sets" in " ".join(model.summary().split())
    assert not model.warnings


def test_its_sums_are_those_of_the_rows(model, direct):
    tiled, whole = model._fitted.sums, direct[0].sums
    coefficients = np.random.default_rng(0).standard_normal(len(whole.whole_moment))
    assert_allclose(tiled.whole_moment, whole.whole_moment, atol=1e-8)
    assert_allclose(tiled.times(coefficients), whole.times(coefficients), atol=1e-7)
    penalised = layout_of(model._fitted.basis).penalise(coefficients)
    assert_allclose(penalised, direct[0].layout.penalise(coefficients), atol=1e-8)


@pytest.mark.parametrize(("gaps", "noise"), [(True, 0.1), ("tracks", 0.1), (True, 0)])
def test_it_agrees_with_the_direct_solution(gaps, noise):
    rows = survey(7000, 1, gaps, noise)
    model = ss.fit(FORMULA.replace(")", ", adaptive=False)"), rows, weights="w")
    posterior = direct_system(model, rows)[1]
    beside = rows[:500].assign(x=lambda k: k.x + 0.003)
    apart = NEW[KDTree(rows[["x", "y"]]).query(NEW[["x", "y"]])[0] > 0.03]
    for new, allowed in ((beside, 0.03), (apart, 0.1)):
        errors, excess = compared(model, posterior, new)
        assert rms(errors) < 0.05
        assert rms(excess) < allowed


def test_its_figures_are_the_direct_ones(model, direct):
    system, posterior = direct
    assert max(map(rms, compared(model, posterior, NEW))) < 0.05
    slope = model.coefficients.loc["u"]
    ratio = posterior.mean[1] / np.sqrt(posterior.uncertainty.covariance[1, 1])
    assert slope.estimate / slope.se == pytest.approx(ratio, rel=0.005)
    assert slope.estimate == pytest.approx(2, abs=3 * slope.se)
    assert model.edf == pytest.approx(system.edf, rel=0.01)
    assert model.sigma**2 == pytest.approx(Criterion("reml").noise_variance(system), rel=1e-3)
    deviance = Criterion("reml").value(system) - model._fitted.sums.totals[0]
    assert -2 * model.log_likelihood == pytest.approx(deviance, abs=0.05 * model.edf)


def test_its_intervals_cover(model):
    rows = survey(2000, 3)
    new = model.predict(rows, se=True)
    errors = (new.estimate - rough(rows.x, rows.y) - 2 * rows.u) / new.se
    assert 0.92 < np.mean(np.abs(errors) < 1.96) < 0.99


def test_points_have_the_variances_of_their_columns(model):
    own = model._fitted.posteriors[0]
    inputs = own.basis.locate(inputs_of(model, DATA[:500]).variables)
    by_columns = own.uncertainty.variances(own.basis.matrix(inputs, 500))
    assert_allclose(own.at(inputs, 500, True)[1], by_columns, rtol=1e-5)


def test_levels_are_mapped_apart(model, direct):
    for label in ("field(x, y)[coarse]", "field(x, y)[fine]"):
        whole = direct[1].only([label])
        mean, variance = whole.at(
            whole.basis.locate(inputs_of(model, NEW).variables), len(NEW), True
        )
        part = model.predict(NEW, terms=label, se=True)
        assert rms((part.estimate - mean) / np.sqrt(variance)) < 0.1  # They settle after their sum.
        assert rms(part.se / np.sqrt(variance) - 1) < 0.1


def test_sums_over_areas_have_the_direct_covariance(model, direct):
    own, whole = model._fitted.posteriors[0], direct[1]
    points = whole.basis.matrix(whole.basis.locate(inputs_of(model, NEW).variables), len(NEW))

    def summed(members):
        zones = sparse.csr_array(np.array(members, dtype=float))
        return ModelMatrix(zones @ points.dense, zones @ points.sparse)

    strips = summed([NEW.x < 0.3, NEW.y < 0.5, NEW.x > NEW.y])
    found, expected = (each.uncertainty.covariances(strips) for each in (own, whole))
    spread = np.sqrt(np.diag(expected))
    assert np.abs((found - expected) / spread / spread[:, None]).max() < 0.01
    squares = summed(
        [(NEW.x // (1 / 7) == i) & (NEW.y // (1 / 7) == j) for i, j in np.ndindex(7, 7)]
    )
    variances = [each.uncertainty.variances(squares, True) for each in (own, whole)]
    assert rms(np.sqrt(variances[0] / variances[1]) - 1) < 0.03


def test_draws_have_its_errors_and_no_seam(model, direct):
    line = pd.DataFrame({"x": np.linspace(0.02, 0.98, 200), "y": 0.15, "u": 0.0})
    new = model.predict(line, se=True, draws=40)
    errors = (new.filter(like="draw").T - new.estimate).to_numpy()
    assert (errors.std(axis=0) / new.se).mean() == pytest.approx(1, abs=0.05)
    basis = direct[1].basis
    matrix = basis.matrix(
        basis.locate(inputs_of(model, line.assign(z=0, w=1)).variables), len(line)
    )
    steps = np.diff(np.diff(direct[1].uncertainty.covariances(matrix), axis=0), axis=1).diagonal()
    ratios = np.diff(errors).std(axis=0) / np.sqrt(steps)
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    assert ratios.max() < 1.5  # over four times the sampling error


def test_it_is_saved_whole(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, options = ss.load(tmp_path / "model"), {"se": True, "draws": 1}
    loaded.save(tmp_path / "model", overwrite=True)
    pd.testing.assert_frame_equal(loaded.predict(NEW, **options), model.predict(NEW, **options))
    assert loaded.summary() == model.summary()


def test_update_adds_rows_even_in_new_places(model):
    more = survey(1500, 4, gaps=False)
    more.loc[0, "x"] = 3.0
    updated = model.update(more)
    posterior = direct_system(updated, pd.concat([DATA, more]))[1]
    assert rms(compared(updated, posterior, NEW)[0]) < 0.05


def test_terms_are_dropped():
    rows = survey(2000, 5).assign(idle=lambda k: np.sin(1e4 * k.u))
    table = ss.fit(SMALL + " + u + idle", rows).drop_terms().likelihood_ratio
    assert table["idle"] < 6 < 500 < min(table["u"], table["field(x, y)"])


def test_columns_that_are_nearly_alike_keep_their_standard_errors():
    rows = survey(2000, 5)
    rows["c"] = rows.u + rows.w + np.random.default_rng(0).normal(0, 1e-3, len(rows))
    model = ss.fit(SMALL + " + u + w + c", rows)
    own, whole = model._fitted.posteriors[0], direct_system(model, rows)[1]
    assert_allclose(*(np.diag(k.uncertainty.covariance) for k in (own, whole)), rtol=0.01)
    assert rms(compared(model, whole, rows[:200])[1]) < 0.03


def test_offsets_between_lines():
    rows, offsets = survey(6000, 7), np.random.default_rng(0).normal(0, 0.5, 21)
    line = (20 * rows.x + rows.w - 0.5).astype(int)
    rows = rows.assign(line=line.astype(str), z=rows.z - 2 * rows.u + offsets[line])
    model = ss.fit("z ~ field(x, y, resolution=0.0125, adaptive=False) + re(line)", rows)
    assert model._fitted.basis.tiled
    system, posterior = direct_system(model, rows)
    coefficients = np.random.default_rng(0).standard_normal(len(system.v))
    assert_allclose(
        model._fitted.sums.times(coefficients), system.sums.times(coefficients), atol=1e-7
    )
    errors, excess = compared(model, posterior, rows[:500].assign(x=lambda k: k.x + 0.003))
    assert rms(errors) < 0.05
    assert rms(excess) < 0.03
    found = model.predict(rows, terms="re(line)").estimate.to_numpy() - offsets[line]
    assert found.std() < 0.1


def test_the_globe_has_no_seam():
    def places(n, seed):
        a, b, c = (k := np.random.default_rng(seed).standard_normal((3, n))) / np.linalg.norm(
            k, axis=0
        )
        z = rough((a + c) / 6, (b - c) / 6) + np.random.default_rng(seed).normal(0, 0.05, n)
        lon, lat = np.degrees([np.arctan2(b, a), np.arcsin(c)])
        return pd.DataFrame({"lon": lon, "lat": lat, "z": z})

    rows, new = places(6000, 0), places(1500, 1)
    rows = rows[np.hypot(rows.lon - 90, rows.lat) > 25]
    model = ss.fit("z ~ field(lon, lat, resolution=3.5)", rows, crs="EPSG:4326")
    assert model._fitted.basis.tiled
    posterior = direct_system(model, rows)[1]
    errors, excess = compared(model, posterior, new)
    assert rms(errors) < 0.05
    assert rms(excess) < 0.03
    assert (model.predict(new).estimate - new.z).abs().median() < 0.15
    # A ring crosses every fold of the lattice.
    ring = pd.DataFrame({"lon": np.linspace(-180, 180, 3601), "lat": 33.0, "z": 0.0})
    assert model.predict(ring).estimate.diff().diff().abs().max() < 1e-3
    assert np.abs(np.diff(compared(model, posterior, ring)[1])).max() < 0.01


def test_counts_with_folds():
    rows = survey(3000, 5, gaps=False)
    truth = 2 + rough(rows.x, rows.y) / 3
    rows["z"] = np.random.default_rng(0).poisson(np.exp(truth))
    model = ss.fit("z ~ field(x, y, resolution=0.03)", rows, family="poisson", folds=2)
    assert model._fitted.basis.tiled
    assert model.converged
    assert rms(np.log(model.predict(rows).estimate) - truth) < 0.4 * truth.std()
    assert 0.9 < model.cross_validation.loc["all", "coverage"] < 1


def test_gaussian_folds_and_a_map_from_files_that_go_with_the_model(tmp_path, monkeypatch):
    monkeypatch.setattr(shelf, "_IN_MEMORY", 0)
    options = {"folds": 2, "block": 0.05, "scratch": tmp_path / "scratch"}
    model = ss.fit(SMALL + " + tps(u, k=8)", survey(3000, 5), **options)
    assert 0.9 < model.cross_validation.loc["all", "coverage"] < 0.99
    assert any((tmp_path / "scratch").iterdir())
    grid = ss.grid(x=(0, 1, 0.05), y=(1, 0, -0.05))
    mapped = model.predict(grid, terms="field(x, y)", se=True).to_dataframe().reset_index()
    points = model.predict(mapped[["x", "y"]], terms="field(x, y)", se=True)
    assert_allclose(mapped[["estimate", "se"]], points[["estimate", "se"]], rtol=1e-5, atol=1e-6)
    del model
    gc.collect()
    assert not any((tmp_path / "scratch").iterdir())


def test_a_full_disk_is_named_and_leaves_nothing(tmp_path, monkeypatch):
    opened = []

    def open_few(path, mode):
        opened.append(path)
        if len(opened) > 12 and mode == "wb":
            open(path, mode).close()
            raise OSError(errno.ENOSPC, "No space left on device")
        return open(path, mode)

    monkeypatch.setattr(shelf, "_IN_MEMORY", 0)
    monkeypatch.setattr(shelf, "open", open_few, raising=False)
    with pytest.raises(ss.ScalesplineError, match=r"No space left.*scratch=") as caught:
        ss.fit(FORMULA, DATA, scratch=tmp_path)
    assert caught.value.__traceback__ is not None  # A notebook keeps it, and all that it refers to.
    assert not any(tmp_path.iterdir())


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(multigrid, "MOST_ITERATIONS", 2)
    with pytest.raises(ss.ScalesplineError, match="did not converge"):
        ss.fit(SMALL, survey(2000, 5))


def test_detail_is_tiled_and_described_as_one_matern(monkeypatch, tmp_path):
    """The scan keeps too few positions to list them all, as it does in a large survey."""
    kind = TERMS["field"]
    traits = replace(kind.syntax.traits, candidates=500)
    monkeypatch.setattr(
        field_design, "FIELD", replace(kind, syntax=replace(kind.syntax, traits=traits))
    )
    monkeypatch.setattr(plan, "MOST_NODES", 1000)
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


@pytest.mark.parametrize(("contrast", "solves"), [(0, [False]), (30, [True, False])])
def test_a_draft_comes_first_only_where_roughness_varies(contrast, solves, monkeypatch):
    drafts, solve = [], tile_sample.solved
    monkeypatch.setattr(tile_sample, "solved", lambda *k: drafts.append(k[-1].draft) or solve(*k))
    rows = survey(3000, 5, gaps=False)
    rows["z"] += contrast * (rows.x - 0.5).clip(0) * rough(rows.y, rows.x) - 2 * rows.u
    model = ss.fit("z ~ field(x, y, resolution=0.02)", rows, weights="w")
    assert drafts[: len(solves)] == solves
    assert ("roughness varies" in " ".join(model.summary().split())) == bool(contrast)


def test_a_rough_patch_that_the_sample_missed_is_followed(monkeypatch):
    def surface(x, y):
        return x + rough(x, y) * np.exp(-((np.hypot(x - 0.15, y - 0.15) / 0.12) ** 8))

    monkeypatch.setattr(tile_plan, "spread_out", lambda *_: np.array([[80.0, 80.0]]))
    rows = survey(6000, 5, gaps=False).assign(z=lambda k: surface(k.x, k.y) + (k.u - 0.5) / 30)
    model = ss.fit("z ~ field(x, y, resolution=0.0125)", rows)
    new = NEW[np.hypot(NEW.x - 0.15, NEW.y - 0.15) < 0.1]
    truth = surface(new.x, new.y)
    assert len(model._fitted.basis.sparse_blocks[-1].marginals[0].tiling.squares) > 1
    assert rms(model.predict(new).estimate - truth) < 0.1 * truth.std()


def test_the_projection_is_undone_by_the_elliptic_functions():
    vectors = np.random.default_rng(0).standard_normal((2000, 3))
    vectors /= np.linalg.norm(vectors, axis=1)[:, None]
    assert_allclose(quincunx.to_vectors(*quincunx.to_squares(vectors)), vectors, atol=1e-9)
