"""Each warning names its own cause and no other, and following it gives a better fit."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit

import scalespline as ss

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
SURFACE = "z ~ tps(x, y, k=60)"


def hills(x, y):
    return np.sin(4 * x) * np.cos(3 * y) + x


def ripples(x, y):
    return hills(x, y) + 0.3 * np.sin(20 * x) * np.cos(20 * y)


def scattered(n, truth=hills, noise=0.1):
    rng = np.random.default_rng(1)
    x, y = rng.random((2, n))
    return pd.DataFrame({"x": x, "y": y, "truth": truth(x, y)}).assign(
        z=lambda d: d.truth + rng.normal(0, noise, n)
    )


def on_tracks(truth, n=2400, count=30):
    rng, along, track = (
        np.random.default_rng(2),
        np.arange(n) * count / n % 1,
        np.arange(n) * count // n,
    )
    across = rng.random(count)[track] * (1 - along) + rng.random(count)[track] * along
    x, y = np.where(track % 2, [along, across], [across, along])
    data = pd.DataFrame({"x": x, "y": y, "track": track, "truth": truth(x, y)})
    return data.assign(z=data.truth + rng.normal(0, 0.1, n))


def series(n, correlation, cycles=1):
    t, rng = np.arange(n), np.random.default_rng(3)
    noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(0, 0.4, n))
    truth = np.sin(2 * np.pi * cycles * t / n)
    return pd.DataFrame({"t": t, "truth": truth, "z": truth + noise})


def codes(model):
    return [each.code for each in model.warnings]


def only(model, code):
    assert codes(model) == [code]
    return model.warnings[0]


def error(model, data, **options):
    return (model.predict(data, scale="link", **options).estimate - data.truth).std()


def test_too_few_knots():
    data = scattered(2000, ripples)
    warning = only(few := ss.fit("z ~ tps(x, y, k=40)", data), "knots_saturated")
    assert warning.term == "tps(x, y)"
    k = re.search(r"Raise k to (\d+)", warning.remedy)[1]
    assert error(ss.fit(f"z ~ tps(x, y, k={k})", data), data) < 0.7 * error(few, data)
    assert "field(x, y)" in warning.remedy
    assert codes(fine := ss.fit("z ~ field(x, y, adaptive=False)", data)) == []
    assert error(fine, data) < 0.5 * error(few, data)


def test_a_fit_that_uses_all_its_knots_and_needs_no_more_is_left_alone():
    data = series(300, 0, cycles=3).assign(z=lambda d: d.truth + (d.z - d.truth) / 4)
    model = ss.fit("z ~ tps(t, k=17)", data)
    assert model.edf > 0.9 * 17
    assert codes(model) == []


def test_a_wave_too_fine_for_the_knots_is_not_called_noise_and_auto_finds_it():
    data = series(1500, 0, cycles=30)
    warning = only(few := ss.fit("z ~ tps(t)", data), "knots_saturated")
    assert 'k="auto"' in warning.remedy
    assert codes(auto := ss.fit('z ~ tps(t, k="auto")', data)) == []
    assert error(auto, data) < 0.3 * error(few, data)


def test_only_the_term_that_lacks_knots_is_named():
    data = scattered(800, lambda x, y: np.sin(25 * x) + y**2)
    model = ss.fit("z ~ tps(x, k=6) + tps(y, k=10) + tps(x, k=3):tps(y, k=3)", data)
    assert only(model, "knots_saturated").term == "tps(x)"


def test_a_blur_too_faint_for_the_excerpt_is_found_from_the_sums():
    data = scattered(400_000, lambda x, y: np.abs(x - 0.47), noise=0.15)
    warning = only(few := ss.fit("z ~ tps(x, k=10)", data), "knots_saturated")
    assert "of their variance" not in str(warning)
    assert error(ss.fit("z ~ tps(x, k=40)", data), data[:2000]) < 0.5 * error(few, data[:2000])


@pytest.mark.parametrize(("n", "correlation"), [(150, 0.8), (1000, 0.4), (30_000, 0.6)])
def test_noise_correlated_in_time_is_named_in_any_order_of_rows(n, correlation):
    data = series(n, correlation).sample(frac=1, random_state=0)
    warning = only(ss.fit("z ~ tps(t)", data), "correlated_residuals")
    assert "ar1(t)" in warning.remedy
    assert "Raise k" not in str(warning)


def test_ar1_mends_a_curve_that_follows_correlated_noise():
    data = series(400, 0.8)
    plain, better = (ss.fit("z ~ tps(t)" + more, data) for more in ("", " + ar1(t)"))
    only(plain, "correlated_residuals")
    assert codes(better) == []
    assert error(better, data, terms=["tps(t)"]) < 0.6 * error(plain, data)


@pytest.mark.parametrize("seed", range(3))
def test_faint_correlation_in_counts_is_noise_and_a_faint_sum_of_waves_is_not(seed):
    rng, data = np.random.default_rng(seed), series(1000, 0.85)
    counts = data.assign(z=rng.poisson(np.exp(1 + data.z)))
    only(ss.fit("z ~ tps(t, k=12)", counts, family="negative_binomial"), "correlated_residuals")
    waves = 0.6 * np.sin(np.outer(data.t, [0.045, 0.083, 0.14])).sum(axis=1)
    only(ss.fit("z ~ tps(t, k=12)", data.assign(z=rng.normal(waves))), "knots_saturated")


def test_a_short_curve_that_lacks_knots():
    data = scattered(60, lambda x, y: np.sin(20 * x), noise=0.2).sort_values("x")
    assert only(ss.fit("z ~ tps(x, k=5) + tps(y)", data), "knots_saturated").term == "tps(x)"


@pytest.mark.parametrize(
    ("columns", "terms", "advice"),
    [
        (lambda t: {"t": t % 100, "site": t // 100}, "tps(t) + re(site)", "re(site):ar1(t)"),
        (lambda t: {"day": t % 100}, "cyclic(day, period=100) + t", "ar1(t)"),
        (lambda t: {"t": t + np.sin(t) / 3}, "tps(t)", "ar1(floor(t / 1))"),
    ],
)
def test_the_advised_ar1_suits_the_times(columns, terms, advice):
    data = series(400, 0.8, cycles=4)
    data = data.assign(**columns(data.t))
    assert f"Add {advice}" in only(ss.fit(f"z ~ {terms}", data), "correlated_residuals").remedy
    assert codes(ss.fit(f"z ~ {terms} + {advice}", data)) == []


def test_ar1_mends_noise_along_tracks():
    data = on_tracks(hills, n=900, count=18).assign(row=range(900))
    data["z"] += series(900, 0.8).eval("z - truth")
    assert "ar1(row)" in only(plain := ss.fit(SURFACE, data), "correlated_residuals").remedy
    assert "re(" not in only(ss.fit(f"{SURFACE} + re(track)", data), "correlated_residuals").remedy
    assert codes(better := ss.fit(f"{SURFACE} + ar1(row)", data)) == []
    assert error(better, data, terms=["tps(x, y)"]) < 0.8 * error(plain, data)


def test_auto_does_not_chase_correlated_noise_but_still_finds_a_signal_in_it():
    assert ss.fit('z ~ tps(t, k="auto")', series(1000, 0.7)).edf < 25
    wavy = series(3000, 0.5, cycles=20)
    assert error(ss.fit('z ~ tps(t, k="auto")', wavy), wavy) < 0.2


def test_an_error_of_each_track():
    data = on_tracks(hills)
    data["z"] += np.random.default_rng(0).normal(0, 0.2, 30)[data.track]
    warning = only(plain := ss.fit(SURFACE, data), "correlated_residuals")
    assert "re(track)" in warning.remedy
    assert codes(levelled := ss.fit(f"{SURFACE} + re(track)", data)) == []
    places = data.drop(columns="track")
    assert error(levelled, places) < 0.5 * error(plain, places)


def test_a_surface_that_tracks_agree_on_is_not_their_error():
    only(ss.fit("z ~ tps(x, y, k=30)", on_tracks(ripples)), "knots_saturated")


@pytest.mark.parametrize("family", ["negative_binomial", "quasipoisson"])
def test_overdispersed_counts(family):
    data = scattered(500, lambda x, y: 2 + hills(x, y))
    data["z"] = np.random.default_rng(0).negative_binomial(1, 1 / (1 + np.exp(data.truth)))
    warning = only(poisson := ss.fit(SURFACE, data, family="poisson"), "overdispersion")
    assert f'"{family}"' in warning.remedy
    assert codes(better := ss.fit(SURFACE, data, family=family)) == []
    assert error(better, data) < 0.8 * error(poisson, data)


@pytest.mark.parametrize("terms", ["tps(x, y)", "tps(x) + tps(y)", 'tps(x, y, k="auto")'])
def test_overdispersion_that_the_smooths_absorb(terms):
    data, rng = scattered(100, lambda x, y: 4 + hills(x, y)), np.random.default_rng(0)
    data["z"] = rng.negative_binomial(3, 3 / (3 + np.exp(data.truth)))
    only(poisson := ss.fit(f"z ~ {terms}", data, family="poisson"), "overdispersion")
    assert poisson.edf > 75
    better = ss.fit(f"z ~ {terms}", data, family="negative_binomial")
    assert error(better, data) < 0.7 * error(poisson, data)


def test_a_rough_surface_of_true_poisson_counts_is_not_overdispersed():
    data = scattered(200, lambda x, y: 5 + np.sin(15 * x) * np.cos(15 * y))
    data["z"] = np.random.default_rng(0).poisson(np.exp(data.truth))
    model = ss.fit("z ~ tps(x, y)", data, family="poisson")
    assert model.edf > 120
    assert codes(model) == []


def test_overdispersed_shares():
    data, rng = scattered(400).assign(n=40, row=range(400)), np.random.default_rng(0)
    data["z"] = rng.binomial(40, expit(data.truth + rng.normal(0, 0.8, 400)))
    plain, better = (
        ss.fit(SURFACE + more, data, family="binomial", trials="n") for more in ("", " + re(row)")
    )
    assert "re(row)" in only(plain, "overdispersion").remedy
    assert codes(better) == []
    assert error(better, data.drop(columns="row")) < 0.8 * error(plain, data)


def test_counts_that_lack_knots_are_not_called_overdispersed():
    data = scattered(600, lambda x, y: 3 + np.sin(12 * x) * np.cos(12 * y))
    data["z"] = np.random.default_rng(0).poisson(np.exp(data.truth))
    only(ss.fit("z ~ tps(x, y, k=12)", data, family="poisson"), "knots_saturated")


def test_spikes():
    data = scattered(600)
    data.loc[::100, "z"] += 30
    warning = only(plain := ss.fit(SURFACE, data), "spikes")
    assert "About 1% of the rows" in str(warning)
    assert 'family="student_t"' in warning.remedy
    assert codes(robust := ss.fit(SURFACE, data, family="student_t")) == []
    assert error(robust, data) < 0.2 * error(plain, data)


@pytest.mark.parametrize("n", [30, 50, 80])
def test_students_t_converges_on_few_rows(n):
    data = scattered(n)
    data.loc[0, "z"] += 3
    assert ss.fit("z ~ tps(x, y)", data, family="student_t").converged


def test_spikes_that_the_fit_passes_through():
    data = scattered(120)
    data.loc[2:3, "z"] += 5
    only(plain := ss.fit("z ~ matern(x, y)", data), "spikes")
    assert plain.edf > 60
    assert codes(robust := ss.fit("z ~ tps(x, y)", data, family="student_t")) == []
    assert error(robust, data) < 0.2 * error(plain, data)


@pytest.mark.parametrize("family", ["poisson", "tweedie"])
def test_spikes_among_amounts(family):
    data = scattered(300, lambda x, y: 1 + hills(x, y))
    data["z"] = np.random.default_rng(0).poisson(np.exp(data.truth))
    data.loc[:1, "z"] = 2000
    only(spoilt := ss.fit(SURFACE, data, family=family), "spikes")
    assert error(ss.fit(SURFACE, data[2:], family=family), data) < 0.5 * error(spoilt, data)


def test_one_spike_outside_the_excerpt_shows_in_sigma():
    data = scattered(100_000, lambda x, y: x**2)
    data.loc[777, "z"] = 1000
    only(ss.fit("z ~ tps(x, k=10)", data), "spikes")


def test_noise_that_varies_from_place_to_place_is_not_spikes():
    data = scattered(1000).assign(z=lambda d: d.truth + (d.z - d.truth) * np.exp(4 * d.x))
    assert codes(ss.fit(SURFACE, data)) == []


@pytest.mark.parametrize(("size", "expected"), [(11, []), (60, ["spikes"])])
def test_a_field_whose_noise_varies_bears_a_heavy_tail_but_not_spikes(size, expected):
    data = scattered(1000)
    noise = np.where(data.index % 200, data.z - data.truth, size * (data.z - data.truth).std())
    data["z"] = data.truth + noise * np.exp(4 * data.x)
    assert codes(ss.fit("z ~ field(x, y, resolution=0.04, adaptive=True)", data)) == expected


def with_hot_spot(x, y):
    return 1.5 * np.sin(7 * x) * np.cos(5 * y) + 3 * np.exp(-100 * np.hypot(x - 0.6, y - 0.4) ** 2)


def test_a_skewed_response_is_sent_to_its_family_and_keeps_its_peaks():
    data = scattered(300, with_hot_spot, noise=1.2).assign(z=lambda d: np.exp(d.z))
    assert '"lognormal"' in only(ss.fit(SURFACE, data), "skewed_response").remedy
    assert codes(better := ss.fit(SURFACE, data, family="lognormal")) == []
    assert better.predict(data).estimate.mean() == pytest.approx(data.z.mean(), rel=0.2)
    zeros = data.assign(z=data.z.where(data.z > 0.5, 0))
    assert '"tweedie"' in only(ss.fit(SURFACE, zeros), "skewed_response").remedy
    assert (
        "negative_binomial"
        in only(ss.fit(SURFACE, zeros.round({"z": 0})), "skewed_response").remedy
    )
    data.loc[:1, "z"] *= 1e5
    assert re.match("Correct.*lognormal", only(ss.fit(SURFACE, data), "spikes").remedy)


def test_mountains_are_not_spikes_but_faults_among_them_are():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((2, 1500)).T, columns=["x", "y"])
    summits, widths = rng.random((25, 2)) * [0.5, 1], rng.uniform(0.01, 0.04, 25)
    away = np.linalg.norm(data.to_numpy()[:, None] - summits, axis=2)
    data["z"] = np.exp(-away / widths) @ rng.uniform(200, 900, 25) + rng.normal(200, 5, 1500)
    assert "field(x, y)" in only(ss.fit("z ~ tps(x, y, k=250)", data), "uneven_roughness").remedy
    data.loc[::300, "z"] += 3000
    assert codes(ss.fit("z ~ tps(x, y, k=250)", data)) == ["spikes"]


@pytest.mark.parametrize("terms", ["tps(x, y)", "tps(x, y, k=15)", "matern(x, y)"])
def test_stations_with_biases_of_their_own(terms):
    sites, rng = scattered(80, noise=0.5).assign(station=range(80)), np.random.default_rng(0)
    data = sites.loc[np.repeat(range(60), 8)].sample(frac=1, random_state=0)
    noise = rng.normal(0, 0.3, len(data))
    assert codes(ss.fit(f"z ~ {terms}", data.assign(z=data.truth + noise))) == []
    data["z"] += noise
    assert "re(station)" in only(plain := ss.fit(f"z ~ {terms}", data), "station_biases").remedy
    assert codes(better := ss.fit(f"z ~ {terms} + re(station)", data)) == []
    assert error(better, sites[60:]) < error(plain, sites[60:])


def test_copied_rows():
    data = scattered(150, noise=0.2)
    twice = pd.concat([data, data])
    warning = only(copied := ss.fit("z ~ tps(x, y)", twice), "copied_rows")
    assert "About 50%" in str(warning)
    assert error(ss.fit("z ~ tps(x, y)", twice.drop_duplicates()), data) < 0.5 * error(copied, data)


def test_copies_are_found_in_a_big_table_in_counts_and_among_replicates():
    big = scattered(40_000, lambda x, y: x**2)
    warning = only(ss.fit("z ~ tps(x)", pd.concat([big, big[:8000]])), "copied_rows")
    assert re.search("About 1[5-8]%", str(warning))
    counts = scattered(200).assign(z=lambda d: np.random.default_rng(0).poisson(np.exp(d.truth)))
    only(ss.fit(SURFACE, pd.concat([counts, counts]), family="poisson"), "copied_rows")
    replicates = scattered(600).assign(x=lambda d: d.x.round(1))
    only(ss.fit("z ~ tps(x)", pd.concat([replicates, replicates[:200]])), "copied_rows")


def test_one_row_copied_many_times():
    data = scattered(200)
    only(ss.fit(SURFACE, pd.concat([data, data.loc[[3] * 50]])), "copied_rows")


def test_replicates_that_tie_by_rounding_are_not_copies():
    data = scattered(900, lambda x, y: np.sin(4 * x.round(2))).round({"x": 2, "z": 1})
    assert data.duplicated(["x", "z"]).mean() > 0.3
    assert codes(ss.fit("z ~ tps(x, k=20)", data)) == []


@pytest.mark.parametrize(("axis", "factor"), [("x", 1000), ("y", 30)])
def test_axes_in_unlike_units(axis, factor):
    data = scattered(250)
    data[axis] *= factor
    warning = only(plain := ss.fit(SURFACE, data), "unlike_axes")
    stretch = re.search(r"stretch=[\d.]+", warning.remedy)[0]
    assert codes(stretched := ss.fit(f"z ~ tps(x, y, k=60, {stretch})", data)) == []
    assert error(stretched, data) < 0.5 * error(plain, data)


def test_a_field_is_told_to_rescale_an_axis():
    data = scattered(200).assign(x=lambda d: 1000 * d.x)
    warning = only(plain := ss.fit("z ~ field(x, y, adaptive=False)", data), "unlike_axes")
    axes = re.search(r"field\((.*)\)", warning.remedy)[1]
    assert codes(scaled := ss.fit(f"z ~ field({axes}, adaptive=False)", data)) == []
    assert error(scaled, data) < 0.6 * error(plain, data)


def test_a_narrow_survey_in_like_units_is_left_alone():
    data = scattered(250, lambda x, y: hills(x, y / 30)).assign(y=lambda d: d.y / 30)
    assert codes(ss.fit(SURFACE, data)) == []


def test_a_stray_position_is_named_and_does_not_collapse_a_matern():
    data = scattered(250).assign(x=lambda d: 5e5 + 100 * d.x, y=lambda d: 4e6 + 100 * d.y)
    strayed = data.copy()
    strayed.loc[7, ["x", "y"]] = 0
    clean, spoilt = (ss.fit("z ~ matern(x, y, k=40)", each) for each in (data, strayed))
    assert "x = 0, y = 0" in str(only(spoilt, "stray_position"))
    assert codes(clean) == []
    assert error(spoilt, data) < 1.1 * error(clean, data)


def test_dropping_a_stray_helps_a_curve():
    data = scattered(300, lambda x, y: np.sin(6 * x))
    strayed = data.assign(x=data.x.mask(data.index == 7, 1e7))
    assert codes(spoilt := ss.fit("z ~ cubic(x)", strayed))[0] == "stray_position"
    assert error(ss.fit("z ~ cubic(x)", strayed.drop(7)), data) < 0.5 * error(spoilt, data)


def test_a_stray_is_named_as_the_cause_of_a_survey_too_wide():
    data = scattered(50).assign(x=lambda d: d.x + 60, y=lambda d: d.y + 50)
    data.loc[7, ["x", "y"]] = 0
    with pytest.raises(ss.ScalesplineError, match=r"stray position at \(0, 0\).*drop"):
        ss.fit(SURFACE, data, crs=4326)


def test_a_field_says_that_it_interpolates_and_what_a_nu_of_zero_means():
    exact = ss.simulate(300, nu=0.5, range=0.3, noise=0).compute()
    model = ss.fit("z ~ field(x, y, adaptive=False)", exact)
    assert model.edf > 0.75 * model.n
    assert "interpolating" in codes(model)
    assert (model.covariance_parameters.nu == 0).any()
    assert "About nu" in model.summary()
    grouped = ss.fit("z ~ re(g)", exact.assign(g=np.arange(300) % 280))
    assert "interpolating" not in codes(grouped)
    assert "About nu" not in grouped.summary()


def test_advice_leaves_out_what_the_user_already_did():
    rough = series(60, 0.9)
    nugget = only(ss.fit("z ~ matern(t, nu=0.5)", rough), "interpolating")
    assert "nugget" in str(nugget)
    assert "reml" not in str(nugget)
    data = scattered(800, ripples)
    placed = ss.fit("z ~ tps(x, y)", data, knots={"tps(x, y)": data[["x", "y"]][:20]})
    assert " k" not in only(placed, "knots_saturated").remedy.replace("knots", "")


def test_rows_sorted_by_their_response_are_not_correlated():
    assert codes(ss.fit(SURFACE, scattered(600).sort_values("z"))) == []


def test_effects_that_take_half_of_the_rows_raise_no_alarm():
    data = scattered(1200).assign(pair=np.arange(1200) // 2)
    data["z"] += np.random.default_rng(0).normal(0, 0.5, 600)[data.pair]
    model = ss.fit("z ~ tps(x, y, k=30) + re(pair)", data)
    assert model.edf > 550
    assert codes(model) == []


def test_refit_keeps_what_the_rows_showed_and_update_checks_new_rows():
    data = scattered(600)
    spiked = data.assign(z=data.z + 30 * (data.index % 100 == 0))
    assert codes(ss.fit(SURFACE, spiked).refit(criterion="reml")) == ["spikes"]
    assert codes(ss.fit(SURFACE, data[:300]).update(data[300:])) == []
    assert codes(ss.fit(SURFACE, data[:300]).update(spiked[300:])) == ["spikes"]


def test_correct_models_draw_no_alarm(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "benchmarks")
    from false_alarms import alarms, case

    seeds = [seed for seed in range(18) if case(seed)[2] <= 400]
    assert [(seed, each.code) for seed in seeds for each in alarms(seed)] == []
