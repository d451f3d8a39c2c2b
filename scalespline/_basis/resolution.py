"""Which spline gets the lattice, how fine it is, what it costs, and how far off it is."""

from dataclasses import dataclass, replace

import numpy as np

from scalespline._basis.basis import Basis, Inputs
from scalespline._basis.chart import Chart
from scalespline._basis.evaluate import Uncertainty, combine, mean_and_variance
from scalespline._basis.knots import spacing
from scalespline._basis.lattice import MAX_DIMENSION, Lattice
from scalespline._basis.spline import Spline
from scalespline._basis.split import split_basis

RMS_TOLERANCE, WORST_TOLERANCE = 0.05, 0.25
_CELLS_PER_KNOT_GAP = {1: 6.0, 2: 2.4, 3: 2.0}
_KERNEL_FLOPS = 400  # one kernel value, in the time of matrix-product operations
_SCATTERED = 6  # how much slower than a matrix product the loops over rows run


def lattice_spline(basis: Basis) -> Spline | None:
    """The spline with the most columns, among those that a lattice can carry."""
    columns: dict[str, int] = {}
    for block in basis.blocks:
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


def occupied_cells(lattice: Lattice, points: np.ndarray, complete: bool) -> float:
    """From candidate points. Those thin out below their own spacing, so count coarse cells."""
    if np.abs((points - lattice.origin) / lattice.step).max() > lattice.reach / 4:
        return np.inf
    factor = 1
    while (
        len((placed := lattice.scaled(factor).place(points)).keys) > len(points) / 2
        and not complete
    ):
        factor *= 2
    return float(len(placed.keys) * factor**lattice.d)


def cost(basis: Basis, lattice: Lattice, cells: float, n: int) -> Cost:
    split, d = split_basis(basis, lattice), lattice.d
    knots = [len(each.knots) for each in basis.marginals.values() if isinstance(each, Spline)]
    k, dense, pairs = len(split.spline.knots), split.dense.width, len(split.pairs[0])

    def evaluation(sizes: list[int]) -> float:
        return sum(size * (size + _KERNEL_FLOPS) for size in sizes)

    by_row = _SCATTERED * (pairs * 7**d + split.carriers * dense * 4**d) + dense**2
    by_row += evaluation(knots) - evaluation([k])
    by_node = 3 * evaluation([k]) + 2 * (basis.width - dense) ** 2
    return Cost(
        exact=float(n) * (basis.width**2 + evaluation(knots)),
        lattice=float(n) * by_row + 1.5 * cells * by_node,
        memory=8 * cells * (pairs * 7**d + split.carriers * (4**d + dense)),
    )


def interpolation_error(
    basis: Basis, inputs: Inputs, n: int, mean: np.ndarray, uncertainty: Uncertainty
) -> tuple[float, float]:
    """The rms and worst gap, in standard errors, between the fit and its exact kernel form."""
    exact, variance = mean_and_variance(replace(basis, lattice=None), inputs, n, mean, uncertainty)
    gap = combine(basis, inputs, n, mean[:, None])[:, 0] - exact
    ratio = np.abs(gap) / np.sqrt(np.maximum(variance, 1e-24 * np.mean(exact**2) + 1e-300))
    return float(np.sqrt(np.mean(ratio**2))), float(ratio.max())
