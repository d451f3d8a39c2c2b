import dask.dataframe as dd
import numpy as np
import pytest
from dense import ThinPlateSpace
from numpy.testing import assert_allclose
from surveys import survey

import scalespline as ss

DATA = survey(80)


def test_table_5_2(shared):
    lakes, start = (
        shared("blue_ridge_lakes.csv"),
        2 * np.array([np.inf, 3.540917e-7, 3.388437e-2, 4.775914e-8, np.inf]),
    )
    model = ss.fit("ph ~ tps(log(cal)) * tps(x, y)", lakes, alpha=1, start=start)
    result = model.diagnostics(lakes)
    expected = [
        [1.0387, 1.0340, 1.0125, np.nan, np.nan],
        [0.6476, 0.5742, 0.3582, 0.6171, 1],
        [0, 0.1245, 0.2494, 1, 0.6171],
        [2.4539, 1.4417, 1.1415, 2.0664, 4.1010],
    ]
    assert_allclose(
        result.table[["kappa", "cos_response", "cos_residual", "norm"]].T, expected, atol=2e-4
    )
    assert (result.r_squared, model.sigma) == pytest.approx((0.6320, 0.22835), abs=1e-4)


def test_the_share_of_intervals_that_cover_zero():
    data = survey(2000)
    model = ss.fit("z ~ tps(x, y, k=50) + tps(t) + re(g)", data)
    for term, share in model.diagnostics(data).covers_zero.items():
        band = model.predict(data, terms=term, interval="confidence")
        assert share == np.mean((band.lower <= 0) & (band.upper >= 0))


def test_precheck_follows_wahbas_definition():
    result = ss.precheck("z ~ tps(t) + tps(x, y) + re(g)", DATA)
    null = np.column_stack([np.ones(80), DATA[["t", "x", "y"]]])
    rest = np.linalg.qr(null, mode="complete").Q[:, 4:]
    kernels = [ThinPlateSpace(DATA[a]).kernel("s", DATA[a], DATA[a]) for a in (["t"], ["x", "y"])]
    flat = np.array(
        [
            (rest.T @ each @ rest).ravel()
            for each in [*kernels, np.equal.outer(DATA.g.values, DATA.g.values)]
        ]
    )
    flat /= np.linalg.norm(flat, axis=1, keepdims=True)
    assert_allclose(result.cosines, flat @ flat.T, atol=1e-8)
    assert 1 < result.condition < 2
    assert ss.precheck("z ~ x + tps(x, y)", DATA).condition == np.inf


def test_leverages_are_the_smoothers_diagonal():
    data = DATA.assign(z=DATA.z.mask(DATA.index == 3))
    model = ss.fit("z ~ tps(x, y)", data, weights="w")
    result = model.residuals(dd.from_pandas(data, npartitions=2)).compute()
    nudged = ss.fit(
        model.formula,
        data.assign(z=data.z + (data.index == 7)),
        weights="w",
        smoothing=model.smoothing,
    )
    assert result.leverage[7] == pytest.approx(nudged.predict(data).estimate[7] - result.fitted[7])
    assert result.leverage.sum() == pytest.approx(model.edf)
    assert result.index[result.residual.isna()].tolist() == [3]
    assert_allclose(
        result.standardised, result.residual * np.sqrt(data.w / (1 - result.leverage)) / model.sigma
    )


def test_dropping_a_term_is_fitting_without_it():
    table = ss.fit("z ~ tps(x, y, k=30) + tps(t, k=8)", DATA).drop_terms()
    for term, rest in (("tps(t)", "tps(x, y, k=30)"), ("tps(x, y)", "tps(t, k=8)")):
        formulas = ["z ~ tps(x, y, k=30) + tps(t, k=8)", f"z ~ {rest}"]
        full, less = (ss.fit(each, DATA).score for each in formulas)
        assert table.v[term] == pytest.approx(full / less, rel=1e-5)
        full, less = (ss.fit(each, DATA, criterion="ml").log_likelihood for each in formulas)
        assert table.likelihood_ratio[term] == pytest.approx(2 * (full - less), abs=1e-3)


def test_the_parametric_null_test_holds_its_level_and_has_power():
    def p_value(data):
        return (
            ss.fit("z ~ tps(x, y, k=15)", data, smoothing=1.0)
            .test_parametric(simulations=499)
            .p_value
        )

    under_null = np.array(
        [p_value(survey(60, seed, truth=lambda x, y: x - y)) for seed in range(100)]
    )
    assert 0.1 < np.mean(under_null <= 0.2) < 0.3
    assert p_value(survey(200)) == 1 / 500


def test_the_variogram_of_a_simulated_field_follows_the_fitted_one():
    data = ss.simulate(1500, range=0.03, nu=1.5, noise=0.5).compute()
    table = ss.fit("z ~ matern(x, y, k=400, range=0.03)", data).variogram(data)
    assert_allclose(table.empirical, table.fitted, rtol=0.25)
    assert table.empirical.iloc[0] < 0.6 * table.empirical.iloc[-1]


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("tps(t, k=6) * tps(x, y, k=20)", 6),
        ("f * tps(x, k=6) + re(g) + `$u`", 5),
        ("tps(x, y, t, k=60)", 3),
    ],
)
def test_pictures(terms, count, tmp_path):
    data = survey(300).assign(**{"$u": lambda d: d.u})
    model = ss.fit(f"z ~ {terms}", data)
    assert sum(bool(axes.get_title()) for axes in model.plot().axes) == count
    for kind in ("terms", "search", "residuals", "variogram"):
        model.plot(data, kind=kind).savefig(tmp_path / "picture.png", dpi=30)
