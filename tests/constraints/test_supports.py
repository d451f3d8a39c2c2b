"""Observations that are means or sums over several rows, against dense formulas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import scalespline as ss
from scalespline._cli import main

FORMULA = "z ~ tps(x, y, k=20)"


def surface(x, y):
    return np.sin(5 * x) * np.cos(4 * y)


def areas(seed=0, side=6, each=5, points=30):
    """Shuffled rows, with the matrix that sums them into the observations."""
    generator = np.random.default_rng(seed)
    x, y = generator.random((2, side**2 * each + points))
    zone = (x * side // 1 * side + y * side // 1).astype(int).astype(str)
    rows = pd.DataFrame({"x": x, "y": y, "zone": np.char.add("z", zone).astype(object)})
    rows.loc[: points - 1, "zone"] = None
    codes = pd.factorize(rows["zone"].fillna(rows.index.to_series().astype(str)))[0]
    return rows, 1.0 * (codes == np.arange(codes.max() + 1)[:, None]), generator


@pytest.fixture(scope="module")
def gaussian():
    rows, adding, generator = areas()
    means = adding / adding.sum(axis=1, keepdims=True)
    rows["o"], weights = generator.random(len(rows)), generator.uniform(0.5, 2, len(adding))
    z = means @ (surface(rows.x, rows.y) + rows.o) + generator.normal(0, 0.1, len(adding))
    return rows.assign(z=z @ adding, w=weights @ adding), means, z, weights


def penalty_of(model, width, null=3):
    return np.diag(np.r_[np.zeros(null), np.full(width - null, model.n * model.smoothing.iloc[0])])


@pytest.mark.parametrize("engine", ["exact", "lattice"])
def test_a_gaussian_fit_equals_the_dense_formulas(gaussian, engine):
    rows, means, z, w = gaussian
    model = ss.fit(
        FORMULA + " + offset(o)", rows, support="zone", weights="w", engine=engine, criterion="gcv"
    )
    pooled, target = means @ (basis := model.basis(rows).compute()), z - means @ rows.o
    gram, penalty = pooled.T * w @ pooled, penalty_of(model, basis.shape[1])

    def solved(factor):
        inverse = np.linalg.inv(gram + factor * penalty)
        coefficients, edf = inverse @ (pooled.T @ (w * target)), np.trace(inverse @ gram)
        rss = w @ (target - pooled @ coefficients) ** 2
        return len(z) * rss / (len(z) - 1.4 * edf) ** 2, edf, rss, coefficients, inverse

    score, edf, rss, coefficients, inverse = solved(1)
    assert model.n == len(z)
    assert_allclose([model.score, model.edf, model.deviance], [score, edf, rss], rtol=1e-6)
    assert score < min(solved(0.9)[0], solved(1.1)[0])
    predicted = model.predict(rows, se=True)
    assert_allclose(predicted["estimate"], basis @ coefficients + rows.o, atol=1e-6)
    se = np.sqrt(rss / (len(z) - edf) * ((basis @ inverse) * basis).sum(axis=1))
    assert_allclose(predicted["se"], se, rtol=1e-6 if engine == "exact" else 0.02)


def test_a_random_effect_equals_the_dense_formulas(gaussian):
    rows, means, z, _ = gaussian
    rows = rows.assign(g=np.arange(len(rows)) % 7)
    model = ss.fit("z ~ x + re(g)", rows, support="zone", smoothing=0.01)
    pooled = means @ (basis := model.basis(rows).compute())
    coefficients = np.linalg.solve(pooled.T @ pooled + penalty_of(model, 9, 2), pooled.T @ z)
    assert_allclose(model.predict(rows)["estimate"], basis @ coefficients, atol=1e-6)


def test_averages_over_periods_link_the_steps_of_copies():
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"x": np.tile(np.linspace(0, 1, 12), 9), "t": np.arange(108) // 12})
    rows["period"] = (rows["t"] // 3 * 12 + rows.index % 12).where(rows.index % 2 == 0)
    rows["z"] = np.sin(4 * rows.x + rows.t / 2) + generator.normal(0, 0.1, 108)
    rows["z"] = rows.groupby("period")["z"].transform("mean").fillna(rows["z"])
    options = {"support": "period", "bounds": (-0.8, None)}
    model = ss.fit("z ~ tps(x, k=6) * ar1(t)", rows, **options)
    found = model.predict(rows, se=True)
    misfit = (found["estimate"] - rows["z"]).groupby(
        rows["period"].fillna(-1 - rows.index.to_series())
    )
    assert model.n == 72
    assert_allclose(model.deviance, (misfit.mean() ** 2).sum(), rtol=1e-6)
    assert model.update(rows.dropna()).n == 90


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_other_families_reach_the_penalised_likelihoods_optimum(family):
    rows, adding, generator = areas(1)
    rows["o"], counts = generator.normal(1, 0.5, len(rows)), family == "poisson"
    pooling = adding if counts else adding / adding.sum(axis=1, keepdims=True)

    def law(eta):
        mean = pooling @ (np.exp if counts else special.expit)(eta + rows.o.to_numpy())
        return stats.poisson(mean) if counts else stats.binom(30, mean)

    z = law(surface(rows.x, rows.y).to_numpy()).rvs(random_state=generator)
    rows, trials = rows.assign(z=z @ adding, n=30), None if counts else "n"
    model = ss.fit(FORMULA + " + offset(o)", rows, support="zone", family=family, trials=trials)
    basis = model.basis(rows).compute()
    scale = np.maximum(np.diag(penalty := penalty_of(model, basis.shape[1])), 1) ** -0.5

    def objective(v):
        b = scale * v
        mean = pooling @ (own := (np.exp if counts else special.expit)(basis @ b + rows.o.values))
        fit = z @ np.log(mean) + (-mean.sum() if counts else (30 - z) @ np.log1p(-mean))
        pull = z / mean - (1 if counts else (30 - z) / (1 - mean))
        slope = (pull @ pooling * (own if counts else own * (1 - own))) @ basis
        return b @ penalty @ b / 2 - fit, scale * (penalty @ b - slope)

    eta = basis @ (scale * optimize.minimize(objective, 0 * scale, jac=True, tol=1e-9).x)
    fitted = model.predict(rows, scale="link", se=True)
    assert model.converged
    assert (abs(fitted["estimate"] - rows.o - eta) < 0.02 * fitted["se"]).all()
    perfect = stats.poisson(z) if counts else stats.binom(30, z / 30)
    deviance = 2 * (perfect.logpmf(z) - law(fitted["estimate"].values - rows.o.values).logpmf(z))
    assert_allclose(model.deviance, deviance.sum(), rtol=1e-6)
    if counts:
        null = law(np.full(len(rows), np.log(z.sum() / np.exp(rows.o).sum()))).logpmf(z)
        explained = 1 - deviance.sum() / (2 * (perfect.logpmf(z) - null).sum())
        assert_allclose(model.deviance_explained, explained, rtol=1e-4)


def test_partitions_a_cluster_and_names_for_points_change_nothing(gaussian):
    rows = gaussian[0]
    expected = ss.fit(FORMULA, rows, support="zone").predict(rows, se=True)
    named = rows.assign(zone=rows["zone"].fillna(rows.index.to_series().astype(str)))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, processes=False, protocol="tcp", **options) as client:
        model = ss.fit(FORMULA, dd.from_pandas(named, 11), support="zone", client=client)
    assert_allclose(model.predict(rows, se=True), expected, atol=1e-7)


def test_the_command_saves_a_model_that_can_be_updated(gaussian, tmp_path):
    rows, means, z, _ = gaussian
    new = rows["zone"].isin(["z7", "z14", "z21"])
    rows[~new].to_csv(tmp_path / "rows.csv", index=False)
    arguments = [FORMULA, str(tmp_path / "rows.csv"), "-o", str(tmp_path / "model.zarr")]
    assert main(["fit", *arguments, "--support", "zone", "-q"]) == 0
    model = ss.load(tmp_path / "model.zarr").update(rows[new])
    pooled = means @ (basis := model.basis(rows).compute())
    coefficients = np.linalg.solve(pooled.T @ pooled + penalty_of(model, 20), pooled.T @ z)
    assert model.n == len(z)
    assert_allclose(model.predict(rows)["estimate"], basis @ coefficients, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*nearly interpolates")
@pytest.mark.parametrize(
    "term", ["tps(x, y, k=150)", "field(x, y, resolution=0.06, adaptive=False)"]
)
def test_downscaling_halves_the_error_of_flat_zones(term):
    x, y = (each.ravel() for each in np.meshgrid(*[(np.arange(48) + 0.5) / 48] * 2))
    rows = pd.DataFrame({"x": x, "y": y, "zone": x * 12 // 1 * 12 + y * 12 // 1})
    truth = pd.Series(surface(2 * x, 2 * y))
    noise = np.random.default_rng(0).normal(0, 0.02, 144)[rows["zone"].astype(int)]
    rows["z"] = truth.groupby(rows["zone"]).transform("mean") + noise
    mapped = ss.fit(f"z ~ {term}", rows, support="zone").predict(rows)["estimate"]
    assert (mapped - truth).std() < (rows["z"] - truth).std() / 2
    assert (mapped - rows["z"]).groupby(rows["zone"]).mean().std() < 0.02


@pytest.mark.parametrize(("column", "what"), [("z", "response 'z'"), ("w", "weights, 'w',")])
def test_a_value_that_differs_within_a_support_is_named(gaussian, column, what):
    rows = gaussian[0].copy()
    rows.loc[rows.index[rows["zone"] == "z14"][-1], column] += 0.01
    with pytest.raises(ss.ScalesplineError, match=f"{what} differs within the support 'z14'"):
        ss.fit(FORMULA, dd.from_pandas(rows, 5), support="zone", weights="w")


def test_a_support_that_loses_rows_is_named(gaussian):
    rows = gaussian[0].copy()
    rows.loc[rows.index[rows["zone"] == "z14"][0], "x"] = np.nan
    with pytest.warns(ss.ScalesplineWarning, match="such as 'z14', which lost 1"):
        model = ss.fit(FORMULA, rows, support="zone")
    assert "1 lack x." in model.summary()
    with pytest.raises(ss.ScalesplineError, match="support='zone'"):
        model.residuals(rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": "zones"}, "zones"),
        ({"support": 3}, "name of a column"),
        ({"support": "zone", "folds": 3}, "support= cannot be combined with folds="),
        ({"support": "zone", "family": "gamma", "method": "laplace"}, 'with method="laplace"'),
    ],
)
def test_what_cannot_be_done_is_refused(gaussian, options, message):
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit(FORMULA, gaussian[0], **options)
