"""At full rank, every fit equals a dense solution."""

import itertools

import numpy as np
import pandas as pd
import pytest
from dense import ThinPlateSpace, anova, krige, matern
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from surveys import survey

import scalespline as ss

DATA = survey(70)
NEW = survey(25, seed=1)
NEW[["x", "y", "t", "u"]] = 1.2 * NEW[["x", "y", "t", "u"]] - 0.1


def assert_equals_dense(model, fit, variance, **options):
    predicted = model.predict(NEW, se=True, **options)
    assert_allclose(predicted.estimate, fit, atol=1e-6)
    assert_allclose(predicted.se, model.sigma * np.sqrt(variance), atol=1e-6)


@pytest.mark.parametrize(
    ("axes", "m"),
    [("x", 2), ("xy", 2), ("xyt", 2), ("x", 1), ("xy", 3), ("xy", 2.5), ("xy", 1.7), ("xytu", 3)],
)
def test_thin_plate_equals_the_papers_equations(axes, m):
    model = ss.fit(f'z ~ tps({", ".join(axes)}, m={m}, k="all")', DATA, criterion="reml")
    value = min(model.smoothing.iloc[0], 1e-2)
    model, axes = model.refit(smoothing=value), list(axes)
    space = ThinPlateSpace(DATA[axes], m)
    assert_equals_dense(model, *anova([space], [DATA[axes]], [NEW[axes]], DATA.z, {"s": value}))


@pytest.mark.parametrize(
    ("axes", "kernel", "constant"),
    [
        ("x", "cubic", 1 / 12),
        ("xy", "thin_plate_spline", 1 / (8 * np.pi)),
        ("xyt", "linear", 1 / (8 * np.pi)),
    ],
)
def test_thin_plate_equals_scipy(axes, kernel, constant):
    model, axes = ss.fit(f'z ~ tps({", ".join(axes)}, k="all")', DATA, smoothing=1e-5), list(axes)
    smoothing = len(DATA) * model.smoothing.iloc[0] / constant
    peer = RBFInterpolator(DATA[axes], DATA.z, smoothing=smoothing, kernel=kernel, degree=1)
    assert_allclose(model.predict(NEW).estimate, peer(NEW[axes]), atol=1e-6)


@pytest.mark.parametrize("own_mesh", [False, True])
@pytest.mark.parametrize("groups", [("t", "xy"), ("t", "x", "y")])
def test_tensor_products_and_their_components(groups, own_mesh):
    labels = [f"tps({', '.join(axes)})" for axes in groups]
    mesh = survey(15, seed=2) if own_mesh else DATA
    every = ["".join(p) for p in itertools.product("cps", repeat=len(groups)) if "s" in p]
    values = dict(
        zip(every, 10.0 ** np.random.default_rng(0).uniform(-5, -3, len(every)), strict=True)
    )

    def term_of(parts):
        return ":".join(label for label, part in zip(labels, parts, strict=True) if part != "c")

    def label_of(parts):
        letters = parts.replace("c", "")
        return term_of(parts) + (f"[{letters}]" if len(letters) > 1 else "")

    model = ss.fit(
        "z ~ " + " * ".join(labels),
        DATA,
        smoothing={label_of(parts): value for parts, value in values.items()},
        mesh={label: mesh[list(axes)] for label, axes in zip(labels, groups, strict=True)}
        if own_mesh
        else None,
    )
    spaces = [ThinPlateSpace(mesh[list(axes)]) for axes in groups]
    arguments = (
        spaces,
        *([each[list(axes)] for axes in groups] for each in (DATA, NEW)),
        DATA.z,
        values,
    )
    assert_equals_dense(model, *anova(*arguments))
    for term in model.terms:
        component = anova(*arguments, keep=lambda parts, term=term: term_of(parts) == term)
        assert_equals_dense(model, *component, terms=term)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 0.8, 3.2])
@pytest.mark.parametrize("criterion", ["reml", "ml"])
def test_matern_equals_universal_kriging(nu, criterion):
    model = ss.fit(
        f"z ~ u + matern(x, y, nu={nu}) + re(g)",
        DATA.assign(z=DATA.z + np.sin(DATA.g)),
        weights="w",
        criterion=criterion,
    )
    y, (field, group) = DATA.z + np.sin(DATA.g), model.covariance_parameters.itertuples()

    def kernel(a, b):
        spatial = matern(cdist(a[["x", "y"]], b[["x", "y"]]), nu, field.range)
        return field.variance * spatial + group.variance * np.equal.outer(a.g.values, b.g.values)

    new = NEW.assign(g=NEW.g + 3)  # some levels are unseen
    null, new_null = (np.column_stack([np.ones(len(each)), each.u]) for each in (DATA, new))
    noise, prior = model.sigma**2 / DATA.w.values, field.variance + group.variance
    fit, variance = krige(kernel(DATA, DATA), null, y, noise, kernel(new, DATA), new_null, prior)
    predicted = model.predict(new, se=True)
    assert_allclose(predicted.estimate, fit, atol=1e-6)
    assert_allclose(predicted.se, np.sqrt(variance), atol=1e-6)

    precision = np.linalg.inv(kernel(DATA, DATA) + np.diag(noise))
    information = null.T @ precision @ null
    beta = np.linalg.solve(information, null.T @ precision @ y)
    deviance = (y - null @ beta) @ precision @ (y - null @ beta) - np.linalg.slogdet(
        precision / (2 * np.pi)
    )[1]
    deviance += np.linalg.slogdet(information / (2 * np.pi))[1] * (criterion == "reml")
    assert model.log_likelihood == pytest.approx(-deviance / 2, abs=1e-6)
    assert_allclose(model.coefficients.estimate, beta, atol=1e-6)
    assert_allclose(model.coefficients.se, np.sqrt(np.diag(np.linalg.inv(information))), atol=1e-6)


def test_a_fixed_variance_is_kept_and_the_noise_estimated():
    free = ss.fit("z ~ matern(x, y)", DATA)
    variance, length, _ = free.covariance_parameters.iloc[0]
    fixed = ss.fit(f"z ~ matern(x, y, variance={variance}, range={length})", DATA)
    assert fixed.covariance_parameters.variance.iloc[0] == pytest.approx(variance)
    assert fixed.sigma == pytest.approx(free.sigma, rel=2e-3)


def assert_equals_kernel(formula, kernel, value, data=DATA):
    model = ss.fit(formula, data, smoothing=value)
    ones = np.ones((len(data), 1)), np.ones((len(NEW), 1))
    scale = 1 / (len(data) * value)
    arguments = data.z, 1.0, scale * kernel(NEW, data), ones[1], scale * np.diag(kernel(NEW, NEW))
    assert_equals_dense(model, *krige(scale * kernel(data, data), ones[0], *arguments))


def test_cyclic_equals_its_fourier_series():
    period, j = 0.7, np.arange(1, 2000)

    def kernel(a, b):
        waves, others = (np.exp(2j * np.pi * np.outer(each.x, j) / period) for each in (a, b))
        return (2 / period * waves * (period / (2 * np.pi * j)) ** 4 @ others.conj().T).real

    assert_equals_kernel(f"z ~ cyclic(x, period={period})", kernel, 1e-4)


def test_sphere_equals_its_legendre_series():
    degrees = np.arange(1, 400)

    def kernel(a, b):
        (lon, lat), (other_lon, other_lat) = (
            np.radians([300 * e.x, 120 * e.y - 60]) for e in (a, b)
        )
        cosine = np.outer(np.sin(lat), np.sin(other_lat))
        cosine += np.outer(np.cos(lat), np.cos(other_lat)) * np.cos(
            np.subtract.outer(lon, other_lon)
        )
        weights = (2 * degrees + 1) / (degrees * (degrees + 1)) ** 2 / (4 * np.pi)
        tail = 1 / (degrees[-1] + 1) ** 2 / (4 * np.pi) * (cosine > 1 - 1e-12)
        return np.polynomial.legendre.legval(cosine, np.r_[0, weights]) + tail

    assert_equals_kernel("z ~ sphere(300 * x, 120 * y - 60)", kernel, 1e-2)


def test_powered_exponential():
    def kernel(a, b):
        return np.exp(-((cdist(a[["x", "y"]], b[["x", "y"]]) / 0.4) ** 1.6))

    assert_equals_kernel("z ~ powexp(x, y, power=1.6, range=0.4)", kernel, 1e-3)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_cubic_alone_is_the_thin_plate_spline_even_beyond_its_domain(m):
    value = 10.0 ** (-2 * m)
    cubic, plate = (
        ss.fit(f"z ~ {name}(x, m={m})", DATA, smoothing=value) for name in ("cubic", "tps")
    )
    beyond = pd.DataFrame({"x": np.linspace(-0.05, 1.05, 12) if m > 1 else np.linspace(-1, 2, 12)})
    assert_allclose(cubic.predict(beyond, se=True), plate.predict(beyond, se=True), atol=1e-6)


def test_truncated_lines_are_a_ridge_regression():
    knots = np.array([0.2, 0.4, 0.6, 0.8])
    model = ss.fit("z ~ lines(x)", DATA, knots={"lines(x)": knots}, smoothing=1e-3)

    def columns(x):
        return np.column_stack([np.ones(len(x)), x, np.maximum(x[:, None] - knots, 0)])

    old, new = columns(DATA.x.values), columns(NEW.x.values)
    inverse = np.linalg.inv(old.T @ old + np.diag([0, 0, *[len(DATA) * 1e-3] * 4]))
    assert_equals_dense(model, new @ inverse @ old.T @ DATA.z, np.diag(new @ inverse @ new.T))


class Multiquadric:
    order = 1

    def __call__(self, distance):
        return -np.sqrt(0.05 + distance**2)


def test_a_users_radial_function():
    model = ss.fit(
        'z ~ radial(x, y, kernel="mq")', DATA, kernels={"mq": Multiquadric()}, smoothing=1e-3
    )
    old, new = DATA[["x", "y"]], NEW[["x", "y"]]
    space = ThinPlateSpace(old, radial=Multiquadric(), order=1)
    assert_equals_dense(model, *anova([space], [old], [new], DATA.z, {"s": 1e-3}))


def test_a_stretched_axis_is_a_change_of_its_units():
    stretched, rescaled = (
        ss.fit("z ~ tps(x, y, t, stretch=0.2)", DATA),
        ss.fit("z ~ tps(x, y, 0.2 * t)", DATA),
    )
    assert_allclose(stretched.predict(NEW, se=True), rescaled.predict(NEW, se=True), atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("z ~ x * f", ["Intercept", "x", "f[b]", "f[c]", "x:f[b]", "x:f[c]"]),
        ("z ~ f + f:x", ["Intercept", "f[b]", "f[c]", "f[a]:x", "f[b]:x", "f[c]:x"]),
        ("z ~ x:y + log(t)", ["Intercept", "log(t)", "x:y"]),
    ],
)
def test_parametric_models_are_weighted_least_squares(formula, names):
    model = ss.fit(formula, DATA, weights="w")
    values = {"Intercept": 1 + 0 * DATA.x, "x": DATA.x, "y": DATA.y, "log(t)": np.log(DATA.t)}
    values |= {f"f[{level}]": 1.0 * (DATA.f == level) for level in "abc"}
    root = np.sqrt(DATA.w.values)
    matrix = np.column_stack(
        [root * np.prod([values[k] for k in name.split(":")], 0) for name in names]
    )
    beta, rss = np.linalg.lstsq(matrix, root * DATA.z)[:2]
    se = np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix)) * rss / (len(DATA) - len(names)))
    assert list(model.coefficients.index) == names
    assert_allclose(model.coefficients, np.column_stack([beta, se]), atol=1e-9)
