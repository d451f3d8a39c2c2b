import numpy as np
import pandas as pd
import pyproj
import pytest
from dense import matern
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import scalespline as ss
from scalespline._formula.expression import _OPERATIONS, MEASURED, Expression

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")


def survey(n):
    rng = np.random.default_rng(0)
    x, y, w = rng.random((3, n))
    eta = np.sin(5 * x) * np.cos(4 * y)
    noisy = {"z": eta + rng.normal(0, 0.3, n), "count": rng.poisson(np.exp(eta))}
    others = {"hit": 1 * (noisy["z"] > 0), "t": rng.integers(0, 3, n), "w": 1 + w}
    return pd.DataFrame({"x": x, "y": y, **noisy, **others})


DATA = survey(80)
NEW = DATA[:12].assign(x=np.linspace(-0.2, 1.2, 12))


def difference(model, rows, column, step=1e-5, **options):
    up, down = (
        model.predict(rows.assign(**{column: rows[column] + h}), **options) for h in (step, -step)
    )
    return (up - down) / (2 * step)


@pytest.mark.parametrize(
    ("formula", "column", "options"),
    [
        ("z ~ tps(x, y, k=20) + factor(t)", "y", {}),
        ("z ~ tps(log(w), k=6) * cubic(x, k=6) + I(x * w)", "w", {}),
        ("count ~ tps(x, y, k=15) + offset(log(w)) + w + re(t)", "w", {"family": "poisson"}),
        ("hit ~ matern(x, y, range=0.3, k=10)", "x", {"family": "binomial", "method": "nested"}),
        ("z ~ matern(x, y, range=0.3, k=30):re(t)", "x", {}),
    ],
)
def test_slopes_and_their_draws_are_differences_of_the_fit(formula, column, options):
    model = ss.fit(formula, DATA, **options)
    for scale in ("response", "link"):
        slopes = model.predict(NEW, derivative=column, scale=scale, draws=2, se=True)
        expected = difference(model, NEW, column, scale=scale, draws=2)
        assert_allclose(slopes[list(expected)], expected, rtol=1e-5, atol=1e-6)
        assert (slopes.se > 0).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_errors_equal_the_dense_posterior(family):
    response, length = "z" if family == "gaussian" else "count", 0.15
    model = ss.fit(
        f"{response} ~ matern(x, y, nu=2.5, range={length}, variance=1)", DATA, family=family
    )
    old, new = DATA[["x", "y"]].to_numpy(), NEW[["x", "y"]].to_numpy()
    noise = (
        np.full(80, model.sigma**2) if family == "gaussian" else 1 / model.predict(DATA).estimate
    )
    system = np.pad(
        matern(cdist(old, old), 2.5, length) + np.diag(noise), (0, 1), constant_values=1
    )
    system[-1, -1], u = 0, cdist(new, old) / length
    slope = np.pad(
        -(1 + u) * np.exp(-u) / 3 * (new[:, :1] - old[:, 0]) / length**2, ((0, 0), (0, 1))
    )
    level = np.pad(matern(cdist(new, old), 2.5, length), ((0, 0), (0, 1)), constant_values=1)
    found = model.predict(NEW, derivative="x", se=True)
    a, b = np.ones(12), np.zeros(12)
    if family == "poisson":
        a, b = model.predict(NEW).estimate.to_numpy(), found.estimate.to_numpy()
    right = a[:, None] * slope + b[:, None] * level
    explained = np.einsum("ij,ji->i", right, np.linalg.solve(system, right.T))
    assert_allclose(found.se, np.sqrt(a**2 / (3 * length**2) + b**2 - explained), rtol=1e-6)


def test_slopes_are_per_metre_and_per_day():
    start = np.datetime64("2024-01-01")
    data = DATA.assign(
        lon=179 + 2 * DATA.x, lat=60 + DATA.y, day=start + DATA.t * np.timedelta64(1, "D")
    )
    model, rows = ss.fit("z ~ tps(lon, lat, k=15) + day", data, crs="EPSG:4326"), data[:5]
    for column, azimuth in (("lon", 90), ("lat", 0)):
        ends = [
            pyproj.Geod(ellps="WGS84").fwd(
                rows.lon, rows.lat, np.full(5, azimuth), np.full(5, metres)
            )
            for metres in (1.0, -1.0)
        ]
        up, down = (model.predict(rows.assign(lon=lon, lat=lat)).estimate for lon, lat, _ in ends)
        assert_allclose(model.predict(rows, derivative=column).estimate, (up - down) / 2, rtol=1e-4)
    daily = model.predict(rows, derivative="day", se=True)
    assert_allclose(daily, model.coefficients.loc[["day"] * 5])
    assert (model.predict(rows, derivative="day", terms="tps(lon, lat)", se=True) == 0).all(
        axis=None
    )
    with pytest.warns(ss.ScalesplineWarning, match="NaN"):
        assert model.predict(rows.assign(lat=90), derivative="lon").estimate.isna().all()


def test_a_map_of_slopes_on_the_lattice(tmp_path):
    model = ss.fit("z ~ tps(x, y, k=12) + w", survey(500), engine="lattice")
    model.to_zarr(ss.grid(x=(0, 1, 0.01), y=(0, 1, 0.01), w=1), tmp_path / "m.zarr", derivative="x")
    written = ss.open_map(tmp_path / "m.zarr")
    assert written.estimate.long_name == "estimate of the slope of z along x"
    some = written.to_dataframe().reset_index()[::97].astype({"x": float}).assign(w=1)
    assert_allclose(some.estimate, difference(model, some, "x").estimate, atol=1e-5)
    assert_allclose(some.se, model.predict(some, derivative="x", se=True).se, rtol=0.05)


# Only a response can hold the operation that asks which of several were measured.
@pytest.mark.parametrize("operation", [each for each in _OPERATIONS if each != MEASURED])
def test_every_operation_has_its_derivative(operation):
    x, values = Expression("column", value="x"), np.array([0.3, 0.7])
    own = Expression(operation, (x, Expression("exp", (x,)))[: 2 if operation in "+-*/^" else 1])
    up, down = (own.evaluate({"x": values + h}) for h in (1e-6, -1e-6))
    assert_allclose(own.slope({"x": values}, "x"), (up - down) / 2e-6, rtol=1e-7)


def test_bad_input():
    model = ss.fit("z ~ x + re(w) + rw(t)", DATA.assign(w=DATA.w.round(1)))
    for options, message in [
        ({"derivative": "X"}, "Did you mean 'x'"),
        ({"derivative": "w"}, "is a factor"),
        ({"derivative": "t"}, "moves in steps"),
        ({"derivative": ["x"]}, "one column"),
        ({"derivative": "x", "interval": "prediction"}, "no prediction interval"),
    ]:
        with pytest.raises(ss.ScalesplineError, match=message):
            model.predict(NEW, **options)


def test_slopes_and_totals_respect_constraints():
    model = ss.fit("z ~ cubic(x, k=8)", DATA.assign(z=DATA.z + 1 - 2 * DATA.x), bounds=(0.02, None))
    rows = pd.DataFrame({"x": np.linspace(-0.5, 1.5, 21)})
    slopes = model.predict(rows, derivative="x").estimate
    assert slopes.min() < 0
    assert_allclose(slopes, difference(model, rows, "x").estimate, atol=1e-6)
    expected = model.predict(rows, se=True, interval="confidence")
    assert_allclose(model.integrate(rows, by="x"), expected, rtol=1e-6)
    rising = ss.fit('y ~ cubic(x, k=8, shape="increasing")', DATA.assign(y=DATA.z + DATA.x**4))
    slopes = rising.predict(rows[6:15], derivative="x", interval="confidence")
    assert (slopes.lower > -1e-3).all()
    assert (slopes.upper > slopes.lower).all()
