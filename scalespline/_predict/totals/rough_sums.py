"""What the roughness of a field between its knots adds to the variance of a total.

The fit takes up all of the field that is broader than the knots' spacing, so the rest averages to
zero over that distance. It is taken to be constant on the quarters of boxes about that wide,
with a sum of zero in each box. A single cell then has the whole of it, and a large zone only what
its border cuts through.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scalespline._basis.blocks import Inputs
from scalespline._basis.functionals import joint_codes
from scalespline._posterior.posterior import Posterior

_SHIFT = np.sqrt(0.1)  # of a box, so that no border follows the boxes' own
_SIDE = 0.8  # of the spacing: a long border then adds what the spectrum beyond the knots would
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class RoughSums:
    """The `weights` in each zone, copy of the field and quarter, for a field of this `variance`."""

    variance: float
    zones: np.ndarray
    copies: list[np.ndarray]
    quarters: list[np.ndarray]
    weights: np.ndarray

    def pooled(self) -> "RoughSums":
        codes, rows = joint_codes([self.zones, *self.copies, *self.quarters])
        copies, quarters = ([each[rows] for each in k] for k in (self.copies, self.quarters))
        weights = np.bincount(codes, self.weights)
        return RoughSums(self.variance, self.zones[rows], copies, quarters, weights)

    @classmethod
    def merged(cls, parts: Sequence["RoughSums"], places: Sequence[np.ndarray]) -> "RoughSums":
        return cls(
            parts[0].variance,
            np.concatenate([own[part.zones] for part, own in zip(parts, places, strict=True)]),
            [*map(np.concatenate, zip(*(part.copies for part in parts), strict=True))],
            [*map(np.concatenate, zip(*(part.quarters for part in parts), strict=True))],
            np.concatenate([part.weights for part in parts]),
        ).pooled()

    def variances(self, count: int) -> np.ndarray:
        codes, rows = joint_codes([self.zones, *self.copies, *(k // 2 for k in self.quarters)])
        boxes = np.bincount(self.zones[rows], np.bincount(codes, self.weights) ** 2, count)
        quarters, share = np.bincount(self.zones, self.weights**2, count), 0.5 ** len(self.quarters)
        return self.variance * (quarters - share * boxes) / (1 - share)


def rough_sums(
    posterior: Posterior, inputs: Inputs, zones: np.ndarray, weights: np.ndarray
) -> list[RoughSums]:
    """One for each subspace that has a share in `Posterior.roughness`."""
    basis, found = posterior.basis, []
    for block in basis.penalised_blocks:
        if (roughness := basis.roughness(block)) < _NEGLIGIBLE:
            continue
        dense = block.carrier
        spline = basis.spline(dense.pieces[0].marginal)
        # Fewer columns than knots resolve as much as that many knots would.
        sides = _SIDE * spline.spacing * (spline.width("s") / dense.width) ** (1 / len(spline.axes))
        quarters = [
            np.floor(np.clip((axis - centre) * (2 / side) + 2 * _SHIFT, -1e18, 1e18)).astype(
                np.int64
            )
            for axis, centre, side in zip(
                inputs[spline.label].T, spline.chart.centre, sides, strict=True
            )
        ]
        variance = posterior.uncertainty.prior[block.label] * roughness
        copies = [inputs[each.label] for each in block.marginals]
        found.append(RoughSums(variance, zones, copies, quarters, weights).pooled())
    return found
