"""The field's covariance, and what it implies for averages of the data.

The trend always holds a constant, so all algebra is on differences from a first node. These
need only the variogram, which keeps its digits however long the range is.
"""

import math
from dataclasses import dataclass

import numpy as np

from scalespline._compiled import compiled
from scalespline._errors import ScalesplineError
from scalespline._store.kriged.blurred_variogram import add_variograms, variogram, variogram_table
from scalespline._store.kriged.lapack import factorize
from scalespline._store.kriged.tree import LUMPINESS, WEIGHT, XX, XY, YY, X, Y

_JITTERS = 10.0 ** np.arange(-13, 0, 2)  # relative to the diagonal
_LEAST_ECCENTRICITY = 0.3  # stands for an average's moments beyond the second


@dataclass(frozen=True)
class Scale:
    """One Matérn component.

    Its range is `range`·√`anisotropy` along the direction `angle` (degrees anticlockwise from the
    x axis) and `range`/√`anisotropy` across it.
    """

    variance: float
    range: float
    nu: float
    anisotropy: float = 1.0
    angle: float = 0.0

    def metric(self) -> np.ndarray:
        """The matrix that takes a displacement to where the component is isotropic."""
        cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
        stretch = math.sqrt(self.anisotropy)
        return np.array([[cos / stretch, sin / stretch], [-sin * stretch, cos * stretch]])


class Covariance:
    """A sum of Matérn scales, plus noise of variance nugget / weight."""

    def __init__(self, scales: tuple[Scale, ...], nugget: float, extent: float) -> None:
        self.nugget = nugget
        self._parts = [
            (variogram_table(each.nu, each.range / extent), each.variance, each.metric() / extent)
            for each in scales
        ]

    def blurs(self, nodes: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node as a blur of the field, (scale, node, x y variance), and its error variance."""
        blurs = np.empty((len(self._parts), len(nodes), 3))
        errors = self.nugget / nodes[:, WEIGHT]
        for (table, variance, metric), out in zip(self._parts, blurs, strict=True):
            _blur(table, variance, metric, nodes, origin[0], origin[1], out, errors)
        return blurs, errors

    def points(self, offsets: np.ndarray) -> np.ndarray:
        """Displacements from the origin, as blurs of no width."""
        blurs = np.zeros((len(self._parts), len(offsets), 3))
        for (_, _, metric), out in zip(self._parts, blurs, strict=True):
            out[:, :2] = offsets @ metric.T
        return blurs

    def between(self, rows: np.ndarray, columns: np.ndarray, lower: bool = False) -> np.ndarray:
        """The variogram between two sets of blurs."""
        out = np.zeros((rows.shape[1], columns.shape[1]))
        for i, (table, variance, _) in enumerate(self._parts):
            add_variograms(table, variance, rows[i], columns[i], lower, out)
        return out

    def factor(self, blurs: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cholesky factor for the nodes' differences from the first, and Γᵢ₀.

        Γ is the field's variance less the covariance of two nodes, errors included.
        """
        gamma = self.between(blurs, blurs, lower=True)
        gamma[0, 0] -= errors[0]
        matrix = np.empty((len(errors) - 1, len(errors) - 1))
        for jitter in _JITTERS:
            _differences(gamma, errors, jitter, matrix)
            if not len(matrix) or factorize(matrix):
                return matrix, gamma[:, 0]
        raise ScalesplineError(
            "The covariance of detail=True is singular. Leave nu, range and variance free."
        )


@compiled
def _differences(gamma: np.ndarray, errors: np.ndarray, jitter: float, out: np.ndarray) -> None:
    """cov(zᵢ − z₀, zⱼ − z₀) = Γᵢ₀ + Γⱼ₀ − Γᵢⱼ − Γ₀₀, in the lower triangle."""
    first = np.empty(len(out))
    for i in range(len(out)):
        first[i] = gamma[i + 1, 0]
        shift = first[i] - gamma[0, 0]
        for j in range(i + 1):
            out[i, j] = shift + first[j] - gamma[i + 1, j + 1]
        out[i, i] = (out[i, i] + errors[i + 1]) * (1 + jitter)


@compiled
def _blur(
    table: np.ndarray,
    variance: float,
    metric: np.ndarray,
    nodes: np.ndarray,
    x: float,
    y: float,
    out: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Match each average by a round Gaussian blur, and add what that misses to `errors`."""
    a, b, c, d = metric[0, 0], metric[0, 1], metric[1, 0], metric[1, 1]
    for i in range(len(nodes)):
        dx, dy = nodes[i, X] - x, nodes[i, Y] - y
        xx, xy, yy = nodes[i, XX], nodes[i, XY], nodes[i, YY]
        along = a * a * xx + 2 * a * b * xy + b * b * yy
        across = c * c * xx + 2 * c * d * xy + d * d * yy
        mixed = a * c * xx + (a * d + b * c) * xy + b * d * yy
        blur = 0.5 * (along + across)
        out[i, 0], out[i, 1], out[i, 2] = a * dx + b * dy, c * dx + d * dy, blur
        if blur <= 0:
            continue
        own = variogram(table, 0.0, 2 * blur)
        # Few locations: a share of the pairs is a location with itself, the rest lie wider apart.
        apart = max(1 - nodes[i, LUMPINESS], 1e-12)
        sampling = own - apart * variogram(table, 0.0, 2 * blur / apart)
        # An oblong: ⅛ of the variance between blurs as wide as its long and its short axis.
        oblong = math.sqrt(0.25 * (along - across) ** 2 + mixed**2)
        oblong = min(max(oblong, _LEAST_ECCENTRICITY * blur), blur)
        wide = variogram(table, 0.0, 2 * (blur + oblong))
        narrow = variogram(table, 0.0, 2 * (blur - oblong))
        errors[i] += variance * (max(sampling, 0.0) + max(2 * own - wide - narrow, 0.0) / 8)
