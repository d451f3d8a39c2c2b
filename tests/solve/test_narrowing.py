"""A search on the smooths' leading columns ends where one on all of them does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scalespline as ss
from scalespline._estimate import narrowing, procedure, tuning

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
FORMULA = "z ~ tps(a) + tps(b) + cubic(c)"


def curves(family, pace):
    """One curve of this pace, a gentle one and a line."""
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.integers(0, 60, (400, 3)) / 60, columns=[*"abc"])
    eta = np.sin(pace * data.a) + np.cos(4 * data.b) / 2 + data.c
    noisy = eta + rng.normal(0, 0.5, 400) if family == "gaussian" else rng.poisson(np.exp(eta))
    return data.assign(z=noisy)


def noting_answers(monkeypatch, module, name):
    """For each call of a narrowed search, whether its answer stood."""
    stood, search = [], getattr(module, name)

    def noted(*arguments):
        stood.append((found := search(*arguments)) is not None)
        return found

    monkeypatch.setattr(module, name, noted)
    return stood


@pytest.mark.parametrize(
    ("formula", "family", "pace", "narrowed"),
    [
        (FORMULA, "gaussian", 3, True),
        (FORMULA, "gaussian", 100, True),
        (FORMULA, "poisson", 3, True),
        (FORMULA, "poisson", 14, False),  # The first curve outgrows its leading columns.
        ("z ~ tps(a, b, k=250)", "negative_binomial", 8, True),
        ("z ~ tps(a, b, k=250)", "poisson", 45, True),
    ],
)
def test_the_answer_is_that_of_all_the_columns(formula, family, pace, narrowed, monkeypatch):
    data = curves(family, pace)
    way = (tuning, "search_narrowly") if family == "gaussian" else (procedure, "laplace_narrowly")
    stood = noting_answers(monkeypatch, *way)
    quick = ss.fit(formula, data, family=family)
    assert any(stood) == narrowed
    stood.clear()
    monkeypatch.setattr(narrowing, "_FEWEST_COLUMNS", np.inf)
    whole = ss.fit(formula, data, family=family)
    assert not any(stood)
    assert quick.converged
    assert_allclose(quick.edf, whole.edf, atol=0.01)
    assert_allclose(quick.score, whole.score, rtol=1e-6)
    ours, theirs = (each.predict(data, se=True, scale="link") for each in (quick, whole))
    assert (abs(ours.estimate - theirs.estimate) < 0.01 * theirs.se).all()
    assert_allclose(ours.se, theirs.se, rtol=2e-3)


def test_the_grid_of_a_narrowed_search_holds_the_scores_of_the_whole_model(monkeypatch):
    stood = noting_answers(monkeypatch, tuning, "search_narrowly")
    model = ss.fit(FORMULA, curves("gaussian", 3))
    assert stood == [True]
    grid = model.search
    assert grid.sizes["theta"] == 2
    assert_allclose(grid.score.min(), model.score)
    rough = model.refit(smoothing=grid.smoothing[0, 40].to_numpy())
    assert_allclose(grid.score[0, 40], rough.score)
