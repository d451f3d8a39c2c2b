"""The grain, the tension at steps, and the calibration of a field's intervals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import scalespline as ss
from scalespline._estimate.fields.trial import Trial
from scalespline._estimate.scores.distance_bands import DistanceCurve, HeldErrors
from scalespline._terms.field import grain
from scalespline._terms.field.bending import grain_of_patch
from scalespline._terms.field.mesh import Mesh

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
TERM = "field(x, y)"


def crater(n, seed):
    """A round cliff, narrower than the gaps between rows."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, n))
    truth = 5 * np.tanh((np.hypot(x - 0.5, y - 0.5) - 0.3) / 0.015) + x
    return pd.DataFrame({"x": x, "y": y, "truth": truth, "z": truth + rng.normal(0, 0.05, n)})


DATA, NEW = crater(1500, 0), crater(2000, 1)


@pytest.fixture(scope="module")
def model():
    return ss.fit("z ~ field(x, y, resolution=0.03)", DATA)


@pytest.fixture(scope="module")
def small():
    return ss.fit("z ~ field(x, y, resolution=0.1)", DATA[:25])


def notes_of(model):
    return {each.code: each.cause for each in model._fitted.report.notes}


def test_the_grain_runs_along_a_ridge_whatever_the_cells():
    i, j = np.indices((41, 41)) - 20.0
    angle, aspect = np.radians(30), 1.5
    across = -i * aspect**0.5 * np.sin(angle) + j / aspect**0.5 * np.cos(angle)
    elongation, shear, step, _ = grain_of_patch(np.exp(-(across**2) / 30), aspect, 1.0)[20, 20]
    assert np.arctan2(shear, elongation) / 2 == pytest.approx(angle, abs=0.01)
    assert np.exp(2 * np.hypot(elongation, shear)) == pytest.approx(16)
    assert step < 1e-3


def test_patches_join_without_a_seam(monkeypatch):
    lattice, rows = Mesh(np.zeros(2), np.ones(2), np.ones(2), (50, 40), 2), np.full((1, 2), 9.0)

    def surface(points):
        return np.tanh(points[:, 1] - 20 - 8 * np.sin(points[:, 0] / 7)) + np.sin(points[:, 0] / 5)

    whole = grain.Grain.of(surface, lattice, rows).values
    monkeypatch.setattr(grain, "_PATCH", 16)
    assert_allclose(grain.Grain.of(surface, lattice, rows).values, whole, atol=1e-6)


def dense_grained_precision(level):
    """Square by square, from the equations. Nodes that are not kept are zero."""
    mesh, place = level.mesh, {tuple(node): i for i, node in enumerate(level.mesh.indices)}
    moves = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    firsts = np.unique((mesh.indices[:, None] - moves).reshape(-1, 2), axis=0)
    middles = mesh.origin + firsts * mesh.step
    gradient, twist = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]]) / 2, np.array([1, -1, -1, 1]) / 2
    laplacian, tension = np.zeros((2, mesh.size + 1, mesh.size + 1))
    local = zip(firsts, level.grain.at(middles).T, level.varying.at(middles), strict=True)
    for first, (a, b, _, pull), roughness in local:
        values, vectors = np.linalg.eigh([[a, b], [b, -a]])
        h = vectors * np.exp(values) @ vectors.T
        energy = gradient.T @ h @ gradient + (2 + 0.15 * (h.trace() - 2)) * np.outer(twist, twist)
        corners = np.ix_(*[[place.get(tuple(each), -1) for each in first + moves]] * 2)
        laplacian[corners] += energy
        tension[corners] += pull / roughness**2 * energy
    shift = level.reach**-2
    k = shift * np.eye(mesh.size) + laplacian[:-1, :-1]
    kept, w = 1 - 0.98 * level.grain.at(mesh.centres())[2], 1 / level.varying.at(mesh.centres())
    curvature = (k * kept @ k + level.tension * k) / (shift + 0.5) / (shift + level.tension + 0.5)
    return w[:, None] * curvature * w + tension[:-1, :-1]


def test_with_its_local_parameters_it_equals_a_dense_solution(model):
    basis, (old, new) = model._fitted.basis, (k[["x", "y"]].to_numpy() for k in (DATA, NEW[:50]))
    coarse, fine = (block.fitted[0] for block in basis.sparse_blocks)
    field, priors = basis.marginals[TERM], [coarse.precision().toarray()]
    priors.append(dense_grained_precision(fine))
    penalty = block_diag(
        0, *(len(DATA) * a * b for a, b in zip(model.smoothing, priors, strict=True))
    )
    x, z = (np.c_[np.ones(len(k)), field.features(k, "s")] for k in (old, new))
    weighted = x.T / field.relative_noise(old)
    solved = np.linalg.solve(weighted @ x + penalty, z.T)
    factors = field.error_factors(new)
    se = model.sigma * np.sqrt((z * solved.T).sum(axis=1)) * (1 if factors is None else factors)
    predicted = model.predict(NEW[:50], se=True)
    assert_allclose(predicted.estimate, solved.T @ (weighted @ DATA.z), atol=1e-8)
    assert_allclose(predicted.se, se, rtol=1e-8)


def test_a_cliff_is_sharper_and_has_less_of_a_lip(model):
    plain = ss.fit("z ~ field(x, y, resolution=0.03, adaptive=False)", DATA)
    found, stationary = (each.predict(NEW).estimate for each in (model, plain))
    assert (found - NEW.truth).abs().mean() < 0.85 * (stationary - NEW.truth).abs().mean()
    lips = [np.mean((each - NEW.x).abs() > 5.3) for each in (found, stationary)]
    assert lips[0] < lips[1] / 2
    assert "follows the grain" in notes_of(model)["field_resolution"]
    assert "field_intervals" not in notes_of(plain)


def test_a_stationary_field_takes_no_grain_and_no_factor():
    u = cdist(*[DATA[["x", "y"]][:900]] * 2) / 0.1
    root = np.linalg.cholesky((1 + u) * np.exp(-u) + 0.01 * np.eye(900))
    data = DATA[:900].assign(z=root @ np.random.default_rng(0).standard_normal(900))
    notes = notes_of(ss.fit("z ~ field(x, y, resolution=0.04)", data))
    assert "grain" not in notes["field_resolution"]
    assert "multiplied" not in notes["field_intervals"]


@pytest.mark.parametrize("name", ["model", "small"])
def test_it_is_saved_whole_and_can_be_updated(name, request, tmp_path):
    fitted = request.getfixturevalue(name)
    fitted.save(tmp_path / "model.zarr")
    loaded = ss.load(tmp_path / "model.zarr")
    assert_allclose(*(k.predict(NEW, interval="prediction") for k in (loaded, fitted)), atol=1e-9)
    assert (
        notes_of(loaded.update(NEW[:20]))["field_intervals"] == notes_of(fitted)["field_intervals"]
    )


@pytest.mark.parametrize("slope", [0.0, 0.4])
def test_the_factor_follows_the_errors_out_from_the_data(slope):
    rng, n = np.random.default_rng(0), 20_000
    remoteness = rng.uniform(0, 2, n)
    errors = rng.normal(0, np.sqrt(np.exp(2 * slope * (remoteness - 1)) + 0.05))
    curve = DistanceCurve.of(
        HeldErrors(
            errors, *np.ones((2, n)) * [[1], [0.05]], remoteness, rng.uniform(0, 1e4, (n, 2))
        )
    )
    assert_allclose(curve.logs, slope * (curve.remoteness - 1), atol=0.06 if slope else 0)
    assert_allclose(curve.after, 0.95, atol=0.012)


def test_held_out_blocks_do_not_narrow_the_intervals_in_gaps():
    rng, n = np.random.default_rng(0), 5000
    remoteness = rng.uniform(0, 2, n)
    errors, variances = rng.normal(0, np.exp(0.5 - 0.6 * remoteness)), np.ones(n)
    held = HeldErrors(errors, variances, 1e-3 * variances, remoteness, rng.uniform(0, 1e4, (n, 2)))
    curve = DistanceCurve.of(held)
    assert_allclose(curve.logs, np.maximum(0.5 - 0.6 * curve.remoteness, 0), atol=0.1)


def test_a_survey_with_wide_gaps_takes_one_trial(monkeypatch):
    sides, made = [], Trial.of
    monkeypatch.setattr(Trial, "of", lambda *given: sides.append(given[-1].side) or made(*given))
    data = DATA[(DATA.x - 0.5).abs() > 0.38].assign(y=lambda d: 3 * d.y)
    field = ss.fit("z ~ field(x, y, resolution=0.06)", data)._fitted.basis.marginals[TERM]
    assert len(sides) == 1
    assert sides[0] > 3 * field.held_side
    assert field.calibration.bands["distance"][-1] > field.calibration.bands["distance"][0]


def test_maps_draws_totals_and_exceedances_take_the_same_factor(small):
    sites, field = NEW[:5], small._fitted.basis.marginals[TERM]
    assert (field.error_factors(sites[["x", "y"]].to_numpy()) > 1.05).all()
    found = small.predict(sites, se=True, draws=4000, exceed=1.0)
    draws = found.filter(like="draw").to_numpy()
    assert_allclose(draws.std(axis=1), found.se, rtol=0.05)
    assert_allclose((draws > 1).mean(axis=1), found.exceedance, atol=0.03)
    assert_allclose(
        small.integrate(sites.assign(zone=range(5)), by="zone", average=True).se,
        found.se,
        rtol=1e-6,
    )
    mapped = small.predict(ss.grid(x=(-1, 2, 0.1), y=(0, 1, 0.1)), se=True).se
    cells = mapped.to_dataframe().reset_index()
    assert_allclose(cells.se, small.predict(cells[["x", "y"]], se=True).se, rtol=1e-5)


def test_the_prior_and_the_coverage_are_drawn(model, small):
    pytest.importorskip("matplotlib")
    assert model.plot("prior").axes[0].get_title().startswith("grain")
    bands = model._fitted.basis.marginals[TERM].calibration.bands
    assert_allclose(model.plot("coverage").axes[0].lines[-1].get_ydata(), 100 * bands["after"])
    with pytest.raises(ss.ScalesplineError, match="checked on held-out rows"):
        small.plot("coverage")
