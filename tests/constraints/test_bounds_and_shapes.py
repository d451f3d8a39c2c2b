"""Constrained fits, against a general solver; and their intervals and draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import scalespline as ss
from scalespline._cli import main
from scalespline._estimate.constraints import exchange
from scalespline._estimate.constraints.multipliers import least_multipliers

SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
LINE = pd.DataFrame({"x": np.linspace(0, 1, 1201)})
FINE = pd.DataFrame({"x": np.linspace(0, 1, 12001)})
pytestmark = pytest.mark.filterwarnings("ignore:.*saturated")


def curve(function, n=120, noise=0.15, seed=0):
    generator = np.random.default_rng(seed)
    x = np.r_[0, 1, generator.random(n - 2)]
    return pd.DataFrame({"x": x, "z": function(x) + generator.normal(0, noise, n)})


def shore(n=400, seed=0):
    generator = np.random.default_rng(seed)
    x, y = np.c_[[0, 1], [1, 0], generator.random((2, n - 2))]
    depth = np.maximum(np.sin(5 * x) * np.cos(4 * y), 0)
    return pd.DataFrame({"x": x, "y": y, "z": depth + generator.normal(0, 0.05, n)})


def square(count):
    x, y = np.meshgrid(*[np.linspace(0, 1, count)] * 2)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel()})


def unclipped(model, rows):
    """The fitted function itself, since components are never cut off."""
    return model.predict(rows, terms=["Intercept", *model.anova.index])["estimate"]


def optimum(model, rows, inequalities, limits, null, poisson=False):
    """The coefficients, by SLSQP in coordinates where the objective is about round.

    It is given the inequalities that are most broken, again and again, since all would be slow.
    """
    basis, z = model.basis(rows).compute(), rows["z"].to_numpy()
    penalty = np.r_[np.zeros(null), [model.n * model.smoothing.iloc[0]] * (basis.shape[1] - null)]
    weights = z + 1 if poisson else np.ones(len(z))
    root = linalg.inv(linalg.cholesky(basis.T * weights @ basis + np.diag(penalty)))

    def objective(v):
        eta = basis @ (b := root @ v)
        fit = (np.exp(eta) - z * eta).sum() if poisson else ((z - eta) ** 2).sum() / 2
        slope = ((np.exp(eta) if poisson else eta) - z) @ basis
        return fit + penalty @ b**2 / 2, (slope + penalty * b) @ root

    lengths = np.linalg.norm(own := inequalities @ root, axis=1)
    own, limits, v = own / lengths[:, None], limits / lengths, np.zeros(len(root))
    given = np.arange(0, len(own), len(own) // 20)
    options = {"jac": True, "method": "SLSQP", "options": {"ftol": 1e-13}}
    for _ in range(100):
        met = optimize.LinearConstraint(own[given], limits[given])
        slack = own @ (v := optimize.minimize(objective, v, constraints=met, **options).x) - limits
        if slack.min() > -1e-7:
            return root @ v
        parts = np.array_split(np.arange(len(own)), 20)
        given = np.union1d(given, [i for at in parts if slack[i := at[slack[at].argmin()]] < 0])
    raise AssertionError("The reference did not converge.")


def test_multipliers_equal_nonnegative_least_squares():
    generator = np.random.default_rng(0)
    for count in (3, 20, 60):
        rows = np.cumsum(generator.normal(size=(count, 80)), axis=0)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        target = generator.normal(size=80)
        found = least_multipliers(rows @ rows.T, rows @ target, generator.random(count), 1e-12)
        assert_allclose(found, optimize.nnls(rows.T, target)[0], atol=1e-7)


@pytest.mark.parametrize("engine", ["exact", "lattice"])
def test_a_curve_between_two_bounds_is_the_optimum(engine):
    rows = curve(lambda x: 5 + np.clip(1.5 * np.sin(7 * x), -1, 1))
    model = ss.fit("z ~ cubic(x, k=15)", rows, bounds=(4, 6), engine=engine)
    free = ss.fit("z ~ cubic(x, k=15)", rows, engine=engine)
    line = model.basis(FINE).compute()
    best = optimum(model, rows, np.r_[line, -line], np.repeat([4, -6], len(line)), 2)
    assert free.predict(LINE)["estimate"].max() > 6.02
    assert_allclose(model.smoothing, free.smoothing)
    assert_allclose(unclipped(model, FINE), line @ best, atol=2e-5)
    assert unclipped(model, FINE).between(4, 6).all()
    assert_allclose(model.deviance, ((rows["z"] - unclipped(model, rows)) ** 2).sum())


@pytest.mark.parametrize(
    ("smooth", "shape"), list(zip(["tps", "cubic", "tps", "cubic"], SHAPES, strict=True))
)
def test_a_shaped_curve_is_the_optimum(smooth, shape):
    order, sign = SHAPES[shape]
    rows = curve(lambda x: sign * (3 * np.maximum(x - 0.5, 0) + 0.1 * np.sin(14 * x)), noise=0.1)
    model = ss.fit(f'z ~ {smooth}(x, k=12, shape="{shape}")', rows)
    line = model.basis(LINE).compute()
    best = optimum(model, rows, sign * np.diff(line, order, axis=0), 0, 2)
    fitted = model.predict(LINE)["estimate"]
    assert "binds" in model.summary()
    assert_allclose(fitted, line @ best, atol=2e-4)
    assert (sign * np.diff(fitted, order) >= -1e-12).all()


def test_counts_with_a_bound_and_a_shape_are_the_optimum():
    rows = curve(np.sin)
    rows["z"] = np.random.default_rng(1).poisson(np.clip(40 * rows["x"] - 12, 2, 12))
    formula = 'z ~ cubic(x, k=12, shape="increasing")'
    model = ss.fit(formula, rows, family="poisson", bounds=(0, 11))
    line = model.basis(FINE).compute()
    limits = np.r_[np.zeros(len(line) - 1), -np.log(11)]
    best = optimum(model, rows, np.r_[np.diff(line, axis=0), -line[-1:]], limits, 2, True)
    assert_allclose(unclipped(model, FINE), line @ best, atol=2e-4)
    assert model.predict(LINE, interval="confidence")["upper"].max() == 11


@pytest.fixture(scope="module")
def depth():
    return ss.fit("z ~ tps(x, y, k=30)", shore(), bounds=(0, None))


def test_a_bounded_map_is_the_optimum_and_breaks_its_bound_nowhere(depth):
    grid = depth.basis(square(241)).compute()
    best = optimum(depth, shore(), grid, 0, 3)
    assert_allclose(unclipped(depth, square(241)), grid @ best, atol=1e-3)
    assert 0 <= unclipped(depth, square(173)).min() < 1e-4


def test_intervals_draws_and_extrapolations_keep_to_the_bound(depth):
    wide = 3 * square(15) - 1
    found = depth.predict(wide, interval="confidence", se=True, exceed=-0.01, draws=20)
    assert unclipped(depth, wide).min() < -0.1
    assert found.min().min() == found["lower"].min() == 0
    assert (found["exceedance"] == 1).all()
    assert_allclose(found["upper"], found["estimate"] + 1.959964 * found["se"], rtol=1e-6)
    assert depth.predict(wide, interval="prediction")["lower"].min() < 0
    assert depth.predict(ss.grid(x=(-1, 2, 0.1), y=(-1, 2, 0.1)))["estimate"].min() == 0


def test_the_bound_survives_saving_refitting_and_updating(depth, tmp_path):
    shore().to_csv(tmp_path / "rows.csv", index=False)
    arguments = [depth.formula, str(tmp_path / "rows.csv"), "-o", str(tmp_path / "model.zarr")]
    assert main(["fit", *arguments, "--bounds", "0", "none", "-q"]) == 0
    loaded, grid = ss.load(tmp_path / "model.zarr"), square(80)
    assert_allclose(unclipped(loaded, grid), unclipped(depth, grid), atol=1e-4)
    for model in (loaded.refit(smoothing=1e-3), loaded.update(shore(seed=1))):
        assert 0 <= unclipped(model, grid).min() < 1e-3


def test_a_bound_holds_for_each_level_and_at_the_rows_of_other_terms(tmp_path):
    rows = curve(lambda x: np.maximum(np.sin(7 * x), 0), 200)
    rows = rows.assign(f=np.where(rows.index % 2, "a", "b"), g=rows.index % 5, u=rows.index / 200)
    rows["z"] += 0.1 * (rows["f"] == "a") + 0.1 * rows["g"] - 0.2
    by_level = ss.fit("z ~ cubic(x, k=15) + f", rows, bounds=(0, None))
    assert 0 <= min(unclipped(by_level, LINE.assign(f=f)).min() for f in "ab") < 1e-4
    ss.fit("z ~ cubic(x, k=15) + u + re(g)", rows, bounds=(0, None)).save(tmp_path / "model.zarr")
    assert 0 <= unclipped(ss.load(tmp_path / "model.zarr").refit(), rows).min() < 1e-2


def test_a_field_with_a_bound_and_a_shaped_curve_meets_both():
    rows = shore().assign(u=np.linspace(0, 1, 400))
    rows["z"] += 0.3 * (rows["u"] > 0.5)
    formula = 'z ~ field(x, y, resolution=0.1, adaptive=False) + tps(u, k=10, shape="increasing")'
    model, line = ss.fit(formula, rows, bounds=(0, None)), LINE.rename(columns={"x": "u"})
    assert 0 <= unclipped(model, rows).min() < 0.01
    drawn = model.predict(line.assign(x=0.3, y=0.2), draws=10)
    assert (drawn.diff().iloc[1:] >= -1e-9).all(axis=None)


def test_iteration_comes_near_the_exact_optimum(depth, monkeypatch):
    monkeypatch.setattr(exchange, "_MOST_EXACT", -1000)
    rough, exact = unclipped(depth.refit(), square(90)), depth.predict(square(90), se=True)
    assert rough.min() >= 0
    assert 0 < (abs(rough - exact["estimate"]) / exact["se"]).max() < 0.3


def test_a_search_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(exchange, "_MOST_ROUNDS", 1)
    with pytest.warns(ss.ScalesplineWarning, match="still breaks a bound by up to"):
        model = ss.fit("z ~ tps(x, y, k=30)", shore(), bounds=(0, None))
    assert unclipped(model, square(50)).min() < model.predict(square(50))["estimate"].min() == 0


def test_draws_and_intervals_of_each_levels_curve_are_monotone():
    rows = curve(lambda x: np.clip(4 * x - 1.5, 0, 1), 200)
    rows["f"] = np.where(rows.index % 2, "a", "b")
    rows["z"] -= 0.3 * rows["x"] * (rows["f"] == "b")
    model = ss.fit('z ~ cubic(x, k=10, shape="increasing") * f', rows)
    for level in "ab":
        found = model.predict(LINE.assign(f=level), interval="confidence", se=True, draws=30)
        assert (found.drop(columns="se").diff().iloc[1:] >= -1e-9).all(axis=None)
        assert found["estimate"].between(found["lower"], found["upper"]).all()
        # On the slope no constraint binds, so the interval is about the normal one.
        middle = found.iloc[600]
        assert_allclose(middle["upper"] - middle["lower"], 3.92 * middle["se"], rtol=0.2)


def test_data_that_fall_give_a_flat_increasing_curve():
    rows = curve(lambda x: -(x**2), noise=0.01)
    fitted = ss.fit('z ~ tps(x, k=15, shape="increasing")', rows).predict(LINE)["estimate"]
    assert_allclose(fitted, rows["z"].mean(), atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("z ~ x", {"bounds": (2, 1)}, "contradict each other"),
        ("z ~ x", {"bounds": (None, 0), "family": "poisson"}, "contradict the poisson family"),
        ("z ~ x", {"bounds": (0, 2), "family": "binomial"}, "contradict the binomial family"),
        ("z ~ x", {"bounds": 0}, r"must be \(low, high\)"),
        ("z ~ x", {"bounds": (np.nan, 1)}, r"must be \(low, high\)"),
        ("z ~ 0 + x", {"bounds": (1, None)}, "No fit of this formula"),
        ("z ~ tps(x, y)", {"bounds": (0, 1), "folds": 3}, "bounds= cannot be combined"),
        ('z ~ tps(x, y, shape="convex")', {}, "curve of one column"),
        ('z ~ tps(x, shape="rising")', {}, "increasing"),
    ],
)
def test_contradictions_are_refused(formula, options, message):
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit(formula, shore(40), **options)
