"""Delta families, against their two parts fitted apart and against draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import scalespline as ss
from scalespline._formula.one_sided import terms_without_offsets
from scalespline._terms.term_kinds import parse

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
FORMULA = "z ~ tps(x, y, k=15) + offset(log(swept))"
SITES = pd.DataFrame({"x": [0.1, 0.5, 0.9], "y": [0.3, 0.5, 0.8], "swept": 2.0})


@pytest.fixture(scope="module")
def hauls():
    rng = np.random.default_rng(0)
    x, y, swept = *rng.random((2, 600)), rng.uniform(1, 3, 600)
    present = rng.random(600) < special.expit(3 * x - 1.5)
    z = present * rng.gamma(2, swept * np.exp(np.sin(3 * y)) / 2)
    return pd.DataFrame({"x": x, "y": y, "swept": swept, "z": z})


@pytest.fixture(scope="module", params=["gamma", "lognormal"])
def model(request, hauls, tmp_path_factory):
    path = tmp_path_factory.mktemp("delta") / "model"
    ss.fit(FORMULA, hauls, family=f"delta_{request.param}", folds=3).save(path)
    return ss.load(path)


def test_cod(shared):
    cod = pd.read_csv(shared("pacific_cod.csv")).assign(l=lambda rows: np.log(rows.depth) - 5)
    parts = ss.fit("density ~ l + I(l^2)", cod, family="delta_gamma", criterion="ml").parts
    assert_allclose(parts["presence"].coefficients.estimate, [0.806566, -0.771853, -5.015211], 1e-4)
    assert_allclose(parts["amount"].coefficients.estimate, [4.629839, -0.831701, -2.093293], 1e-4)
    assert_allclose(parts["amount"].dispersion, 0.606189, 1e-4)


def test_it_is_the_product_of_two_fits(model, hauls):
    presence = ss.fit("z ~ tps(x, y, k=15)", hauls.assign(z=hauls.z > 0), family="binomial")
    amount = ss.fit(
        FORMULA, hauls[hauls.z > 0], family=model.parts["amount"].family, criterion="reml"
    )
    product = presence.predict(SITES).estimate * amount.predict(SITES).estimate
    assert_allclose(model.predict(SITES).estimate, product, 1e-4)
    assert_allclose([model.n, model.aic], [600, presence.aic + amount.aic], 1e-5)
    assert model.family in model.summary()
    assert model.summary().to_dict()["coefficients"].keys() == {
        "presence: Intercept",
        "amount: Intercept",
    }


def test_errors_and_totals_agree_with_draws(model):
    out = model.predict(SITES, se=True, interval="confidence", exceed=2.2, draws=20_000)
    draws = out.filter(like="draw_").to_numpy()
    assert_allclose(out.se, draws.std(axis=1), 0.05)
    assert_allclose([out.lower, out.upper], np.quantile(draws, [0.025, 0.975], axis=1), 0.025)
    assert_allclose(out.exceedance, (draws > 2.2).mean(axis=1), atol=0.03)
    centred = ss.Model(model._fitted.centred_on_mean()).predict(SITES, draws=20_000)
    total, sums = model.integrate(SITES).iloc[0], centred.filter(like="draw_").to_numpy().sum(0)
    assert_allclose(total, [sums.mean(), sums.std(), *np.quantile(sums, [0.025, 0.975])], 0.02)


def test_new_hauls_and_residuals(model, hauls):
    out = model.predict(hauls, interval="prediction", level=0.8)
    assert (out.lower == 0).mean() > 0.9
    assert abs((hauls.z > out.upper).mean() - 0.1) < 0.03
    assert stats.kstest(model.residuals(hauls)["quantile"], "norm").pvalue > 0.01
    rmse = np.sqrt(np.mean((hauls.z - out.estimate) ** 2))
    assert_allclose(model.cross_validation.loc["all", "rmse"], rmse, 0.04)


def test_a_map_and_its_total_with_terms_of_its_own_for_presence(hauls, tmp_path):
    model = ss.fit("z ~ tps(x, y, k=15)", hauls, family="delta_gamma", presence="~ x")
    assert model.parts["presence"].terms == ["x"]
    grid = ss.grid(x=(0.05, 0.95, 0.1), y=(0.05, 0.95, 0.1))
    model.to_zarr(grid, tmp_path / "map", max_distance=0.5)
    cells = ss.open_map(tmp_path / "map").to_dataframe().reset_index()
    assert_allclose(cells[["estimate", "se"]], model.predict(cells, se=True), 1e-5)
    assert_allclose(model.integrate(grid), model.integrate(cells, area=0.01), 1e-3)


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("offset(log(a)) + x", "~ x"),
        ("x + offset((a)) - 1", "~ x - 1"),
        ("offset(a)", "~ 1"),
        ("offset + `offset(a)`", "~ offset + `offset(a)`"),
    ],
)
def test_the_presence_has_no_offsets(text, kept):
    assert terms_without_offsets(parse(f"z ~ {text}")) == kept


def test_refusals(model, hauls):
    for call in (
        model.plot,
        model.drop_terms,
        lambda: model.knots,
        lambda: model.predict(SITES, terms="Intercept"),
    ):
        with pytest.raises(ss.ScalesplineError, match=r"model\.parts"):
            call()
    for z, message in [(0, "all are zero"), (1, "needs some zeros"), (-1, "negative.*row 1 of")]:
        with pytest.raises(ss.ScalesplineError, match=message):
            ss.fit("z ~ x", hauls.assign(z=z), family=model.family)
    with pytest.raises(ss.ScalesplineError, match="presence= is for"):
        ss.fit("z ~ x", hauls, family="tweedie", presence="~ y")
