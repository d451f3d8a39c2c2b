"""Several responses as users meet them: real soils, gaps, files, maps and refusals."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from surveys import gentle, surface, survey

import scalespline as ss
from scalespline._cluster import memory
from scalespline._terms.field import plan

TERMS = "tps(x, y, k=25)"
NEW = survey(20, 1)


def metals(n, truth=gentle):
    """`z` is in every row, and `cd` in a quarter of them."""
    rows, rng = survey(n, truth=truth), np.random.default_rng(1)
    rows["cd"] = 5 + 2 * rows.truth + (rows.z - rows.truth) + rng.normal(0, 0.2, n)
    return rows.assign(cd=rows.cd.where(rows.index % 4 == 0), zn=np.exp(rows.z))


ROWS = metals(400)


@pytest.fixture(scope="module")
def model():
    return ss.fit(f"cd, log(zn) ~ {TERMS} + re(g)", ROWS)


def codes(formula, rows):
    with pytest.warns(ss.ScalesplineWarning):
        return {each.code: str(each) for each in ss.fit(formula, rows).warnings}


@pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
def test_nickel_and_zinc_sharpen_the_cadmium_of_the_jura(shared):
    soils = pd.read_csv(shared("jura.csv"))
    rows, test = soils.assign(Cd=soils.Cd.mask(soils.test == 1)), soils.test == 1
    filled = ss.fit("Cd, Ni, Zn ~ tps(x, y, k=150)", rows).impute(rows)
    assert (filled.Cd - soils.Cd)[test].abs().mean() < 0.50


def test_a_dense_response_sharpens_a_scarce_one_that_shares_no_position():
    rows, test = survey(1540, truth=surface), survey(500, 1, surface)
    rows["a"], rows["b"] = (3 - rows.z)[:40], rows.z[40:]
    joint = ss.fit("a, b ~ tps(x, y, k=150)", rows)
    alone = ss.fit("a ~ tps(x, y)", rows, criterion="reml")
    errors = [
        (k.predict(test).estimate - 3 + test.truth).std() for k in (joint.response("a"), alone)
    ]
    assert errors[0] < 0.5 * errors[1]
    assert joint.correlations["tps(x, y)"].loc["a", "b"] < -0.9
    assert "No row has both a and b" in joint.summary()


def test_the_summary_and_the_plot_give_the_correlations(model):
    assert model.responses == ["cd", "log(zn)"]
    assert list(model.correlations) == ["tps(x, y)", "re(g)", "noise"]
    noise = model.correlations["noise"].loc["cd", "log(zn)"]
    assert noise == pytest.approx(0.3 / np.hypot(0.3, 0.2), abs=0.06)
    assert f"{noise:.3f}" in model.summary()
    assert model.summary().to_dict()["responses"]["cd"]["n"] == 100
    assert f"{noise:.2f}" in [text.get_text() for each in model.plot().axes for text in each.texts]


def test_a_side_is_an_ordinary_model(model):
    side = model.response("cd")
    assert (side.formula, side.n, model.n) == (f"cd ~ {TERMS} + re(g)", 100, 400)
    residuals = side.residuals(ROWS.drop(columns="zn"))
    assert residuals.standardised.std() == pytest.approx(1, abs=0.15)
    assert side.anova.p_value["tps(x, y)"] < 1e-6
    assert len(side.plot().axes) >= 2
    for call in (side.refit, side.test_parametric, lambda: side.update(ROWS)):
        with pytest.raises(ss.ScalesplineError, match="several responses"):
            call()
    with pytest.raises(ss.ScalesplineError, match=r"model.response\('cd'\)"):
        model.integrate(NEW)
    with pytest.raises(ss.ScalesplineError, match="cd"):
        model.response("Ni")


def test_impute_keeps_the_readings_and_takes_any_table(model, tmp_path):
    filled, known = model.impute(ROWS), ROWS.cd.notna()
    assert list(filled.columns) == [*ROWS.columns, "cd_se", "log(zn)", "log(zn)_se"]
    assert (filled.cd[known] == ROWS.cd[known]).all()
    assert ((filled.cd_se == 0) == known).all()
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    lazy = model.impute(dd.from_pandas(ROWS, npartitions=3))
    for other in (lazy.compute(), model.impute(tmp_path / "rows.csv")):
        assert_allclose(other[["cd", "cd_se"]], filled[["cd", "cd_se"]], atol=1e-9)
    bare, side = model.impute(NEW[["x", "y", "g"]]), model.response("cd").predict(NEW, se=True)
    assert_allclose(bare.cd, side.estimate, atol=1e-9)
    assert_allclose(bare.cd_se, np.hypot(side.se, model.sigma["cd"]), atol=1e-9)


def test_files_in_parts_and_the_lattice_give_the_same_fit(model, tmp_path):
    ordered = ROWS.sort_values("cd")  # so that some files have no cadmium at all
    for i in range(4):
        ordered[100 * i : 100 * i + 100].to_csv(tmp_path / f"{i}.csv", index=False)
    expected = model.predict(NEW, se=True)
    found = ss.fit(model.formula, f"{tmp_path}/*.csv")
    assert_allclose(found.predict(NEW, se=True), expected, atol=1e-6)
    found = ss.fit(model.formula, ROWS, engine="lattice")
    assert_allclose(found.predict(NEW, se=True), expected, atol=0.02)


def test_a_range_that_is_sought_on_a_coarse_lattice_is_the_exact_one():
    formula = "cd, z ~ matern(x, y, k=15, nu=2.5)"
    exact, found = (ss.fit(formula, ROWS, engine=each) for each in ("exact", "lattice"))
    assert found.converged
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)
    assert_allclose(found.predict(NEW, se=True), exact.predict(NEW, se=True), atol=0.01)


def test_it_is_saved_and_loaded_whole_or_by_side(model, tmp_path):
    model.save(tmp_path / "joint")
    model.response("cd").save(tmp_path / "side")
    loaded = ss.load(tmp_path / "joint")
    assert loaded.summary() == model.summary()
    pd.testing.assert_frame_equal(loaded.impute(ROWS), model.impute(ROWS))
    expected = model.response("cd").predict(NEW, se=True, draws=2)
    for side in (loaded.response("cd"), ss.load(tmp_path / "side")):
        assert_allclose(side.predict(NEW, se=True, draws=2), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["map.zarr", "map.tif", "map.nc"])
def test_one_map_holds_the_layers_of_every_response(model, name, tmp_path):
    grid = ss.grid(model, resolution=0.25)
    write = {"zarr": model.to_zarr, "tif": model.to_geotiff, "nc": model.to_netcdf}[name[4:]]
    write(grid, tmp_path / name)
    write(grid, tmp_path / name, overwrite=True)
    written = ss.open_map(tmp_path / name)
    assert set(written.data_vars) == {"estimate_cd", "se_cd", "estimate_log(zn)", "se_log(zn)"}
    assert next(iter(written.data_vars)) == "estimate_cd"
    expected = model.response("log(zn)").predict(grid, se=True)
    assert_allclose(written["se_log(zn)"], expected.se, rtol=1e-5)


def test_each_response_is_checked_and_named():
    rows = metals(1200, surface)
    found = codes("cd, z ~ tps(x, y, k=12)", rows)
    assert found["knots_saturated"].startswith("z: ")
    assert "auto" not in found["knots_saturated"]
    coded = ROWS.assign(
        cd=ROWS.cd.mask(ROWS.index < 3, -9999), zn=ROWS.zn.mask(ROWS.index > 397, 0)
    )
    found = codes(f"cd, log(zn) ~ {TERMS}", coded)
    assert "'cd' holds -9999 in 3 row(s)" in found["no_data_code"]
    assert "log(zn) is infinite or undefined in 2 row(s)" in found["values_not_finite"]


def test_a_field_says_when_the_responses_widen_its_cells(monkeypatch, tmp_path):
    monkeypatch.setattr(plan, "MOST_NODES", 4000)
    with pytest.warns(ss.ScalesplineWarning):
        model = ss.fit("cd, z ~ field(x, y)", ROWS)
    (warning,) = [each for each in model.warnings if "as wide" in str(each)]
    assert warning.code == "field_blurred"
    assert "several responses" in str(warning)
    assert "resolution=" in str(warning)

    model.save(tmp_path / "joint")
    loaded = ss.load(tmp_path / "joint")
    assert str(warning) in map(str, loaded.warnings)
    assert_allclose(loaded.predict(NEW, se=True), model.predict(NEW, se=True), 1e-8)


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("z, 3 - 2 * z, cd", {}, r"z and 3 - 2 \* z are the same up to scale"),
        ("z, u, z + u", {}, "tied by a sum"),
        ("z, rare", {}, "rare has 4 usable row"),
        ("z, blank", {}, "blank has 0 usable row"),
        ("z, 0 * u", {}, "0 in every row"),
        ("z, z", {}, "appears twice"),
        ("z, x", {}, "both sides"),
        ("z, limited", {}, "censored rows cannot be combined with several responses"),
        ("z, cd", {"family": "lognormal"}, r"Transform them in the formula, as in \"log\(z\), cd"),
        ("z, cd", {"family": "delta_gamma"}, "Transform them"),
        ("z, cd", {"criterion": "gcv"}, "REML"),
        ("z, cd", {"errors": "w"}, "errors= cannot be combined with several responses"),
        ("z, cd", {"sigma": 0}, "sigma= cannot"),
        ("z, cd", {"censored": "g"}, "censored= cannot"),
        ("z, cd", {"dispersion": "~ u"}, "dispersion= cannot"),
        ("z, cd", {"folds": 3}, "folds= cannot"),
    ],
)
def test_refusals_name_their_cause(left, options, message):
    rows = ROWS.assign(rare=ROWS.u[:4], blank=np.nan, limited=["<0.4", "1"] * 200)
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit(f"{left} ~ {TERMS}", rows, **options)


def test_what_will_not_fit_in_memory_is_refused(monkeypatch):
    small = memory.Allowance(2e8, "a test")
    monkeypatch.setattr("scalespline._cluster.runner.Runner.memory", memory.Memory(*[small] * 3))
    with pytest.raises(ss.ScalesplineError, match=r"5 responses of .* square of the responses"):
        ss.fit("z, cd, t, u, w ~ tps(x, y, k=400)", ROWS)
