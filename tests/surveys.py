"""Seeded surveys for the tests."""

import numpy as np
import pandas as pd


def surface(x, y):
    bump = 1.5 * np.exp(-((x - 0.3) ** 2 + (y - 0.7) ** 2) / 0.004)
    return np.sin(6 * x + 2 * y) * np.cos(9 * y) + bump + 0.4 * np.sin(25 * x * y)


def gentle(x, y):
    return np.sin(4 * x) * np.cos(3 * y)


def survey(n, seed=0, truth=gentle, noise=0.3):
    """Columns x, y, t, u uniform; w weights; f three labels; g twelve; z the response."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 4)), columns=["x", "y", "t", "u"])
    data["w"] = rng.uniform(0.5, 2, n)
    data["f"] = rng.choice(["a", "b", "c"], n)
    data["g"] = rng.integers(12, size=n)
    data["truth"] = truth(data.x, data.y)
    data["z"] = data.truth + rng.normal(0, noise, n)
    return data


def gap_in_standard_errors(fit, reference):
    """The rms and the worst gap between two predictions, and the worst relative gap in se."""
    gap = np.abs(fit.estimate - reference.estimate) / reference.se
    return np.sqrt(np.mean(gap**2)), gap.max(), np.abs(fit.se / reference.se - 1).max()
