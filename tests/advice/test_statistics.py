"""The excerpt and the statistics behind the warnings, against plain dense forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scalespline._estimate.checks.pairs import likeness
from scalespline._estimate.checks.small_fit import thin_plate_score
from scalespline._survey.excerpt import Drawn, excerpt_of
from scalespline._survey.rows import Rows
from scalespline._survey.sampling import hash_points


@pytest.mark.parametrize("parts", [1, 7, 90])
def test_the_excerpt_holds_the_lowest_hashes_and_true_runs_however_the_rows_arrive(parts):
    n, rng = 9000, np.random.default_rng(0)
    x, labels = rng.random(n), pd.Categorical(rng.integers(0, 500, n).astype(str))
    rows, hashes = (
        Rows({"x": x, "g": labels}, np.arange(n) / 7, None, None, None),
        hash_points(x[None], 0),
    )
    scattered, runs = Drawn(200), Drawn(128)
    for part in np.array_split(np.arange(n), parts):
        before = int(part[0])
        rivals = scattered.rivals(rows[part], hashes[part], part - before)
        scattered = scattered.followed_by(rivals, before)
        runs = runs.followed_by(runs.rival_runs(rows[part], 0, before), before)
    excerpt = excerpt_of(scattered, runs, n)
    assert_array_equal(excerpt.index[excerpt.scattered], np.sort(hashes.argsort()[:200]))
    assert_array_equal(excerpt.rows.response, excerpt.index / 7)
    assert list(excerpt.rows.variables["g"]) == list(labels[excerpt.index])
    assert np.count_nonzero(np.diff(excerpt.index[excerpt.in_runs]) == 1) >= 115
    thin = excerpt.thinned(50)
    assert_array_equal(thin.index[thin.scattered], np.sort(hashes.argsort()[:50]))


def test_likeness_is_the_mean_product_of_the_pairs_in_cells():
    rng = np.random.default_rng(0)
    cells, weights = np.arange(60) % 12, rng.uniform(0.5, 2, 60)
    scores = np.sqrt(weights) * rng.normal(size=60) + weights * rng.normal(size=12)[cells]
    paired = (cells == cells[:, None]) * (1 - np.eye(60)) / np.bincount(cells, weights)[cells]
    found = likeness(cells, np.array([scores, weights]), 1.0, 0.0)
    assert_allclose(found.share, (scores @ paired @ scores) / (weights @ paired @ weights))


def test_likeness_is_standard_normal_or_cautious_for_skewed_and_unequal_noise():
    rng = np.random.default_rng(0)
    cells, spread = np.arange(300) // 10, np.exp(np.linspace(0, 1.5, 300))
    noises = (rng.exponential(size=(400, 300)) - 1) * spread
    z = np.array([likeness(cells, np.array([each, np.ones(300)]), 1.0, 0.0).z for each in noises])
    assert abs(z.mean()) < 0.2
    assert 0.7 < z.std() < 1.1
    assert z.max() < 3.7


def test_the_small_fit_scores_correlations_as_the_dense_restricted_likelihood_does():
    rng, n = np.random.default_rng(0), 40
    t, weights = np.sort(rng.random(n)), rng.uniform(0.5, 1, n)
    y, null = np.sin(6 * t) + rng.normal(0, 0.2, n), np.column_stack([np.ones(n), t])
    contrasts = np.linalg.qr(null, mode="complete").Q[:, 2:]
    prior = contrasts.T @ np.abs(t - t[:, None]) ** 3 @ contrasts

    def dense(correlation):
        lags = np.abs(np.arange(n) - np.arange(n)[:, None])
        noise = contrasts.T @ (correlation**lags / np.sqrt(np.outer(weights, weights))) @ contrasts
        z, covariances = y @ contrasts, [noise + c * prior for c in np.logspace(-1, 6, 100)]
        return min(
            (n - 2) * np.log(z @ np.linalg.solve(each, z)) + np.linalg.slogdet(each)[1]
            for each in covariances
        )

    ours = [thin_plate_score(t[:, None], y, weights, each) for each in (0.0, 0.7)]
    assert_allclose(ours[1] - ours[0], dense(0.7) - dense(0.0), atol=0.15)  # λ is on a coarse grid
