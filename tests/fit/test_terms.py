"""Interactions, kept sums, cross-validation and the choice of rank."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from surveys import gap_in_standard_errors, surface, survey

import scalespline as ss

pytestmark = pytest.mark.filterwarnings("ignore:.*saturated")
NEW = survey(50, 1)


def test_subspaces_are_labelled_in_order():
    model = ss.fit("z ~ re(g) + tps(t) * tps(x,y, k=30)", survey(300))
    both = "tps(t):tps(x, y)"
    expected = ["re(g)", "tps(t)", "tps(x, y)", f"{both}[sp]", f"{both}[ps]", f"{both}[ss]"]
    assert list(model.smoothing.index) == expected
    assert list(model.search.subspace.values) == expected
    assert model.search.newton_score.diff("step").max() < 0
    assert model.score <= model.search.score.min()


@pytest.mark.parametrize("engine", ["exact", "lattice"])
def test_components_add_up_and_average_to_zero(engine):
    data = survey(1500).assign(z=lambda d: d.z + d.x * np.sin(6 * d.t) + (d.f == "a") * d.y + d.u)
    model = ss.fit("z ~ tps(t, k=8) * tps(x, y, k=25) + f * lines(u, k=4)", data, engine=engine)
    parts = {term: model.predict(data, terms=term).estimate for term in ["Intercept", *model.terms]}
    assert_allclose(sum(parts.values()), model.predict(data).estimate, atol=1e-9)
    tolerance = 1e-9 if engine == "exact" else 1e-4
    for term in ("tps(t)", "tps(x, y)", "f", "lines(u)"):
        assert parts[term].mean() == pytest.approx(0, abs=tolerance)
    for held in ({"t": 0.3}, {"x": 0.2, "y": 0.9}):
        mean = model.predict(data.assign(**held), terms="tps(t):tps(x, y)").estimate.mean()
        assert mean == pytest.approx(0, abs=tolerance)
    assert_allclose(model.predict(data[["t"]], terms="tps( t )").estimate, parts["tps(t)"])


def test_a_curve_for_each_level_and_a_varying_coefficient():
    data = survey(3000, truth=lambda x, y: 0 * x, noise=0.1)
    truth = np.sin(data.f.map({"a": 3, "b": 6, "c": 9}) * data.t) + data.u * np.cos(
        3 * data.x + 2 * data.y
    )
    model = ss.fit(
        "z ~ factor(f) * tps(t, k=20) + u * tps(x, y, k=40)", data.assign(z=data.z + truth)
    )
    assert (model.predict(data).estimate - truth).std() < 0.025


def test_a_dozen_smoothing_parameters():
    data = survey(1500)
    model = ss.fit(
        "z ~ (tps(x, k=8) + tps(y, k=8) + tps(t, k=8)) * (tps(x, k=8) + tps(y, k=8) + tps(t, k=8))",
        data,
    )
    assert len(model.smoothing) == 12
    assert model.converged
    assert np.isinf(model.smoothing).any()
    assert (model.predict(data).estimate - data.truth).std() < 0.06


def test_the_stretch_is_chosen_by_the_criterion():
    data = survey(600, truth=lambda x, y: np.sin(9 * x + 1.5 * y) + np.cos(7 * x - y), noise=0.1)
    free, plain = (
        ss.fit('z ~ tps(x, y, k=80, stretch="estimate")', data),
        ss.fit("z ~ tps(x, y, k=80)", data),
    )
    assert free.covariance_parameters.stretch.iloc[0] < 0.5
    assert free.score < plain.score


@pytest.mark.parametrize(("unit", "zone"), [("s", None), ("ns", "Asia/Tokyo")])
def test_datetimes_are_days(unit, zone):
    data = survey(200).assign(day=lambda d: np.round(1000 * d.x), z=lambda d: d.z + np.sin(8 * d.x))
    when = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(data.day, "D")
    dated = data.assign(day=when.dt.tz_convert(zone).dt.as_unit(unit))
    by_number, by_date = ss.fit("z ~ tps(day)", data), ss.fit("z ~ tps(day)", dated)
    assert_allclose(
        by_date.predict(data.assign(day=when), se=True), by_number.predict(data, se=True), atol=1e-6
    )
    assert_allclose(by_date.smoothing, by_number.smoothing, rtol=1e-4)


def test_refit_equals_a_fresh_fit():
    data = survey(800)
    model = ss.fit("z ~ tps(x, y, k=40) + re(g)", data)
    for options in ({"criterion": "gcv", "alpha": 1}, {"smoothing": {"tps(x,y)": 1e-4}}):
        fresh = ss.fit(model.formula, data, **options)
        assert_allclose(
            model.refit(**options).predict(NEW, se=True), fresh.predict(NEW, se=True), atol=1e-8
        )


@pytest.mark.parametrize("engine", ["exact", "lattice"])
def test_update_equals_a_fit_to_all_rows_on_the_same_knots(engine):
    data = survey(3000)
    first = ss.fit("z ~ f + tps(x, y, k=40)", data[:1000], weights="w", engine=engine)
    updated, whole = (
        first.update(data[1000:]),
        ss.fit(first.formula, data, weights="w", knots=first.knots),
    )
    assert (first.n, updated.n) == (1000, 3000)
    assert gap_in_standard_errors(*(m.predict(NEW, se=True) for m in (updated, whole)))[1] < (
        1e-4 if engine == "exact" else 0.25
    )
    with pytest.warns(ss.ScalesplineWarning, match="beyond the old range of x"):
        first.update(data.assign(x=data.x + 1)[:5])
    with pytest.raises(ss.ScalesplineError, match="level 'new'"):
        first.update(data.assign(f="new"))


@pytest.mark.parametrize("engine", ["exact", "lattice"])
def test_cross_validation_equals_refitting_without_each_fold(engine):
    data = survey(2000)
    model = ss.fit("z ~ tps(x, y, k=40)", data, folds=4, block=0.125, engine=engine)
    i, j = ((data[name] - data[name].min()) // 0.125 for name in "xy")
    for fold in range(4):
        held = (i + 2 * j) % 4 == fold
        smoothing = model.smoothing * model.n / (~held).sum()
        rest = ss.fit(model.formula, data[~held], knots=model.knots, smoothing=smoothing)
        rmse = np.sqrt(np.mean((rest.predict(data[held]).estimate - data.z[held]) ** 2))
        assert model.cross_validation.rmse.iloc[fold] == pytest.approx(
            rmse, rel=1e-8 if engine == "exact" else 1e-3
        )
    overall = model.cross_validation.loc["all"]
    assert overall.coverage == pytest.approx(0.95, abs=0.02)
    assert overall.crps == pytest.approx(overall.rmse / np.sqrt(np.pi), rel=0.03)


def test_auto_rank_grows_only_while_it_pays():
    plain, rich = survey(2000), survey(40_000, truth=surface, noise=0.5)
    ranks = [
        len(ss.fit('z ~ tps(x, y, k="auto")', each).knots["tps(x, y)"]) for each in (plain, rich)
    ]
    assert ranks[0] == 125
    assert 250 <= ranks[1] <= 1000


def test_predict_returns_the_kind_that_it_was_given():
    model = ss.fit("z ~ f + tps(x, y, k=20)", survey(300))
    new = NEW.set_index(NEW.index[::-1] * 3)
    new.loc[[3, 9], "x"], new.loc[30, "f"] = np.nan, None
    eager = model.predict(new, se=True)
    assert eager.index.equals(new.index)
    assert sorted(eager.index[eager.se.isna()]) == [3, 9, 30]
    lazy = model.predict(dd.from_pandas(new, npartitions=3, sort=False), se=True)
    assert isinstance(lazy, dd.DataFrame)
    pd.testing.assert_frame_equal(lazy.compute(), eager)
    assert_allclose(model.predict({name: new[name].values for name in "xyf"}, se=True), eager)
    assert model.predict(new[:0], se=True).shape == (0, 2)


def test_the_intercept_alone_has_a_value_for_every_row():
    model = ss.fit("z ~ tps(x, k=8)", survey(100))
    expected = model.coefficients.estimate["Intercept"]
    assert_allclose(model.predict({"x": NEW.x.values}, terms="Intercept").estimate, [expected] * 50)
    assert float(model.predict(ss.grid(x=[0, 1]), terms="Intercept").estimate) == pytest.approx(
        expected
    )
