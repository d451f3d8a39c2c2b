"""Whether an isotropic smooth would fit far better with its short axes stretched."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from scalespline._estimate.checks.pairs import totals
from scalespline._estimate.checks.sampled import Residuals
from scalespline._estimate.checks.small_fit import MOST_ROWS, thin_plate_score
from scalespline._terms.field.field_term import Field
from scalespline._terms.splines.spline import Spline

_UNLIKE = 5.0  # the ratio of the axes' spreads from which a stretch is tried
_UNLIKE_FOR_A_FIELD = 20.0  # Its cells are fine enough to bear more.
_POOLED = 5
_WORTH_A_STRETCH = 25.0  # on the scale of −2·log-likelihood


class Stretch(NamedTuple):
    """The `shortest` axis spreads `ratio` times less than the longest. `factors` would serve."""

    term: str
    shortest: str
    ratio: float
    factors: np.ndarray


def better_stretch(residuals: Residuals, smooth: Spline | Field) -> Stretch | None:
    """Small thin plates, fitted to the smooth's partial residuals, compare the stretches."""
    chart, every, axes = smooth.chart, residuals.inputs[smooth.label], smooth.axes
    if len(axes) < max(2, len(chart.lon_lat) + 1) or len(every) < 10 * len(axes):
        return None
    # A count or a share tells little, so several of those rows join each point.
    count = MOST_ROWS * (1 if residuals.estimate.family.link_name == "identity" else _POOLED)
    chosen = np.random.default_rng(0).choice(len(every), min(count, len(every)), replace=False)
    every, points = every[chosen], every[chosen[:MOST_ROWS]]
    widths = np.subtract(*np.quantile(points, [0.95, 0.05], axis=0))
    if not widths.all():
        return None
    spreads = widths * chart.scale_by_axis(points[:8], 1e-4 * widths)
    ground = list(chart.lon_lat)  # Longitude and latitude are alike, and keep their metres.
    spreads[ground] = spreads[ground].max(initial=0)
    ratio = float(spreads.max() / spreads.min())
    if ratio < (
        _UNLIKE_FOR_A_FIELD if smooth.label in residuals.estimate.basis.fields else _UNLIKE
    ):
        return None
    nearest = np.unique(KDTree(points / widths).query(every / widths)[1], return_inverse=True)[1]
    columns = [np.ones(len(every)), residuals.partial([smooth.label])[chosen], *every.T]
    weights, *sums = totals(nearest, residuals.information[chosen] * np.array(columns))
    values, points = sums[0] / weights, np.transpose(sums[1:] / weights)
    levelling = spreads[ground[0] if ground else 0] / spreads
    trials = [chart.stretch * levelling**power for power in (0, 0.5, 1)]
    scores = [
        thin_plate_score(replace(chart, stretch=each).embed(points), values, weights)
        for each in trials
    ]
    if not scores[0] - min(scores) > _WORTH_A_STRETCH:
        return None
    return Stretch(smooth.label, axes[spreads.argmin()], ratio, trials[np.argmin(scores)])
