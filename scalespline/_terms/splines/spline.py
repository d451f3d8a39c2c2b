"""A smooth marginal: the Nyström reduction of a kernel to whitened features."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from scalespline._errors import ScalesplineError
from scalespline._formula.formula import Atom
from scalespline._kernels.catalogue import restored_kernel, stored_kernel
from scalespline._kernels.kernel import Kernel
from scalespline._kernels.radial import RadialFunction
from scalespline._terms.chart import Chart
from scalespline._terms.term import Marginal

_RANK_TOLERANCE = 4e-15
_BATCH = 1024


@dataclass(frozen=True)
class Spline(Marginal):
    """With t(x) the kernel's null functions and e(x) its values at the knots:

    polynomial part   t·`polynomial`
    smooth part       z = e·`whitening` + t·`centring`, so that J(z·u) = ‖u‖²

    Columns of z are in falling order of prior variance. `most_missed[r]` is the most prior
    variance that the first r columns miss among the data. `roughness` is the mean that all of a
    random field's columns miss there; for other kernels it is 0.
    """

    kind: ClassVar[str] = "spline"

    axes: tuple[str, ...] = field()
    chart: Chart = field()
    kernel: Kernel
    knots: np.ndarray
    polynomial: np.ndarray
    whitening: np.ndarray
    centring: np.ndarray
    most_missed: np.ndarray
    roughness: float

    @cached_property
    def embedded_knots(self) -> np.ndarray:
        return self.chart.embed(self.knots)

    @cached_property
    def _unbiased(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        at = self.embedded_knots
        null = self.kernel.null(at)
        weights, spread = np.zeros_like(null), np.zeros_like(null).T
        if self.kernel.conditional:
            to_orthonormal = _orthonormal_map(null, self.label, "points")
            weights = null @ to_orthonormal @ to_orthonormal.T
            spread = weights.T @ self.kernel.cross(at, at)
        return weights, spread @ weights, -spread @ self.whitening

    @property
    def unbiased(self) -> np.ndarray:
        """Weights U on the knots that reproduce t."""
        return self._unbiased[0]

    @property
    def unbiased_gram(self) -> np.ndarray:
        """U'EU, with E the kernel among the knots."""
        return self._unbiased[1]

    @property
    def unbiased_centring(self) -> np.ndarray:
        """−U'E·`whitening`."""
        return self._unbiased[2]

    @property
    def has_variance(self) -> bool:
        return self.kernel.stationary

    @cached_property
    def _prior_by_column(self) -> np.ndarray:
        return (self.features(self.knots, "s") ** 2).mean(axis=0)

    def roughness_beyond(self, rank: int) -> float:
        """`roughness`, where only the first `rank` columns are used."""
        if rank >= self.width("s") or not self.kernel.stationary:
            return self.roughness
        return self.roughness + float(self._prior_by_column[rank:].sum())

    @cached_property
    def spacing(self) -> np.ndarray:
        """On a square lattice, a knot's 2d nearest are all at that distance."""
        at, widths = self.embedded_knots, np.ptp(self.knots, axis=0)
        if len(at) < 2:
            return np.ones(len(self.axes))
        gaps = KDTree(at).query(at, [min(2 * len(self.axes) + 1, len(at))])[0]
        nudges = 1e-6 * np.where(widths > 0, widths, widths.max())
        return np.median(gaps) / self.chart.scale_by_axis(self.knots, nudges)

    @property
    def rough(self) -> bool:
        return not self.kernel.differentiable(self.embedded_knots.shape[1])

    def width(self, part: str) -> int:
        return (self.whitening if part == "s" else self.polynomial).shape[1]

    def leading(self, width: int) -> Self:
        """With only so many columns in its smooth part."""
        return replace(self, whitening=self.whitening[:, :width], centring=self.centring[:, :width])

    def raw(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """t(x) and e(x)."""
        embedded = self.chart.embed(points)
        return self.kernel.null(embedded), self.kernel.cross(embedded, self.embedded_knots)

    def features(self, points: np.ndarray, part: str) -> np.ndarray:
        if part == "p":
            return self.kernel.null(self.chart.embed(points)) @ self.polynomial
        null, cross = self.raw(points)
        features = cross @ self.whitening
        features += null @ self.centring
        return features

    def combination(self, coefficients: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """z·coefficients as a function of points, without the cost of forming z."""
        on_knots, on_null = self.whitening @ coefficients, self.centring @ coefficients

        def at(points: np.ndarray) -> np.ndarray:
            null, cross = self.raw(points)
            return cross @ on_knots + null @ on_null

        return at

    def unspanned(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z, and the prior variance given the knots' values: R(x, x) − z'z at full rank."""
        null, cross = self.raw(points)
        whitened = cross @ self.whitening
        whitened += null @ self.unbiased_centring
        held = np.einsum("ij,ij->i", whitened, whitened)
        whitened += null @ (self.centring - self.unbiased_centring)
        return whitened, self.missed(points, cross @ self.unbiased, held)

    def missed(self, points: np.ndarray, unbiased: np.ndarray, held: np.ndarray) -> np.ndarray:
        """That variance, from e·`unbiased` and ‖e·`whitening` + t·`unbiased_centring`‖²."""
        embedded = self.chart.embed(points)
        null = self.kernel.null(embedded)
        moved = np.einsum("ij,ij->i", null @ self.unbiased_gram - 2 * unbiased, null)
        return np.maximum(self.kernel.diagonal(embedded) + moved - held, 0)

    def beyond_level(self, missed: np.ndarray, rank: int, counted: float = 0.0) -> np.ndarray:
        """The share of the missed prior variance that a standard error should carry.

        Up to its level among the data it is already in σ, and it would swamp the true error of a
        smooth surface. It is phased in from there to three times the level, or to the whole prior.
        `counted` is a part that the caller adds everywhere.
        """
        level = self.most_missed[rank]
        top = 3 * level
        if self.kernel.stationary:
            level, top = min(level, 0.9), min(top, 1.0)
        ramp = np.clip((missed - level) / max(top - level, 1e-300), 0, 1)
        return (missed - counted) * ramp * ramp * (3 - 2 * ramp)

    def described(self, atom: Atom) -> dict[str, float]:
        shape = {name: getattr(self.kernel, name, None) for name in ("range", "nu", "power")}
        stretch = {"stretch": float(self.chart.stretch[-1])} if "stretch" in atom.options else {}
        return {name: value for name, value in shape.items() if value is not None} | stretch

    def stored(self) -> dict[str, Any]:
        return {
            "chart": self.chart.stored(),
            "kernel": stored_kernel(self.kernel),
            "knots": self.knots,
            "polynomial": self.polynomial,
            "whitening": self.whitening,
            "centring": self.centring,
            "most_missed": self.most_missed,
            "roughness": self.roughness,
        }

    @classmethod
    def restored(
        cls, atom: Atom, stored: Mapping[str, Any], kernels: Mapping[str, RadialFunction]
    ) -> Self:
        chart, kernel = Chart.restored(stored["chart"]), restored_kernel(stored["kernel"], kernels)
        names = ("knots", "polynomial", "whitening", "centring", "most_missed", "roughness")
        return cls(atom.label, atom.axes, chart, kernel, *(stored[name] for name in names))


def whiten(gram: np.ndarray) -> np.ndarray:
    """W with W'·gram·W = I, by falling eigenvalue and without the null directions."""
    values, vectors = np.linalg.eigh(gram)
    if len(values) and values[0] < -1e-6 * abs(values[-1]):
        raise np.linalg.LinAlgError("not positive semidefinite")
    keep = np.flatnonzero(values > _RANK_TOLERANCE * values[-1:])[::-1]
    vectors = vectors[:, keep]
    # A sign that does not depend on LAPACK keeps seeded draws reproducible.
    signs = np.where(np.cos(np.arange(len(gram))) @ vectors < 0, -1, 1)
    return vectors * (signs / np.sqrt(values[keep]))


def _whiten_beside(gram: np.ndarray, null: np.ndarray) -> np.ndarray:
    """`whiten` among the vectors orthogonal to `null`, whose few reflectors cost only O(k²)."""
    reflectors, scales = lapack.dgeqrf(null)[:2]

    def reflected(matrix: np.ndarray, side: str, transposed: str) -> np.ndarray:
        return lapack.dormqr(side, transposed, reflectors, scales, matrix, 64 * len(gram))[0]

    order = null.shape[1]
    inner = whiten(reflected(reflected(gram, "L", "T"), "R", "N")[order:, order:])
    padded = np.pad(inner, ((order, 0), (0, 0)))
    return np.ascontiguousarray(reflected(padded, "L", "N")) if padded.size else padded


def _orthonormal_map(columns: np.ndarray, label: str, where: str) -> np.ndarray:
    """R⁻¹ of the columns' QR decomposition, refusing points that do not determine them."""
    triangle = np.linalg.qr(columns, mode="r")
    pivots = np.diag(triangle)
    if len(pivots) < columns.shape[1] or np.abs(pivots).min() < 1e-9 * abs(pivots[0]):
        raise ScalesplineError(
            f"The {where} of {label} are collinear or too few: they do not determine its "
            f"{columns.shape[1]} polynomial terms. Use fewer axes or a lower order."
        )
    return np.linalg.inv(triangle) * np.sign(pivots)


def build_spline(
    label: str,
    axes: tuple[str, ...],
    chart: Chart,
    kernel: Kernel,
    knots: np.ndarray,
    mesh: tuple[np.ndarray, np.ndarray],
    probes: np.ndarray,
    typical: np.ndarray,
) -> Spline:
    """`mesh` is points and weights; `probes` are the data points that the knots cover worst.

    `typical` are data points from all over the survey.
    """
    at = chart.embed(knots)
    null, gram = kernel.null(at), kernel.cross(at, at)
    order = null.shape[1]
    if kernel.conditional:
        # Kernel coefficients c with T'c = 0 have J = c'Ec, whatever the mesh.
        _orthonormal_map(null, label, "points")
        try:
            whitening = _whiten_beside(gram, null)
        except np.linalg.LinAlgError:
            raise ScalesplineError(
                f"The kernel of {label} is not conditionally positive definite at its order."
            ) from None
    elif kernel.explicit:
        rough = gram - null @ np.linalg.lstsq(null, gram)[0]
        whitening = np.linalg.eigh(rough.T @ rough).eigenvectors[:, ::-1].copy()
    else:
        whitening = whiten(gram)

    polynomial, centring = np.eye(order), np.zeros((order, whitening.shape[1]))
    if kernel.on_mesh:  # z = (I − P₀)·e·W, with P₀ the projection on the mesh's polynomials
        points, weights = chart.embed(mesh[0]), mesh[1][:, None]
        on_mesh = kernel.null(points)
        polynomial = _orthonormal_map(np.sqrt(weights) * on_mesh, label, "mesh points")
        weighted = weights * on_mesh @ polynomial
        moments = sum(
            weighted[i : i + _BATCH].T @ kernel.cross(points[i : i + _BATCH], at)
            for i in range(0, len(points), _BATCH)
        )
        centring = -polynomial @ (moments @ whitening)
    spline = Spline(
        label,
        axes,
        chart,
        kernel,
        knots,
        polynomial[:, 1:],
        whitening,
        centring,
        np.zeros(0),
        0.0,
    )
    features, missed = spline.unspanned(probes)
    tails = np.cumsum(np.column_stack([missed, features[:, ::-1] ** 2]), axis=1)[:, ::-1]
    roughness = float(spline.unspanned(typical)[1].mean()) if kernel.stationary else 0.0
    return replace(spline, most_missed=tails.max(axis=0), roughness=roughness)
