"""C: the B-spline coefficients of a lattice spline's features, on one patch of nodes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scalespline._basis.lattice.far_field import Neighbourhood, neighbourhood
from scalespline._basis.lattice.lattice import HALO, Function
from scalespline._basis.lattice.split import Split


@dataclass(frozen=True)
class Factored:
    """The matrix `left`·`right`; with no `right`, just `left`."""

    left: np.ndarray
    right: np.ndarray | None = None

    @property
    def compression(self) -> float:
        """The width of `left` over that of the whole."""
        return 1.0 if self.right is None else self.right.shape[0] / self.right.shape[1]

    def columns(self, chosen: np.ndarray) -> "Factored":
        """Multiplied out, where that is narrower."""
        if self.right is None:
            return Factored(_select(self.left, chosen))
        right = _select(self.right, chosen)
        return (
            Factored(self.left, right) if len(chosen) > len(right) else Factored(self.left @ right)
        )

    def times(self, matrix: np.ndarray) -> np.ndarray:
        return self.left @ (matrix if self.right is None else self.right @ matrix)

    def towards(self, other: "Factored", middle: Function) -> np.ndarray:
        """S such that S·`other.left`' = self·V·other', where `middle` multiplies rows by V."""
        spread = middle(self.left if self.right is None else self.right)
        if other.right is not None:
            spread = spread @ other.right.T
        return spread if self.right is None else self.left @ spread

    def finish(self, rows: np.ndarray) -> np.ndarray:
        """From X·`left` to X times the whole."""
        return rows if self.right is None else rows @ self.right


def _select(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Columns of a matrix, without a copy where they are all of them."""
    whole = len(columns) == matrix.shape[1] and (np.diff(columns) == 1).all()
    return matrix if whole else matrix.take(columns, axis=1)


def squares(matrix: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", matrix, matrix)


def split_prior(
    smooth: np.ndarray, missed: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The prior variance that the first `width` features span, and the rest."""
    return squares(smooth[:, :width]), missed + squares(smooth[:, width:])


def _box_around(split: Split, nodes: np.ndarray, halo: bool = False) -> Neighbourhood | None:
    """With `halo`, the points around scattered nodes count towards what a box would save."""
    lattice = split.lattice
    indices = lattice.unpack(nodes)
    ends = np.array([indices.min(axis=0) - HALO, indices.max(axis=0) + HALO])
    low, high = lattice.origin + ends * lattice.step
    count = min(4 * len(nodes), np.prod(ends[1] - ends[0] + 1)) if halo else len(nodes)
    return neighbourhood(split.spline, low, high, lattice.step, count)


def _plain(split: Split, points: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(points), 1)), split.spline.features(points, "p")])


def _mixing(split: Split, box: Neighbourhood) -> np.ndarray:
    return np.hstack([box.of_smooth(_plain(split, box.anchors)), box.smooth_part])


def node_features(split: Split, nodes: np.ndarray) -> Factored:
    """Of the constant, the polynomial part and the smooth part, side by side."""
    if box := _box_around(split, nodes):
        return Factored(split.lattice.coefficients(box.local, nodes), _mixing(split, box))

    def direct(points: np.ndarray) -> np.ndarray:
        return np.hstack([_plain(split, points), split.spline.features(points, "s")])

    return Factored(split.lattice.coefficients(direct, nodes))


def node_features_and_priors(
    split: Split, nodes: np.ndarray, widths: Sequence[int]
) -> tuple[Factored, np.ndarray]:
    """As `node_features`; and two columns for each width, of `split_prior`."""
    spline, box = split.spline, _box_around(split, nodes, halo=True)

    def direct(points: np.ndarray) -> np.ndarray:
        smooth, missed = spline.unspanned(points)
        priors = [each for width in widths for each in split_prior(smooth, missed, width)]
        return np.column_stack([_plain(split, points), smooth, *priors])

    values = split.lattice.coefficients(_LocalPriors(box, widths) if box else direct, nodes)
    cut = values.shape[1] - 2 * len(widths)
    left = np.ascontiguousarray(values[:, :cut])
    return Factored(left, _mixing(split, box) if box else None), values[:, cut:]


class _LocalPriors:
    """The local functions and `split_prior`, whose sums of squares are quadratic forms in them."""

    def __init__(self, box: Neighbourhood, widths: Sequence[int]) -> None:
        spline, smooth = box.spline, box.smooth_part
        self.box, self.unbiased = box, box.of_knots(spline.unbiased)
        self.held = _gram(smooth + box.of_null(spline.unbiased_centring - spline.centring))
        self.parts = [(_gram(smooth[:, :width]), _gram(smooth[:, width:])) for width in widths]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        local = self.box.local(points)

        def form(gram: np.ndarray | None) -> np.ndarray:
            return (
                np.zeros(len(local)) if gram is None else np.einsum("ij,ij->i", local @ gram, local)
            )

        missed = self.box.spline.missed(points, local @ self.unbiased, form(self.held))
        priors = [each for head, tail in self.parts for each in (form(head), missed + form(tail))]
        return np.column_stack([local, *priors])


def _gram(rows: np.ndarray) -> np.ndarray | None:
    return rows @ rows.T if rows.size else None
