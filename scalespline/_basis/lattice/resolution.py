"""Which spline gets the lattice, how fine it is, and what it costs."""

from dataclasses import dataclass

import numpy as np

from scalespline._basis.basis import Basis
from scalespline._basis.lattice.lattice import MAX_DIMENSION, Lattice
from scalespline._basis.lattice.split import split_basis
from scalespline._terms.chart import Chart
from scalespline._terms.splines.knots import spacing
from scalespline._terms.splines.spline import Spline

# At the knots, where kernels are least smooth, 5.6 cells keep standard errors within 2%.
_CELLS_PER_KNOT_GAP = {1: 12.0, 2: 5.6, 3: 4.0}
_KERNEL_FLOPS = 400  # one kernel value, in the time of matrix-product operations
_SCATTERED = 6  # how much slower than a matrix product the loops over rows run


def lattice_spline(basis: Basis) -> Spline | None:
    """The spline with the most columns, among those that a lattice can carry."""
    columns: dict[str, int] = {}
    for block in () if basis.stepwise or basis.tiled else basis.blocks:
        for piece in block.pieces:
            spline = basis.splines.get(piece.marginal)
            if spline and piece.part == "s" and not block.joint:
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
    knots = [len(each.knots) for each in basis.splines.values()]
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
