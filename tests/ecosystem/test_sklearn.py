import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from surveys import survey

import scalespline as ss
from scalespline.sklearn import SplineClassifier, SplineRegressor

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")


@pytest.mark.parametrize("estimator", [SplineRegressor(), SplineClassifier()], ids=repr)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize("kind", [SplineRegressor, SplineClassifier])
def test_a_grid_search_over_a_pipeline_finds_the_surface(kind):
    data = survey(400)
    formulas = {f"{kind.__name__.lower()}__formula": ["x0 + x1", "tps(x0, x1, k=25)"]}
    search = GridSearchCV(make_pipeline(StandardScaler(), kind()), formulas, cv=3)
    search.fit(data[["x", "y"]], data.z > 0 if kind is SplineClassifier else data.z)
    assert list(search.best_params_.values()) == ["tps(x0, x1, k=25)"]


def test_a_formula_may_use_text_columns():
    data = survey(200).assign(z=lambda d: d.z + 3 * (d.f == "a"))
    assert (
        SplineRegressor("f + tps(x, y, k=20)")
        .fit(data[["f", "x", "y"]], data.z)
        .score(data[["f", "x", "y"]], data.z)
        > 0.9
    )


def test_sample_weights_are_the_fits_weights():
    data = survey(100).assign(w=lambda d: d.x.round(1))
    estimator = SplineRegressor("tps(x, y, k=15)").fit(data[["x", "y"]], data.z, data.w)
    model = ss.fit("z ~ tps(x, y, k=15)", data, weights="w", criterion="reml")
    assert estimator.predict(data[["x", "y"]]) == pytest.approx(model.predict(data).estimate)
