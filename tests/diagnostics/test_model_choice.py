"""Deviances, tests of terms, cross-validation and the summary, against plain computations."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from surveys import survey

import scalespline as ss
from scalespline._estimate.scores.validation import Blocks
from scalespline._fitted import term_tests
from scalespline._survey.rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore:.*saturated")


def counts(n, seed=0):
    data = survey(n, seed)
    return data.assign(z=np.random.default_rng(seed + 1).poisson(data.w * np.exp(1 + data.truth)))


def test_parametric_terms_get_the_classical_f_test():
    data = survey(60)
    model = ss.fit("z ~ x + f", data, weights="w")
    without = ss.fit("z ~ x", data, weights="w")
    f = (without.deviance - model.deviance) / 2 / model.sigma**2
    assert_allclose(model.anova.loc["f"], [2, 2 * f, stats.f.sf(f, 2, 56)])
    assert model.deviance == pytest.approx(data.w @ model.residuals(data).residual ** 2)
    null = data.w @ (data.z - np.average(data.z, weights=data.w)) ** 2
    assert model.deviance_explained == pytest.approx(1 - model.deviance / null)
    noise = stats.norm(model.predict(data).estimate, np.sqrt(model.deviance / 60 / data.w))
    assert model.aic == pytest.approx(2 * (5 - noise.logpdf(data.z).sum()))


def test_deviances_of_more_rows_than_the_sample():
    data = counts(24_000)
    model = ss.fit("z ~ x + offset(log(w))", data, family="poisson", method="pql")
    means = model.predict(data).estimate, data.w * data.z.sum() / data.w.sum()
    own, null = (2 * special.kl_div(data.z, mean).sum() for mean in means)
    assert (model.deviance, model.deviance_explained) == pytest.approx((own, 1 - own / null), 1e-5)


@pytest.mark.parametrize("cheap", [1e9, 0])
def test_a_random_term_gets_the_restricted_likelihood_ratio(cheap, monkeypatch):
    monkeypatch.setattr(term_tests, "_CHEAP", cheap)
    data = survey(300).assign(z=lambda d: d.z + 0.25 * np.sin(d.g) + 0.2 * (d.f == "a"))
    full = ss.fit("z ~ tps(x, y, k=15) + re(g) + re(f)", data)
    for term, rest in [("re(g)", "re(f)"), ("re(f)", "re(g)")]:
        held = None if cheap else full.smoothing.drop(term)
        less = ss.fit(f"z ~ tps(x, y, k=15) + {rest}", data, smoothing=held)
        ratio = 2 * (full.log_likelihood - less.log_likelihood)
        assert_allclose(full.anova.loc[term][1:], [ratio, 0.4 * stats.chi2.sf(ratio, 1)], 1e-4)
    alone = ss.fit("z ~ x + re(g)", data)
    plain = ss.fit("z ~ x", data, criterion="reml")
    ratio = 2 * (alone.log_likelihood - plain.log_likelihood)
    assert alone.anova.statistic["re(g)"] == pytest.approx(ratio)


def test_null_terms_are_rejected_one_time_in_twenty():
    """benchmarks/model_checks.py has more families, terms and seeds."""
    formula = "z ~ tps(t, k=8) + tps(u, k=8) + cyclic(y, period=1, k=6) + w + re(g)"
    p_values = [
        ss.fit(formula, survey(100, seed, lambda x, y: 0 * x), start=[1] * 4).anova.p_value
        for seed in range(40)
    ]
    assert 0.02 <= np.mean(np.array(p_values) < 0.05) <= 0.09


@pytest.mark.parametrize("family", ["student_t", "quasipoisson", "negative_binomial"])
def test_a_doubtful_term_is_tested_on_the_residuals_of_the_fit_without_it(family):
    rng, pair = np.random.default_rng(3), np.arange(120) // 2
    effort = 1.0 if family == "student_t" else rng.uniform(0.3, 3, 120)
    mean = effort * np.exp(2 + rng.normal(0, 0.3, 60))[pair]
    data = pd.DataFrame({"pair": pair, "effort": effort, "z": rng.poisson(rng.gamma(mean, 1))})
    model = ss.fit("z ~ re(pair) + offset(log(effort))", data, family=family)
    mean, own = model.predict(data.assign(pair=-1)).estimate, model.family_parameters
    residual = data.z - mean
    if family == "student_t":
        residual /= own.df * own.scale**2 + residual**2
    else:
        residual /= np.sqrt(mean + mean**2 / own.get("theta", np.inf))
    # With equal weights, the restricted likelihood ratio is a function of the one-way F.
    f = stats.f_oneway(*residual.to_numpy().reshape(60, 2)).statistic
    ratio = 119 * np.log((59 * f + 60) / 119) - 59 * np.log(f)
    assert_allclose(model.anova.loc["re(pair)"][1:], [ratio, stats.chi2.sf(ratio, 1) / 2], 1e-3)


@pytest.mark.parametrize("family", ["poisson", "tweedie"])
def test_dropping_a_term_loses_about_what_a_new_fit_does(family, tmp_path):
    data = counts(400)
    if family == "tweedie":
        data["z"] = np.random.default_rng(0).gamma(2 * data.z)
    full, less = (
        ss.fit(f"z ~ tps(x, y, k=12) + {rest}", data, family=family, criterion="ml")
        for rest in ("log(w) + u", "u")
    )
    full.save(tmp_path / "model.zarr")
    loaded = ss.load(tmp_path / "model.zarr")
    table = loaded.drop_terms()
    ratio = 2 * (full.log_likelihood - less.log_likelihood)
    assert table.likelihood_ratio["log(w)"] == pytest.approx(ratio, rel=0.1)
    assert table.v["log(w)"] < 0.9 < 0.99 < table.v["u"]
    pd.testing.assert_frame_equal(loaded.anova, full.anova)
    with pytest.raises(ss.ScalesplineError, match=f"the {family} family"):
        loaded.refit()


def test_folds_of_counts_are_fits_without_them():
    data, formula = counts(600), "z ~ tps(x, y, k=12) + offset(log(w))"
    model = ss.fit(formula, data, family="poisson", folds=2, block=0.25)
    rows = Rows({k: data[k].to_numpy() for k in "xy"}, data.z.to_numpy(), None, None, None)
    held = Blocks(("x", "y"), (data.x.min(), data.y.min()), 0.25, 2)(rows) == 1
    smoothing = model.smoothing * len(data) / (~held).sum()
    rest = ss.fit(formula, data[~held], family="poisson", smoothing=smoothing, knots=model.knots)
    y, mean = data.z[held].to_numpy(), rest.predict(data[held]).estimate.to_numpy()
    found, values = model.cross_validation.loc["1"], np.arange(60)[:, None]
    wanted = held.sum(), np.sqrt(np.mean((y - mean) ** 2)), 2 * special.kl_div(y, mean).mean()
    assert_allclose(found[["n", "rmse", "deviance"]], wanted, rtol=1e-3)
    crps = ((stats.poisson.cdf(values, mean) - (values >= y)) ** 2).sum(axis=0).mean()
    assert found.crps == pytest.approx(crps, rel=0.03)
    assert 0.94 < found.coverage < 1


def test_the_summary_gives_the_slope_of_a_straight_smooth_and_the_internals_last():
    data = survey(200).assign(t=lambda d: 100 + 50 * d.t)
    model = ss.fit("z ~ tps(t, k=8) + tps(x, y, k=10)", data, smoothing=[np.inf, np.inf])
    plain, summary = ss.fit("z ~ t + x + y", data).coefficients, model.summary()
    slopes = json.loads(json.dumps(summary.to_dict(), allow_nan=False))["slopes"]
    assert_allclose(pd.DataFrame(slopes["tps(t)"] | slopes["tps(x, y)"]).T, plain[1:])
    row = next(line for line in summary.splitlines() if line.startswith("tps(t)"))
    assert "1.00" in row
    assert f"{plain.estimate['t']:.4g}" in row
    assert summary.index(row) < summary.index("explained") < summary.index("engine")
    curved = ss.fit("z ~ tps(x, k=8, m=3) + tps(y, k=8)", data, smoothing=[np.inf, 1e-4])
    assert curved.summary().to_dict()["slopes"] == {}


def test_curves_have_a_rug_and_partial_residuals():
    data = survey(50)
    model = ss.fit("z ~ tps(x)", data)
    bare, full = (
        {each.get_gid(): each for each in model.plot(given).axes[0].collections}
        for given in (None, data)
    )
    assert "partial residuals" not in bare
    for marks in (bare, full):
        assert_allclose([each[0, 0] for each in marks["rug"].get_segments()], np.sort(data.x))
    points = np.array(full["partial residuals"].get_offsets())
    wanted = data.sort_values("x").z - model.coefficients.estimate["Intercept"]
    assert_allclose(points[points[:, 0].argsort(), 1], wanted)
