"""The Tweedie, Student's t, beta and quasi-Poisson families, and quantile residuals."""

from itertools import pairwise

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from surveys import gap_in_standard_errors, survey

import scalespline as ss
from scalespline._families.beta import Beta
from scalespline._families.family_kinds import FAMILIES
from scalespline._families.quasipoisson import QuasiPoisson
from scalespline._families.student_t import StudentT
from scalespline._families.tweedie import Tweedie

pytestmark = pytest.mark.filterwarnings("ignore:.*saturated")
NEW = [Tweedie(1.4, 2), StudentT(5, 0.3), Beta(10), QuasiPoisson(3)]
OTHERS = [QuasiPoisson(0.5), QuasiPoisson(2, counts=False)]
CHUNKS = [slice(a, b) for a, b in pairwise([0, 0, 1, 700, 700, 1500])]
each_new_family = pytest.mark.parametrize("family", NEW, ids=lambda each: each.name)


def drawn(family, n, seed=0):
    data = survey(n, seed)
    mean = family.mean((0.5 + data.truth + 0.4 * np.sin(data.g)).to_numpy())
    return data.assign(z=family.draw(mean, 1.0, 1.0, np.random.default_rng(seed + 1)))


@pytest.mark.parametrize(
    ("power", "dispersion", "mean"),
    [(1.01, 1, 3), (1.01, 1e-3, 3), (1.5, 2, 1), (1.99, 0.5, 2), (1.3, 4e-3, 5), (1.3, 1e-3, 5)],
)
def test_the_tweedie_is_a_poisson_mixture_of_gammas(power, dispersion, mean):
    family, means = Tweedie(power, dispersion), np.full(5, float(mean))
    y = family.draw(means, 1.0, 1.0, np.random.default_rng(0))
    j, rate = np.arange(1, 6000)[:, None], mean ** (2 - power) / dispersion / (2 - power)
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    chances, sums = stats.poisson.logpmf(j, rate), stats.gamma(j * shape, scale=scale)
    density = special.logsumexp(chances + sums.logpdf(np.maximum(y, 1e-300)), axis=0)
    cdf = np.exp(-rate) + (np.exp(chances) * sums.cdf(y)).sum(axis=0)
    assert_allclose(
        family.log_density(y, np.log(means), 1.0, 1.0), np.where(y > 0, density, -rate), atol=1e-7
    )
    assert_allclose(family.cdf(y, means, 1.0, 1.0), cdf, atol=1e-7)


@pytest.mark.parametrize(("power", "dispersion"), [(1.03, 0.3), (1.5, 2), (1.5, 1e-3), (1.98, 0.5)])
def test_the_tweedie_table_for_many_rows_matches_the_series(power, dispersion):
    family, rng = Tweedie(power, dispersion), np.random.default_rng(0)
    eta = rng.normal(0, 0.3, 80_000)
    y = family.draw(np.exp(eta), 1.0, 1.0, rng)
    many, few = (family.log_density(y[:n], eta[:n], 1.0, 1.0) for n in (len(y), 100))
    assert 0 < np.abs(many[:100] - few).max() < 1e-7


@pytest.mark.parametrize("family", [*FAMILIES.values(), *NEW, *OTHERS], ids=lambda each: each.name)
def test_a_family_agrees_with_itself(family):
    rng, weight, h = np.random.default_rng(0), 1.0 if family.discrete else 1.5, 1e-5
    eta = rng.normal(1, 0.5, 4000)
    y = family.draw(mean := family.mean(eta), 1.0, weight, rng)

    def at(eta):
        own = family.log_density(y, eta, 1.0, weight), *family.derivatives(y, eta, 1.0, weight)
        return np.array([*own, family.deviance(y, eta, 1.0, weight)])

    (_, score, curvature, third, deviance), slopes = at(eta), (at(eta + h) - at(eta - h)) / (2 * h)
    wanted = [score, -curvature, third, -2 * family.deviance_scale * score]
    assert_allclose(slopes[[0, 1, 2, 4]], wanted, atol=1e-6)
    assert -1e-9 < deviance.min() < 0.3
    assert np.mean(score**2 / family.information(eta, 1.0, weight)) == pytest.approx(1, abs=0.15)
    low, high = special.ndtr(family.score_limits(y, mean, 1.0, weight))
    assert stats.kstest(low + rng.random(len(y)) * (high - low), "uniform").pvalue > 1e-3


@each_new_family
def test_methods_and_engines_agree_and_intervals_cover(family, tmp_path):
    data, new = drawn(family, 2500), drawn(family, 600, 5)
    fits = [
        ss.fit("z ~ tps(x, y, k=20) + re(g)", data, family=family.name, method=method, engine=how)
        for method, how in [("laplace", "exact"), ("pql", "lattice")]
    ]
    laplace, pql = (each.predict(new, se=True, scale="link") for each in fits)
    assert gap_in_standard_errors(pql, laplace)[0] < 0.15
    for model, method in zip(fits, ["Laplace", "PQL"], strict=True):
        assert model.converged
        assert model.summary().to_dict()["method"] == method
        assert model.family_parameters.to_dict() == pytest.approx(family.parameters, rel=0.2)
    fits[0].save(tmp_path / "model.zarr")
    ends = ss.load(tmp_path / "model.zarr").predict(new, interval="prediction", level=0.8)
    for end, probability in ((ends.lower, 0.1), (ends.upper, 0.9)):
        assert (new.z < end).mean() - 0.04 < probability < (new.z <= end).mean() + 0.04


@pytest.mark.parametrize("family", NEW[:3], ids=lambda each: each.name)
@pytest.mark.parametrize("n", [12, 300])
def test_prediction_limits_are_quantiles_of_the_mixture(family, n):
    data = drawn(family, n)
    model = ss.fit("z ~ x + y", data, family=family.name)
    link, upper = (
        model.predict(data[:4], **each)
        for each in ({"se": True, "scale": "link"}, {"interval": "prediction"})
    )
    nodes = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    means = family.mean(link.estimate.to_numpy() + nodes * link.se.to_numpy())
    reached = model._fitted.family.cdf(upper.upper.to_numpy(), means, 1.0, 1.0).mean(axis=0)
    assert_allclose(reached, 0.975, atol=3e-4)


@pytest.mark.parametrize("method", ["laplace", "pql"])
def test_student_t_ignores_spikes_in_any_units(method):
    data, formula = survey(1500, noise=0.1), "z ~ tps(x, y, k=40)"
    spiked = data.assign(z=data.z + 100 * (data.index < 30))
    model = ss.fit(formula, spiked, family="student_t", method=method)
    fitted = model.predict(data).estimate
    clean = ss.fit(formula, data[30:]).predict(data).estimate
    assert np.linalg.norm(fitted - data.truth) < 1.3 * np.linalg.norm(clean - data.truth)
    assert list(np.flatnonzero(model.residuals(spiked)["quantile"].abs() > 4)) == [*range(30)]
    for unit, level in [(1e-9, 0), (1e9, 1e15)]:
        moved = spiked.assign(z=level + unit * spiked.z)
        other = ss.fit(formula, moved, family="student_t", method=method)
        assert_allclose((other.predict(data).estimate - level) / unit, fitted, atol=1e-4)


def test_student_t_raises_an_automatic_rank_as_far_as_the_signal_needs():
    rng = np.random.default_rng(0)
    x = rng.random(1000)
    data = {"x": x, "z": np.sin(110 * x) + rng.normal(0, 0.1, 1000) + 100 * (np.arange(1000) < 20)}
    model = ss.fit('z ~ tps(x, k="auto")', data, family="student_t", criterion="gcv")
    assert np.std(model.predict(data).estimate - np.sin(110 * x)) < 0.045


def test_student_t_keeps_a_real_peak_and_says_when_it_leaves_laplace():
    x = np.linspace(0, 1, 160)
    truth = 10 * np.exp(-(((x - 0.5) / 0.05) ** 2))
    data = {"x": x, "z": truth + np.random.default_rng(0).normal(0, 0.01, len(x))}
    for criterion in ("gcv", None):
        model = ss.fit("z ~ tps(x, k=70)", data, family="student_t", criterion=criterion)
        assert np.abs(model.predict(data).estimate - truth).max() < 0.05
    assert "expected curvature" in model.summary().to_dict()["notes"][0]


@pytest.mark.parametrize("family", ["tweedie", "quasipoisson"])
def test_amounts_have_no_natural_unit(family):
    data = drawn(NEW[0], 300)
    small, large = (
        ss.fit("z ~ tps(x, k=8)", data.assign(z=unit * data.z), family=family).predict(
            data, se=True
        )
        / unit
        for unit in (1e-9, 1e9)
    )
    assert_allclose(small, large, rtol=1e-4)


def test_sampling_methods_keep_the_level_and_units_of_student_t():
    data = drawn(NEW[1], 150).assign(z=lambda d: 1e6 + 1e3 * d.z)
    plain = ss.fit("z ~ x", data, family="student_t")
    options = {"mcmc": {"chains": 2, "draws": 300, "warmup": 100}, "mcml": {"draws": 100}}
    for method in ("nested", *options):
        model = ss.fit("z ~ x", data, family="t", method=method, sampling=options.get(method))
        assert_allclose(model.coefficients.estimate, plain.coefficients.estimate, atol=40)
        assert_allclose(model.predict(data), plain.predict(data), atol=40)
        assert model.parameters.estimate["scale"] == pytest.approx(
            plain.family_parameters["scale"], rel=0.2
        )
    with pytest.raises(ss.ScalesplineError, match="needs a likelihood"):
        ss.fit("z ~ x", data, family="quasipoisson", method="mcmc")


@pytest.mark.parametrize(
    ("family", "usual", "odd", "suggested"),
    [
        ("tweedie", 1, -0.25, "gaussian"),
        ("quasipoisson", 1, -2, "student_t"),
        ("beta", 0.5, 1, "gamma"),
        ("beta", 0.5, 0, "tweedie"),
        ("gamma", 1.5, 0, "tweedie"),
        ("poisson", 0, 1000000.5, "tweedie"),
        ("binomial", 0.25, 0.25, "beta"),
        ("binomial", 1, 7, "poisson"),
    ],
)
def test_an_impossible_response_is_shown_with_a_family_that_takes_it(family, usual, odd, suggested):
    data = survey(20).assign(z=np.where(np.arange(20) == 7, odd, usual))
    with pytest.raises(ss.ScalesplineError, match=f'found {odd}. The family .*"{suggested}"'):
        ss.fit("z ~ x", data, family=family)


@pytest.mark.parametrize("name", ["binomial", "negative_binomial", "tweedie"])
def test_quantile_residuals_are_normal_among_repeated_rows_however_they_are_chunked(name, tmp_path):
    data = drawn(FAMILIES[name], 1500)[["g", "z"]].astype(float)
    model = ss.fit("z ~ factor(g)", data, family=name)
    data.loc[3, "z"] = np.nan
    whole = model.residuals(data)
    assert stats.kstest(whole["quantile"].dropna(), "norm").pvalue > 0.01
    assert whole["quantile"].isna().sum() == 1
    lazy = dd.from_pandas(data, npartitions=4)
    pd.testing.assert_frame_equal(model.residuals(lazy).compute(), whole)
    ragged = dd.from_map(lambda rows: data[rows].reset_index(drop=True), CHUNKS, meta=data[:0])
    assert_allclose(model.residuals(ragged).compute(), whole, atol=1e-10)
    data.to_parquet(tmp_path / "rows.parquet", row_group_size=400)
    pd.testing.assert_frame_equal(model.residuals(tmp_path / "rows.parquet"), whole)
    assert not model.residuals(data, seed=1)["quantile"].equals(whole["quantile"])


def test_student_t_warns_when_it_interpolates():
    with pytest.warns(ss.ScalesplineWarning, match="nearly interpolates"):
        ss.fit("z ~ tps(x, y)", survey(30, 3, noise=0.1), family="student_t")
