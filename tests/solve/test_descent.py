"""The searches' driver, on a bent valley whose minimum scipy finds too."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from scalespline._estimate.smoothing.criteria import Slopes
from scalespline._estimate.smoothing.objective import Objective, Point
from scalespline._estimate.smoothing.trust_region import descend

SYSTEM = SimpleNamespace(penalties=None, release=lambda: None)


def height(x):
    a, b, c = x
    return 40 * (a - b - np.sin(c) / 2) ** 2 + 8 * np.cosh(b - 1) + 5 * (c - b + 2) ** 2


class Valley(Objective):
    """Its last two coordinates have no slopes of their own, and no values beyond their bounds."""

    at_kernel = slice(1, None)

    def __init__(self, bounds):
        self.bounds = np.array(bounds, float).T

    def evaluate(self, x):
        assert np.array_equal(x, np.clip(x, *self.bounds))
        return Point(x, height(x), SYSTEM)

    def slopes(self, point):
        a, b, c = point.x
        return Slopes(np.array([80 * (a - b - np.sin(c) / 2)]), np.array([[80.0]])).padded(3)

    def worth_a_step(self, system):
        return 0.0


@pytest.mark.parametrize(
    "bounds",
    [
        [(-9, 9), (-9, 9), (-9, 9)],
        [(-9, 9), (-3, 0.2), (-0.5, 4)],
        [(2, 2), (-9, 9), (-9, 9)],
        [(-9, 9), (-2, -2), (-9, 9)],
    ],
)
def test_it_finds_the_minimum_within_the_bounds(bounds):
    valley = Valley(bounds)
    start = np.clip([-3.0, -3.0, 4.0], *valley.bounds)
    best, converged, steps = descend(valley, valley.evaluate(start))
    expected = optimize.minimize(height, start, bounds=bounds, tol=1e-12)
    assert converged
    assert best.value == pytest.approx(expected.fun, abs=1e-3)
    assert_allclose(best.x, expected.x, atol=0.01)
    assert (np.diff([value for _, value in steps]) < 0).all()
