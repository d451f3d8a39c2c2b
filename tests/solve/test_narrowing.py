"""A search on the smooths' leading columns ends where one on all of them does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scalespline as ss
from scalespline._estimate import narrowing

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
FORMULA = "z ~ tps(a) + tps(b) + cubic(c)"


def curves(family, pace):
    """One curve of this pace, a gentle one and a line."""
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.integers(0, 60, (400, 3)) / 60, columns=[*"abc"])
    eta = np.sin(pace * data.a) + np.cos(4 * data.b) / 2 + data.c
    noisy = eta + rng.normal(0, 0.5, 400) if family == "gaussian" else rng.poisson(np.exp(eta))
    return data.assign(z=noisy)


@pytest.mark.parametrize(
    ("formula", "family", "pace"),
    [
        (FORMULA, "gaussian", 3),
        (FORMULA, "gaussian", 100),
        (FORMULA, "poisson", 3),
        (FORMULA, "poisson", 14),
        ("z ~ tps(a, b, k=250)", "negative_binomial", 8),
        ("z ~ tps(a, b, k=250)", "poisson", 45),
    ],
)
def test_the_answer_is_that_of_all_the_columns(formula, family, pace, monkeypatch):
    data = curves(family, pace)
    quick = ss.fit(formula, data, family=family)
    monkeypatch.setattr(narrowing, "_FEWEST_COLUMNS", np.inf)
    whole = ss.fit(formula, data, family=family)
    assert quick.converged
    assert_allclose(quick.edf, whole.edf, atol=0.01)
    assert_allclose(quick.score, whole.score, rtol=1e-6)
    ours, theirs = (each.predict(data, se=True, scale="link") for each in (quick, whole))
    assert (abs(ours.estimate - theirs.estimate) < 0.01 * theirs.se).all()
    assert_allclose(ours.se, theirs.se, rtol=2e-3)


def test_the_grid_of_a_narrowed_search_holds_the_scores_of_the_whole_model():
    model = ss.fit(FORMULA, curves("gaussian", 3))
    grid = model.search
    assert grid.sizes["theta"] == 2
    assert_allclose(grid.score.min(), model.score)
    rough = model.refit(smoothing=grid.smoothing[0, 40].to_numpy())
    assert_allclose(grid.score[0, 40], rough.score)
