"""Which spline gets the lattice, how fine it is, what it costs, and how far off it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.blocks import Inputs
from scalespline._basis.evaluate import combine, mean_and_variance
from scalespline._basis.lattice import MAX_DIMENSION, Lattice
from scalespline._basis.split import split_basis
from scalespline._basis.uncertainty import Uncertainty
from scalespline._terms.chart import Chart
from scalespline._terms.splines.knots import spacing
from scalespline._terms.splines.spline import Spline

# At the knots, where kernels are least smooth, 5.6 cells keep standard errors within 2%.
_CELLS_PER_KNOT_GAP = {1: 12.0, 2: 5.6, 3: 4.0}
_CHECKED_KNOTS, _CHECKED_VARIANCES = 2000, 12
_KERNEL_FLOPS = 400  # one kernel value, in the time of matrix-product operations
_SCATTERED = 6  # how much slower than a matrix product the loops over rows run


def lattice_spline(basis: Basis) -> Spline | None:
    """The spline with the most columns, among those that a lattice can carry."""
    columns: dict[str, int] = {}
    for block in () if basis.stepwise or basis.tiled else basis.blocks:
        for piece in block.pieces:
            spline = basis.marginals[piece.marginal]
            if piece.part == "s" and not block.joint and isinstance(spline, Spline):
                fits = len(spline.axes) <= MAX_DIMENSION and len(spline.knots) > 1
                columns[spline.label] = (columns.get(spline.label, 0) + block.width) * fits
    best = max(columns, key=columns.__getitem__, default=None)
    return basis.spline(best) if best and columns[best] else None


def base_lattice(label: str, chart: Chart, knots: np.ndarray) -> Lattice:
    """Tied to the knots' real spacing, not to their bounding box."""
    widths = np.ptp(knots, axis=0)
    scale = chart.scale_by_axis(knots, 1e-6 * np.where(widths > 0, widths, widths.max()))
    step = spacing(chart.embed(knots)) / _CELLS_PER_KNOT_GAP[knots.shape[1]]
    return Lattice(label, chart.centre, step / scale)


@dataclass(frozen=True)
class Cost:
    """Rough counts of operations, and the bytes that the moments take."""

    exact: float
    lattice: float
    memory: float


def touched_nodes(lattice: Lattice, points: np.ndarray, complete: bool) -> float:
    """From candidate points, by coarse cells: each row reaches several nodes around it, and
    candidates thin out below their own spacing."""
    if np.abs((points - lattice.origin) / lattice.step).max() > lattice.reach / 4:
        return np.inf
    factor = 4
    while (
        len((placed := lattice.scaled(factor).place(points)).keys) > len(points) / 2
        and not complete
    ):
        factor *= 2
    return float(len(placed.keys) * factor**lattice.d)


def cost(basis: Basis, lattice: Lattice, nodes: float, n: int) -> Cost:
    split, d = split_basis(basis, lattice), lattice.d
    knots = [len(each.knots) for each in basis.marginals.values() if isinstance(each, Spline)]
    k, dense, pairs = len(split.spline.knots), split.dense.width, len(split.pairs[0])

    def evaluation(sizes: list[int]) -> float:
        return sum(size * (size + _KERNEL_FLOPS) for size in sizes)

    by_row = _SCATTERED * (pairs * 7**d + split.carriers * dense * 4**d) + dense**2
    by_row += evaluation(knots) - evaluation([k])
    carried = {p.marginal for block in basis.sparse_blocks for p in block.carrier.all_pieces}
    by_row += evaluation([k]) * (lattice.marginal in carried)
    by_node = 3 * evaluation([k]) + 2 * (basis.width - dense) ** 2
    return Cost(
        exact=float(n) * (basis.width**2 + evaluation(knots)),
        lattice=float(n) * by_row + 1.2 * nodes * by_node,
        memory=8
        * (nodes if np.isinf(nodes) else min(nodes, n))
        * (pairs * 7**d + split.carriers * (4**d + dense)),
    )


class Gap(NamedTuple):
    """How far a fit on the lattice is from its exact kernel form.

    `rms` is over the data and `worst` includes the knots, both in standard errors. `se` is the
    relative gap between the standard errors themselves.
    """

    rms: float
    worst: float
    se: float

    @property
    def excess(self) -> float:
        """At most 1 within the tolerance. It falls about as the square of the step."""
        return max(self.rms / 0.05, self.worst / 0.25, self.se / 0.02)


def _in_turn(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    return [call() for call in calls]


def interpolation_gap(
    basis: Basis,
    typical: Inputs,
    mean: np.ndarray,
    uncertainty: Uncertainty,
    results_of: Callable[[Sequence[Callable[[], Any]]], list[Any]] = _in_turn,
) -> Gap:
    """`typical` are rows like the data's. The knots borrow their other variables from them.

    `results_of` makes some calls, which may run side by side.
    """
    assert basis.lattice is not None
    label, exact_basis = basis.lattice.marginal, replace(basis, lattice=None)
    knots, rows = basis.spline(label).knots[:_CHECKED_KNOTS], len(typical[label])
    n = rows + len(knots)
    inputs = {key: values[np.arange(n) % rows] for key, values in typical.items()}
    inputs[label] = np.vstack([typical[label], knots])
    (exact, variance), interpolated = results_of(
        [
            partial(mean_and_variance, exact_basis, inputs, n, mean, uncertainty),
            partial(combine, basis, inputs, n, mean[:, None]),
        ]
    )
    floor = 1e-24 * np.mean(exact**2) + 1e-300
    gap = np.abs(interpolated[:, 0] - exact)
    gap /= np.sqrt(np.maximum(variance, floor))
    worst = np.argsort(gap)[-_CHECKED_VARIANCES:]

    def interpolated_variance(rows: np.ndarray) -> np.ndarray:
        own = {key: values[rows] for key, values in inputs.items()}
        return mean_and_variance(basis, own, len(rows), mean, uncertainty)[1]

    halves = [partial(interpolated_variance, each) for each in np.array_split(worst, 2)]
    near = np.concatenate(results_of(halves))
    ratio = np.sqrt(np.maximum(near, floor) / np.maximum(variance[worst], floor))
    rms = np.sqrt(np.mean(gap[:rows] ** 2))
    return Gap(float(rms), float(gap.max()), float(np.abs(ratio - 1).max()))
