"""Seeded simulations: intervals mean what they say."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from surveys import gentle, survey

import scalespline as ss


@pytest.mark.parametrize(
    ("n", "replicates", "terms"), [(200, 40, "tps(x, y)"), (100_000, 4, "tps(x, y, k=200)")]
)
def test_intervals_cover_the_function(n, replicates, terms):
    covered = []
    for seed in range(replicates):
        data = survey(n, seed, truth=lambda x, y: gentle(2 * x, 2 * y))
        band = ss.fit(f"z ~ {terms}", data).predict(data[:5000], interval="confidence")
        covered.append(data.truth[:5000].between(band.lower, band.upper).mean())
    assert 0.92 <= np.mean(covered) <= 0.98


def test_prediction_intervals_cover_new_rows():
    data = survey(6000).assign(z=lambda d: d.truth + (d.z - d.truth) / np.sqrt(d.w))
    band = ss.fit("z ~ tps(x, y, k=60)", data[:2000], weights="w").predict(
        data[2000:], interval="prediction"
    )
    covered = data.z[2000:].between(band.lower, band.upper).groupby(data.w > 1).mean()
    assert_allclose(covered, 0.95, atol=0.015)


def test_a_four_dimensional_additive_function_is_recovered():
    parts = {
        "x": lambda v: 2 * np.sin(np.pi * v),
        "y": lambda v: np.exp(2 * v),
        "t": lambda v: 2e5 * v**11 * (1 - v) ** 6 + 1e4 * v**3 * (1 - v) ** 10,
        "u": lambda v: 0 * v,
    }
    data = survey(2000, truth=lambda x, y: 0 * x, noise=1)
    data["z"] += sum(part(data[name]) for name, part in parts.items())
    model = ss.fit("z ~ tps(x) + tps(y) + cubic(t) + tps(u)", data)
    for (name, part), term in zip(parts.items(), model.terms, strict=True):
        error = model.predict(data[[name]], terms=term).estimate - part(data[name])
        assert error.std() < 0.12
    assert model.edf_by_term["tps(u)"] < 3
    assert model.edf_by_term.sum() == pytest.approx(model.edf)


@pytest.mark.filterwarnings("ignore:.*saturated")
@pytest.mark.parametrize("options", ["k=10", "k=80", 'k="all"', 'k=100, basis="convolution"'])
@pytest.mark.parametrize("engine", ["exact", "lattice"])
def test_a_fields_error_rises_to_the_priors_far_from_the_data(options, engine):
    model = ss.fit(f"z ~ matern(x, y, range=0.2, {options})", survey(300), engine=engine)
    outward = pd.DataFrame({"x": [0.5, 1.2, 1.6, 9], "y": 0.5})
    se = model.predict(outward, se=True, terms="matern(x, y)").se
    assert se.is_monotonic_increasing
    assert se.iloc[-1] ** 2 == pytest.approx(model.covariance_parameters.variance.iloc[0], rel=1e-6)


@pytest.mark.parametrize("engine", ["exact", "lattice"])
def test_draws_have_the_posteriors_moments_and_do_not_depend_on_batching(engine):
    data = survey(1000).assign(z=lambda d: d.z + np.sin(d.g))
    model, new = (
        ss.fit("z ~ tps(x, y, k=50) + re(g)", data, engine=engine),
        data[:20].assign(g=lambda d: d.g + 2),
    )
    result = model.predict(new, se=True, draws=3000, seed=4)
    draws = result.filter(like="draw_")
    assert_allclose((draws.mean(axis=1) - result.estimate) / result.se, 0, atol=0.08)
    assert_allclose(draws.std(axis=1) / result.se, 1, atol=0.06)
    assert_allclose(
        model.predict(new[5:9], draws=3000, seed=4).filter(like="draw_"), draws[5:9], atol=1e-10
    )


def test_the_trust_mask():
    data = survey(3000)
    model, line = (
        ss.fit("z ~ tps(x, y, k=80)", data),
        pd.DataFrame({"x": [0.5, 1.05, 1.3, 3], "y": 0.5}),
    )
    assert model.predict(line, max_distance=0.2).estimate.isna().tolist() == [
        False,
        False,
        True,
        True,
    ]
    se = model.predict(line, se=True).se
    masked = model.predict(line, max_se=se[1:3].mean())
    assert masked.estimate.isna().tolist() == [False, False, True, True]
    assert list(masked.columns) == ["estimate"]


@pytest.mark.filterwarnings("ignore:.*saturated", "ignore:.*nearly interpolates")
def test_the_summary_says_when_knots_leave_part_of_a_field_out():
    data = ss.simulate(300, nu=0.5, range=0.3, noise=0.2).compute()
    few, every = (ss.fit(f"z ~ matern(x, y, nu=0.5, range=0.3, k={k})", data) for k in (20, 300))
    assert "Between its knots" in few.summary()
    assert "Between its knots" not in every.summary()


@pytest.mark.filterwarnings("ignore:.*saturated")
@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_a_field_with_few_knots_is_still_covered(nu):
    covered = []
    for seed in range(6):
        data = ss.simulate(3000, nu=nu, range=0.15, noise=0.5, seed=seed).compute()
        model, new = ss.fit(f"z ~ matern(x, y, nu={nu}, k=60)", data[:2000]), data[2000:]
        for interval, truth in [("confidence", new.field), ("prediction", new.z)]:
            bounds = model.predict(new, interval=interval)
            covered.append(truth.between(bounds.lower, bounds.upper).mean())
    confidence, prediction = np.reshape(covered, (-1, 2)).mean(axis=0)
    assert 0.9 < confidence < 0.99
    assert 0.93 < prediction < 0.97
