import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scalespline as ss

COUNTS = np.array([0, 1, 2, 5, 6, 8, 9, 10, 14, 15, 16, 17])
ASKED = np.array([-3, 3, 4, 10, 18, 25])
HELD = {"smoothing": [0.01]}


def series(times):
    return pd.DataFrame({"t": times, "z": np.sin(COUNTS / 2) + np.cos(COUNTS**2)})


def dates(first, zone=None, **step):
    start = pd.Timestamp(first, tz=zone)
    return lambda counts: [start + int(i) * pd.DateOffset(**step) for i in counts]


@pytest.mark.parametrize(
    "times",
    [
        lambda counts: 2003 + 2 * counts,
        lambda counts: 0.1 * counts,
        lambda counts: np.round(1990 + counts / 12, 4),
        lambda counts: np.round(1990.04 + counts / 12, 2),
        dates("2020-02-25", days=1),
        dates("2024-03-25", "Europe/Berlin", days=1),
        dates("2024-03-04", "America/New_York", days=7),
        dates("2020-01-01", "Europe/London", months=1),
        dates("2020-02-25", days=28),
        dates("1969-12-31 23:30", minutes=10),
        dates("2019-11-15", months=1),
        lambda counts: [each - pd.Timedelta(days=1) for each in dates("2020", months=3)(counts)],
        dates("1999-07-01", years=1),
    ],
)
def test_any_regular_clock_counts_the_same_steps(times):
    formula = "z ~ ar1(t, correlation=0.8)"
    plain = ss.fit(formula, series(COUNTS), **HELD).predict({"t": ASKED}, se=True)
    model = ss.fit(formula, series(times(COUNTS)), **HELD)
    found = model.predict(pd.DataFrame({"t": times(ASKED)}), se=True)
    assert_allclose(found, plain, atol=1e-9)


def test_a_month_in_an_eastern_zone_is_the_same_month_without_one():
    local, plain = dates("2020", "Australia/Sydney", months=1), dates("2020", months=1)
    model = ss.fit("z ~ rw(t)", series(local(COUNTS)), **HELD)
    expected = ss.fit("z ~ rw(t)", series(COUNTS), **HELD).predict({"t": ASKED})
    assert_allclose(model.predict(pd.DataFrame({"t": plain(ASKED)})), expected)
    note = "steps of 1 month from 2020-01-01 to 2021-06-01, and 12 of those 18 have rows"
    assert note in " ".join(model.summary().split())


def test_rounded_dates_are_still_dates():
    times = pd.Timestamp("2020") + pd.to_timedelta(COUNTS + np.cos(COUNTS) ** 2 / 2, "D")
    model = ss.fit("z ~ rw(floor(t))", series(times), **HELD)
    assert "1 day from 2020-01-01 to 2020-01-18" in " ".join(model.summary().split())


@pytest.mark.parametrize(("spelling", "step"), [("%Y%m%d", {"days": 1}), ("%Y%m", {"months": 1})])
def test_dates_written_as_numbers_are_not_taken_as_even_steps(spelling, step, tmp_path):
    data = series([int(each.strftime(spelling)) for each in dates("2020-01-25", **step)(COUNTS)])
    with pytest.raises(ss.ScalesplineError, match=f"look like dates.*format='{spelling}'"):
        ss.fit("z ~ rw(t)", data)
    data.to_csv(path := tmp_path / "series.csv", index=False)
    model = ss.fit("z ~ rw(t)", path, read_options={"date_format": spelling}, **HELD)
    assert model.edf == pytest.approx(ss.fit("z ~ rw(t)", series(COUNTS), **HELD).edf)


def test_errors_grow_in_gaps_and_beyond():
    new = pd.DataFrame({"t": [10, 11, 12, 17, 18, 20, 30, 10**9]})
    walk = ss.fit("z ~ rw(t)", series(COUNTS), **HELD)
    found = walk.predict(new, se=True)
    assert (np.diff(found.se[:3]) > 0).all()
    assert_allclose(found.estimate[3:], found.estimate[3])
    variance = walk.covariance_parameters.variance["rw(t)"]
    assert_allclose(found.se[3:] ** 2 - found.se[3] ** 2, variance * (new.t[3:] - 17), atol=1e-9)
    model = ss.fit("z ~ ar1(t, correlation=0.8)", series(COUNTS), **HELD)
    found, level = model.predict(new, se=True), model.coefficients.loc["Intercept"]
    assert (np.diff(found.se[3:]) > 0).all()
    assert found.estimate[7] == pytest.approx(level.estimate)
    variance = model.covariance_parameters.variance["ar1(t)"]
    assert found.se[7] ** 2 == pytest.approx(level.se**2 + variance)


@pytest.mark.parametrize(
    "times",
    [
        np.random.default_rng(0).uniform(0, 50, 12),
        np.r_[np.arange(11), 11.37],
        pd.Timestamp("2020") + pd.to_timedelta(np.random.default_rng(0).integers(0, 1e7, 12), "s"),
    ],
)
def test_irregular_times_are_refused(times):
    with pytest.raises(ss.ScalesplineError, match=r"no regular step.*tps\(t\).*round"):
        ss.fit("z ~ ar1(t)", series(times))


def test_other_faults_of_times_are_named():
    with pytest.raises(ss.ScalesplineError, match="the one time 4"):
        ss.fit("z ~ rw(t)", series(4))
    with pytest.raises(ss.ScalesplineError, match="1 is no whole number of steps of 2"):
        ss.fit("z ~ rw(t, step=2)", series(COUNTS))
    with pytest.raises(ss.ScalesplineError, match="between -1 and 1"):
        ss.fit("z ~ ar1(t, correlation=1)", series(COUNTS))
    with pytest.raises(ss.ScalesplineError, match=r"If it is a month.*%Y-%m"):
        ss.fit("z ~ rw(t)", series([f"2020-{i:02}" for i in range(1, 13)]))
    model, between = ss.fit("z ~ rw(t)", series(2 * COUNTS), **HELD), pd.DataFrame({"t": [7]})
    with pytest.raises(ss.ScalesplineError, match=r"steps of 2 from 0, and 7 is not one.*step="):
        model.predict(between)
    with pytest.raises(ss.ScalesplineError, match="the time 6, which was not seen"):
        model.update(pd.DataFrame({"t": [6], "z": [0.0]}))
    finer = ss.fit("z ~ rw(t, step=1)", series(2 * COUNTS), smoothing=[0.02])
    ends = model.predict(pd.DataFrame({"t": [6, 8]})).estimate
    assert finer.predict(between).estimate[0] == pytest.approx(ends.mean())
