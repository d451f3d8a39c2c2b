"""One level of a field: B-splines on a mesh, whose coefficients are a Markov random field.

With L = −∇·H∇ by differences, the precision is Q = Π_i (κ_i² + L) over `order` factors, where H is
the anisotropy. Equal κ give a Matérn with ν = order − 1. Unequal ones put it in tension, and small
ones make it a thin plate. At order 0 the coefficients are independent. The determinant of Q is that
of its factors, whose stencil is only 3 × 3.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.spatial.distance import cdist

from scalespline._cholesky import Factor
from scalespline._formula.formula import Atom
from scalespline._kernels.stationary import matern
from scalespline._parameter import Parameter
from scalespline._terms.field.field_mesh import FieldMesh
from scalespline._terms.field.grain import Grain, anisotropy_entries
from scalespline._terms.field.modulation import Modulation
from scalespline._terms.sparse_marginal import SparseMarginal

# Each factor is 1 at this squared frequency, where data say most. So λ hardly moves with κ.
PIVOT = 0.5
_STEP = 1e-5
_TIED = ("reach", "tension", "stiffness", "variance")
_SKEW = Parameter(0.0, -2.5, 2.5, (-math.inf, math.inf), spread=0.7)


@dataclass(frozen=True, eq=False)
class Level(SparseMarginal):
    """Ranges are 1/κ, in cells. The first is `reach`, which is `longest` at most.

    A level that is `uniform` has it in every factor. Otherwise `tension` and `stiffness` add to κ²
    in the second and third. H = exp([[a, b], [b, −a]]), for the `elongation` a and the `shear` b.
    `varying`, raised to `power`, multiplies the coefficients' standard deviation. A `fixed` level
    estimates nothing, and one with a `variance` has that for its b. A fixed one may have a `grain`
    in place of H.
    """

    part: str = field()
    axes: tuple[str, ...] = field()
    mesh: FieldMesh
    order: int
    uniform: bool
    longest: float
    varying: Modulation | None = None
    power: float = 1.0
    reach: float = 1.0
    tension: float = 1.0
    stiffness: float = 1.0
    elongation: float = 0.0
    shear: float = 0.0
    fixed: bool = False
    variance: float | None = None
    grain: Grain | None = None

    @property
    def size(self) -> int:
        return self.mesh.size

    @property
    def identity(self) -> Any:
        return self.mesh

    @property
    def free(self) -> dict[str, Parameter]:
        if not self.order or self.fixed:
            return {}
        reach = Parameter(self._first_reach, 0.3, self.longest, spread=2.0)
        others = {
            "tension": Parameter(0.1 if self.part == "coarse" else 1.0, 2e-3, 100, spread=3.0),
            "stiffness": Parameter(2.0, 1e-2, 100, spread=3.0),
        }
        added = {} if self.uniform else dict(list(others.items())[: self.order - 1])
        skews = {"elongation": _SKEW, "shear": _SKEW} if self.mesh.directional else {}
        return {"reach": reach, **added, **skews}

    @property
    def _first_reach(self) -> float:
        return self.longest / (20 if self.part == "coarse" else 3)

    def columns(self, where: np.ndarray) -> Any:
        return self.mesh.columns(where)

    def values(self, where: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return self.mesh.values(where, coefficients)

    def positions(self) -> np.ndarray:
        return self.mesh.positions()

    def pairs_with(self, other: SparseMarginal) -> Any:
        return self.mesh.overlaps(other.mesh) if isinstance(other, Level) else None

    @property
    def _shifts(self) -> list[float]:
        added = [0.0] * 3 if self.uniform else [0.0, self.tension, self.stiffness]
        return [self.reach**-2 + each for each in added[: self.order]]

    @property
    def _anisotropy(self) -> np.ndarray:
        return anisotropy_entries(self.elongation, self.shear)

    def _weights(self) -> np.ndarray:
        """Of the identity and the three differences, in each factor."""
        return np.array([np.r_[each, self._anisotropy] / (each + PIVOT) for each in self._shifts])

    def _operator(self, weights: np.ndarray) -> np.ndarray:
        operators = self.mesh.operators
        return weights[0] * operators.identity + weights[1:] @ operators.terms

    @cached_property
    def factor_operators(self) -> list[np.ndarray]:
        return [self._operator(each) for each in self._weights()]

    @cached_property
    def _factors(self) -> list[Factor]:
        count = 1 if self.uniform else self.order
        return [self.mesh.operators.factor(each) for each in self.factor_operators[:count]]

    @cached_property
    def _inverses(self) -> list[np.ndarray]:
        return [self.mesh.operators.inverse(each) for each in self._factors]

    @property
    def _areas(self) -> np.ndarray | None:
        return self.mesh.operators.areas if self.order else None

    @cached_property
    def _amplitudes(self) -> np.ndarray:
        own = self.varying.at_nodes(self.mesh) ** self.power if self.varying else np.ones(self.size)
        return own if self._areas is None else own / np.sqrt(self._areas)

    def _modulated(self, matrix: sparse.csr_array) -> sparse.csr_array:
        if self.varying or self._areas is not None:
            matrix.data /= self._amplitudes[matrix.indices]
            matrix.data /= np.repeat(self._amplitudes, np.diff(matrix.indptr))
        return matrix

    def precision(self) -> Any:
        if not self.order:
            return self._modulated(sparse.eye_array(self.size, format="csr"))
        if self.grain:
            roughness = self.varying.at if self.varying else lambda _: 1.0
            curvature, tension = self.grain.penalties(self.mesh, self._shifts, roughness)
            return self._modulated(curvature) / np.add(self._shifts, PIVOT).prod() + tension
        return self._modulated(self.mesh.operators.sum_of_products([self.factor_operators]))

    def log_determinant(self) -> float:
        if self.grain:
            return super().log_determinant()
        own = sum(each.log_determinant for each in self._factors) if self.order else 0.0
        return own * (self.order if self.uniform else 1) - 2 * float(np.log(self._amplitudes).sum())

    def prior_solve(self, right: np.ndarray) -> np.ndarray:
        solved = right * self._amplitudes[:, None]
        for index in range(self.order):
            solved = self._factors[index % len(self._factors)].solve(solved)
        return solved * self._amplitudes[:, None]

    def slopes(self, name: str) -> tuple[Any, float]:
        parameter = self.free[name]
        x = parameter.to_line(getattr(self, name))
        up, down = (self.at({name: parameter.from_line(x + h)})._weights() for h in (_STEP, -_STEP))
        products, determinant, own = [], 0.0, self.factor_operators
        for index, change in enumerate((up - down) / (2 * _STEP)):
            if change.any():
                moved = self._operator(change)
                products.append([*own[:index], moved, *own[index + 1 :]])
                determinant += float(moved @ self._inverses[index % len(self._factors)])
        return self._modulated(self.mesh.operators.sum_of_products(products)), determinant

    @cached_property
    def unit_variance(self) -> float:
        """The mean of the spectrum, on frequencies that crowd towards zero."""
        edges = np.pi * np.sinh(np.linspace(-9, 9, 121)) / np.sinh(9)
        omega, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (2 * np.pi)
        quadratic = (66 + 52 * np.cos(omega) + 2 * np.cos(2 * omega)) / 120
        widths = widths * (quadratic if self.mesh.degree == 2 else (2 + np.cos(omega)) / 3)
        return float((np.outer(widths, widths) * self.spectrum(omega[:, None], omega)).sum())

    def spectrum(self, u: np.ndarray, v: np.ndarray) -> Any:
        """Of the coefficients, at these frequencies in radians a cell."""
        (xx, yy, xy), aspect = self._anisotropy, self.mesh.ground[0] / self.mesh.ground[1]
        symbol = xx / aspect * (2 - 2 * np.cos(u)) + yy * aspect * (2 - 2 * np.cos(v))
        symbol += 2 * xy * np.sin(u) * np.sin(v)
        return math.prod([(each + PIVOT) / (each + symbol) for each in self._shifts])

    @property
    def held_variance(self) -> float | None:
        return self.variance

    @property
    def rim(self) -> tuple[FieldMesh, np.ndarray]:
        """A mesh that follows its edge, and how many of its own cells lie beyond each node."""
        return self.mesh, self.mesh.depths

    @cached_property
    def held(self) -> np.ndarray:
        """The share of the variance that each node of the `rim` keeps, so near to the edge.

        That is 1 − ρ(2·depth) by reflection. It is taken as 1 at the depth of the data.
        """
        every = self.rim[1]
        held, near = np.ones(len(every)), np.flatnonzero(every < 0.625 * self.longest)
        depths = every[near].astype(float)
        u, ramp = 2 * depths / self.reach, np.clip(2 * depths / self.longest - 0.25, 0, 1)
        held[near] -= u * special.k1(u) * (1 - ramp * ramp * (3 - 2 * ramp))
        return held

    def prior_variances(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whole: Any = self.unit_variance
        if self.mesh.whole:
            spanned = whole * self.mesh.fade(where) ** 2
        elif self.order:
            spanned = whole * self.rim[0].values(where, self.held)
        else:
            whole, spanned = self.mesh.squares(where), self.columns(where).power(2).sum(axis=1)
        local = self.varying.at(where) ** (2 * self.power) if self.varying else 1.0
        return local * spanned, local * np.maximum(whole - spanned, 0)

    @property
    def quadratic_cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        return self.mesh.quadratic_cells

    def correlations(self, a: np.ndarray, b: np.ndarray, missed: bool) -> np.ndarray:
        """Those of the isotropic Matérn that is most like it."""
        cells = cdist(a, b) / self.mesh.cell_size
        return matern(cells / self.reach, 1.0) if self.order else np.exp(-1.5 * cells**2)

    def described(self, atom: Atom) -> dict[str, float]:
        cell = {"cell": self.mesh.cell_size}
        if not self.order:
            return cell
        # A further factor smooths the level only if its range is no shorter than a cell.
        smoothness = Counter(each < 1 for each in self._shifts[1:])[True]
        cell["range"] = self.reach * self.mesh.cell_size
        cell["nu"] = float(self.order - 1 if self.uniform else smoothness)
        if self.grain:
            return cell
        return cell | {
            "anisotropy": math.exp(math.hypot(self.elongation, self.shear)),
            "angle": math.degrees(math.atan2(self.shear, self.elongation) / 2) % 180,
        }

    def stored(self) -> dict[str, Any]:
        kind: Any = {"order": self.order, "uniform": self.uniform, "longest": self.longest}
        if self.power != 1:
            kind["power"] = self.power
        if self.fixed:
            kind["fixed"] = {name: getattr(self, name) for name in _TIED}
        if self.grain:
            kind["grain"] = self.grain.stored()
        return {"mesh": self.mesh.stored(), "varying": self.varying is not None, **kind}

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name in self.__dataclass_fields__
        }
