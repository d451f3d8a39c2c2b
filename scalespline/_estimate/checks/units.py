"""Whether an isotropic smooth would fit far better with its short axes stretched."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scalespline._basis.blocks import Block
from scalespline._estimate.checks.sampled import Residuals
from scalespline._estimate.checks.small_fit import MOST_ROWS, thin_plate_score

_UNLIKE = 5.0  # the ratio of the axes' spreads from which a stretch is tried
_WORTH_A_STRETCH = 25.0  # on the scale of −2·log-likelihood


class Stretch(NamedTuple):
    """The `shortest` axis spreads `ratio` times less than the longest. `factors` would serve."""

    term: str
    shortest: str
    ratio: float
    factors: np.ndarray


def better_stretch(residuals: Residuals, block: Block) -> Stretch | None:
    """Small thin plates, fitted to the smooth's partial residuals, compare the stretches."""
    spline = residuals.estimate.basis.spline(block.term)
    chart, every = spline.chart, residuals.inputs[block.term]
    if len(spline.axes) < max(2, len(chart.lon_lat) + 1) or len(every) < 10 * len(spline.axes):
        return None
    chosen = np.random.default_rng(0).choice(len(every), min(MOST_ROWS, len(every)), replace=False)
    points = every[chosen]
    widths = np.subtract(*np.quantile(points, [0.95, 0.05], axis=0))
    if not widths.all():
        return None
    spreads = widths * chart.scale_by_axis(points[:8], 1e-4 * widths)
    ground = list(chart.lon_lat)  # Longitude and latitude are alike, and keep their metres.
    spreads[ground] = spreads[ground].max(initial=0)
    if (ratio := float(spreads.max() / spreads.min())) < _UNLIKE:
        return None
    weights = residuals.information[chosen]
    values = residuals.values[chosen] / np.sqrt(weights) + residuals.smooth_part(block, points)
    levelling = spreads[ground[0] if ground else 0] / spreads
    trials = [chart.stretch * levelling**power for power in (0, 0.5, 1)]
    scores = [
        thin_plate_score(replace(chart, stretch=each).embed(points), values, weights)
        for each in trials
    ]
    if not scores[0] - min(scores) > _WORTH_A_STRETCH:
        return None
    return Stretch(block.term, spline.axes[spreads.argmin()], ratio, trials[np.argmin(scores)])
