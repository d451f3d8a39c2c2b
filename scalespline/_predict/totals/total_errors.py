"""From a tally to the totals' means, standard errors and intervals."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from scalespline._posterior.missed_pairs import MissedPairs
from scalespline._posterior.posterior import Posterior
from scalespline._predict.mixture import Mixture
from scalespline._predict.totals.cell_sample import CellSample, sample_size
from scalespline._predict.totals.tally import Tally, ZoneSums

Calls = Callable[[Sequence[Callable[[], Any]]], list[Any]]

_CURVED_CELLS, _FEWEST_PAIRED = 1024, 32
_SOLVED_A_ZONE, _SOLVED_IN_ALL = 2**23, 2**30  # cells times sparse coefficients
_SMALL_JOB = 2**13
_NEARLY_LINEAR = 0.02  # a variance of η at which curvature adds about 0.25% to a standard error
_CELLS_A_CALL = 2048


def _pair_sum(covariances: Any, weights: np.ndarray, multiples: np.ndarray) -> float:
    """Σ w_i·w_j·C_ij over a zone, from a sample. A cell's pair with itself stands only for such."""
    if np.ndim(covariances) < 2:
        return float(np.sum(multiples * weights**2 * covariances))
    own, scaled = weights**2 * covariances.diagonal(), weights * multiples
    return max(float(scaled @ covariances @ scaled - (multiples * (multiples - 1)) @ own), 0.0)


def _missed(posterior: Posterior, sample: CellSample, size: int) -> float:
    """What the prior that the columns do not span adds, to first order."""
    missed = MissedPairs(posterior.basis, posterior.uncertainty.prior, sample.inputs).matrix()
    return _pair_sum(missed, sample.cells["weight"], sample.multiples(size))


def _curved(posterior: Posterior, sample: CellSample, size: int, paired: int) -> float:
    """What the link's curvature adds. Where pairs would take too many solves, they are left out."""
    family = posterior.family
    if paired < _FEWEST_PAIRED:
        cells = sample.cells
        own = family.curved_covariances(cells["eta"][:, None], cells["variance"][:, None, None])
        return _pair_sum(own[:, 0, 0], cells["area"], sample.multiples(size))
    cells = (sample := sample.thinned(paired)).cells
    matrix = posterior.basis.matrix(sample.inputs, len(cells["zone"]))
    covariances = posterior.uncertainty.covariances(matrix)
    covariances += MissedPairs(posterior.basis, posterior.uncertainty.prior, sample.inputs).matrix()
    if (factors := posterior.basis.error_factors(sample.inputs)) is not None:
        covariances *= np.outer(factors, factors)
    curved = family.curved_covariances(cells["eta"], covariances)
    return _pair_sum(curved, cells["area"], sample.multiples(paired))


def _variances(
    posterior: Posterior, sums: ZoneSums, size: int, totals: int, run: Calls
) -> np.ndarray:
    count, sample = len(sums.level), sums.sample
    exact = replace(posterior, basis=replace(posterior.basis, lattice=None))
    width = max(posterior.basis.sparse_width, 1)
    paired = min(size, _CURVED_CELLS, _SOLVED_A_ZONE // width, _SOLVED_IN_ALL // (width * totals))
    least = 0 if sample.counts.sum() * totals <= _SMALL_JOB * count else _NEARLY_LINEAR
    curves = sums.variances > least * sums.slopes
    order = np.argsort(sample.cells["zone"], kind="stable")
    ends = np.searchsorted(sample.cells["zone"][order], np.arange(count + 1))

    def by_pairs(zones: np.ndarray) -> list[float]:
        found = []
        for zone in zones:
            own = sample[order[ends[zone] : ends[zone + 1]]]
            curved = _curved(exact, own, size, paired) if curves[zone] else 0.0
            found.append(_missed(exact, own, size) + curved)
        return found

    sampled = np.flatnonzero(np.diff(ends))
    groups = np.array_split(sampled, max(min(len(order) // _CELLS_A_CALL, len(sampled)), 1))
    linear = partial(posterior.uncertainty.variances, sums.linear, summed=True)
    variances, *added = run([linear, *(partial(by_pairs, each) for each in groups)])
    variances[sampled] += np.concatenate(added)
    return np.maximum(variances + sum(each.variances(count) for each in sums.rough), 0)


def summarised(
    posteriors: Sequence[Posterior], tally: Tally, level: float, run: Calls, ends: bool = True
) -> dict[str, np.ndarray]:
    """Of each zone's average, which is NaN where it has no area."""
    count, names = len(tally.keys), ("estimate", "se", "lower", "upper")
    out = {name: np.full(count, np.nan) for name in names}
    if not (filled := tally.area > 0).any():
        return out
    totals, area = count * len(posteriors), tally.area[filled]
    pairs = list(zip(posteriors, tally.members, strict=True))
    average = Mixture(
        np.array([each.weight for each in posteriors]),
        np.array([sums.level[filled] / area for _, sums in pairs]),
        np.array(
            [_variances(*k, sample_size(totals), totals, run)[filled] / area**2 for k in pairs]
        ),
    )
    out["estimate"][filled], out["se"][filled] = average.mean, average.sd
    if not ends:
        return out
    # An average is taken to be normal on the link's scale, as the mean at one cell is.
    family = posteriors[0].family
    on_link = Mixture(average.weights, *family.normal_with(average.means, average.variances))
    for name, sign in (("lower", -1), ("upper", 1)):
        out[name][filled] = family.mean(on_link.quantile((1 + sign * level) / 2))
    return out
