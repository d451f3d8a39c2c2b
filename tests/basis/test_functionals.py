import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scalespline as ss
from scalespline._basis.functionals import functionals, group_weights
from scalespline._predict.predictor import Predictor
from scalespline._predict.request import Request

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.random(300), "y": RNG.random(300), "g": RNG.integers(0, 4, 300)})
DATA["z"] = np.sin(6 * DATA.x) + DATA.g * DATA.y + RNG.normal(0, 0.3, 300)
CELLS = ss.grid(y=(-0.4, 1.1, 0.02), x=(0, 1.3, 0.02)).to_dataframe().reset_index()
CELLS["g"] = CELLS.index // 7 % 4


@pytest.fixture(scope="module")
def field():
    return ss.fit("z ~ field(x, y, resolution=0.2, adaptive=False)", DATA)


def check_sums(model):
    fitted, n = model._fitted, len(CELLS)
    frame = {
        "x": CELLS.x.to_numpy(),
        "y": CELLS.y.to_numpy(),
        "g": pd.Categorical(CELLS.g.astype(str)),
    }
    predictor = Predictor(fitted, Request(), frame)
    inputs = predictor.locate(fitted.encoder.predictors(frame, predictor.atoms, False)[0], n)
    weights = group_weights(np.arange(n) // 1300, RNG.normal(size=n), 5)
    sums, uncertainty = functionals(fitted.basis, inputs, weights), fitted.heaviest.uncertainty
    assert_allclose(sums.toarray(), weights @ fitted.basis.matrix(inputs, n).toarray(), atol=1e-9)
    expected = uncertainty.variances(sums)
    assert_allclose(uncertainty.variances(sums, summed=True), expected, rtol=1e-8)
    assert_allclose(uncertainty.covariances(sums).diagonal(), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "engine"),
    [
        ("z ~ cubic(x, k=8) + re(g)", "exact"),
        ("z ~ tps(x, y, k=10) + re(g)", "lattice"),
        ("z ~ tps(x, k=8) * y + factor(g)", "lattice"),
        ("z ~ matern(x, y, range=0.3, k=30):re(g)", "exact"),
    ],
)
def test_sums_of_rows_equal_dense_algebra(formula, engine):
    check_sums(ss.fit(formula, DATA, engine=engine))


def test_sums_of_a_field_equal_dense_algebra(field):
    check_sums(field)


def test_a_field_gives_totals_and_slopes(field):
    cells = CELLS[::101].assign(cell=lambda d: d.index)
    expected = field.predict(cells, se=True, interval="confidence")
    assert_allclose(field.integrate(cells, by="cell"), expected, rtol=1e-6)
    inner = DATA[:20]
    up, down = (field.predict(inner.assign(x=inner.x + h), draws=2000) for h in (1e-6, -1e-6))
    slopes, expected = field.predict(inner, derivative="x", se=True), (up - down) / 2e-6
    assert_allclose(slopes.estimate, expected.estimate, rtol=1e-4)
    assert_allclose(slopes.se, expected.filter(like="draw").std(axis=1), rtol=0.06)
