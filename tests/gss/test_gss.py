"""Against gss::ssanova0. reference.R made the stored values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import scalespline as ss

REFERENCE = pd.read_csv(Path(__file__).with_name("reference.csv"))


def rows(i):
    t, x, y = (i * np.sqrt(each) % 1 for each in (2, 3, 7))
    z = np.sin(5 * t * x) + np.cos(4 * y * t) + 0.2 * ndtri(i**2 * np.sqrt(5) % 1)
    return pd.DataFrame({"t": t, "x": x, "y": y, "z": z})


OLD, NEW = rows(np.arange(1, 81)), rows(np.arange(101, 111))
T, X = 1.1 * np.ptp(OLD.t), 1.1 * np.ptp(OLD.x)
# Our kernel over gss's: it maps a cubic's domain to [0, 1].
CASES = {
    "cubic": ("z ~ cubic(t) * cubic(x)", T**3, X**3),
    "tps": ("z ~ tps(t) * tps(x, y)", 1, 1),
}


@pytest.mark.parametrize("name", CASES)
def test_at_the_same_smoothing(name):
    (formula, a, b), expected = CASES[name], REFERENCE[REFERENCE.name == name]
    smoothing = 10 ** expected.smoothing.dropna().values / len(OLD) * [a, b, a, b, a * b]
    model = ss.fit(formula, OLD, criterion="reml", smoothing=smoothing)
    assert model.sigma == pytest.approx(expected.sigma.iloc[0], rel=1e-6)
    assert_allclose(model.predict(NEW, se=True), expected[["estimate", "se"]], atol=1e-6)
    interaction = model.predict(NEW, se=True, terms=model.terms[2])
    assert_allclose(interaction, expected[["interaction", "interaction_se"]], atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_reml_finds_the_same_fit(name):
    expected = REFERENCE[REFERENCE.name == name]
    predicted = ss.fit(CASES[name][0], OLD, criterion="reml").predict(NEW)
    assert np.abs((predicted.estimate.values - expected.estimate) / expected.se).max() < 0.05
