"""The same models as mgcv's, whose values reference.R stored; and three textbook analyses."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import scalespline as ss

HERE = Path(__file__).parent
SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"
REFERENCE = pd.read_csv(HERE / "reference.csv")
TERMS = {"smooth": "u + tps(x) + re(g)", "linear": "u + x + factor(g)"}
needs_data = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("family", REFERENCE.family.unique())
def test_the_same_model_gives_the_same_values(family, terms):
    data = pd.read_csv(HERE / "data.csv")
    formula = f"{family} ~ offset(log(e)) + {TERMS[terms]}"
    model = ss.fit(formula, data, family=family, criterion="reml")
    found = {
        **model.family_parameters,
        **dict(zip(["slope", "se"], model.coefficients.loc["u"], strict=True)),
        **{k: getattr(model, k) for k in ("edf", "deviance", "deviance_explained", "aic")},
        **model.predict(data[:6], scale="link").estimate.rename(lambda i: f"eta{i + 1}"),
    }
    own = REFERENCE[(REFERENCE.family == family) & (REFERENCE.model == terms)]
    wanted = dict(own[["name", "value"]].dropna().to_numpy())
    if family == "beta":  # mgcv's null model leaves the offset out
        del wanted["deviance_explained"]
    if family in ("tweedie", "negative_binomial"):  # mgcv takes Fisher's weights, we the observed
        assert found["se"] == pytest.approx(wanted.pop("se"), rel=0.02)
    if terms == "smooth" and "aic" in wanted:  # mgcv's correction for λ has a second term
        assert -1.5 < found["aic"] - wanted.pop("aic") < 0
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, rel=1e-3)


@needs_data
def test_retinopathy():
    formula = "ret ~ tps(dur, k=20) + tps(gly, k=20) + tps(bmi, k=20)"
    model = ss.fit(formula, SHARED / "retinopathy.csv", family="binomial")
    assert list(model.anova.edf) == pytest.approx([3.96, 1, 3.15], abs=0.15)
    assert list(model.anova.p_value) == pytest.approx([0.0059, 0, 0.0054], rel=0.2, abs=1e-15)
    assert (model.deviance, model.aic) == pytest.approx((745.87, 766.8), abs=1.5)
    assert model.deviance_explained == pytest.approx(0.179, abs=0.001)


@needs_data
def test_mackerel():
    formula = "eggs ~ tps(lon, lat, k=100) + offset(log(net_area))"
    model = ss.fit(formula, SHARED / "mackerel.csv", family="tweedie")
    assert list(model.family_parameters) == pytest.approx([1.328, 3.216], rel=0.08)
    assert np.abs(model.residuals(SHARED / "mackerel.csv")["quantile"].skew()) < 0.5
