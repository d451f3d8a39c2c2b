"""Formulas without an intercept, against least squares on the columns that R would make."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from surveys import survey

import scalespline as ss

DATA = survey(150).assign(z=lambda d: d.z + 5, h=lambda d: np.where(d.u > 0.5, "p", "q"))
X, T = DATA[["x"]].to_numpy(), DATA[["t"]].to_numpy()
F, H = (pd.get_dummies(DATA[name]).to_numpy(float) for name in "fh")


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("0 + x", [X]),
        ("x * t - 1", [X, T, X * T]),
        ("-1 + x + f + h", [X, F, H[:, 1:]]),
        ("0 + f * x", [F, X, F[:, 1:] * X]),
        ("0 + f:h", [F[:, [i]] * H for i in range(3)]),
        ("0 + f:x", [F * X]),
    ],
)
def test_coefficients(terms, columns):
    model, matrix = ss.fit(f"z ~ {terms}", DATA), np.hstack(columns)
    wanted, rss = np.linalg.lstsq(matrix, DATA.z)[:2]
    assert "Intercept" not in [*model.coefficients.index, *model.edf_by_term.index]
    assert_allclose(model.coefficients.estimate, wanted)
    assert_allclose(model.predict(DATA).estimate, matrix @ wanted)
    assert model.deviance == pytest.approx(rss[0])


@pytest.mark.filterwarnings("ignore:.*saturated")
@pytest.mark.parametrize("family", ["gaussian", "student_t", "gamma"])
def test_a_factor_takes_the_place_of_the_intercept(family):
    usual, bare = (
        ss.fit(f"z ~ {first} + f + tps(x, y, k=12)", DATA, family=family, engine="lattice")
        for first in "10"
    )
    assert_allclose(bare.predict(DATA, se=True), usual.predict(DATA, se=True), rtol=1e-4)
    assert bare.deviance_explained == pytest.approx(usual.deviance_explained, rel=1e-4)
    assert list(bare.coefficients.index) == ["f[a]", "f[b]", "f[c]"]


def test_dropping_that_factor_leaves_an_intercept():
    full, less = (ss.fit(f"z ~ {terms}", DATA, criterion="ml") for terms in ("0 + f + x", "x"))
    ratio = 2 * (full.log_likelihood - less.log_likelihood)
    assert full.drop_terms().likelihood_ratio["f"] == pytest.approx(ratio)


def test_a_model_of_random_effects_alone(tmp_path):
    ss.fit("z ~ 0 + re(g)", DATA).save(tmp_path / "model.zarr")
    model, groups = ss.load(tmp_path / "model.zarr"), DATA.groupby("g").z
    shrunk = groups.transform("sum") / (groups.transform("size") + 150 * model.smoothing.iloc[0])
    assert_allclose(model.predict(DATA).estimate, shrunk)
    assert model.predict({"g": [99]}).estimate[0] == 0
    assert "re(g)" in model.summary()
