"""The penalty of a tiled level on a box of nodes.

With M the nodes' areas and K_i = κ_i²·M + L, the penalty is W·K₁·M⁻¹·K₂·W. The diagonal W holds
the smoothing and the local roughness, and is zero at the nodes that the level lacks. The product is
a sum over the nodes between the two K. A box takes those that are not on its rim, so the tiles'
parts add up to the whole.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from scalespline._compiled import compiled
from scalespline._multigrid.bands import OFFSETS, SLOTS, scale_in_place
from scalespline._multigrid.boxes import Box, Patch
from scalespline._multigrid.nest import added_up, laid_on
from scalespline._multigrid.tile_grid import TileGrid
from scalespline._multigrid.transfer import Transfer
from scalespline._terms.field.mesh import Mesh
from scalespline._terms.field.tiled_level import TiledLevel

_AROUND = list(itertools.product((-1, 0, 1), repeat=2))


@compiled
def _correlate(stencil: np.ndarray, padded: np.ndarray, out: np.ndarray) -> None:
    """Add a 3 × 3 stencil's sums. `padded` has one more node all round than `out`."""
    (a, b, c), (d, e, f), (g, h, k) = stencil[0], stencil[1], stencil[2]
    for i in range(len(out)):
        before, own, after, line = padded[i], padded[i + 1], padded[i + 2], out[i]
        for j in range(len(line)):
            total = a * before[j] + b * before[j + 1] + c * before[j + 2]
            total += d * own[j] + e * own[j + 1] + f * own[j + 2]
            line[j] += total + g * after[j] + h * after[j + 1] + k * after[j + 2]


@compiled
def _correlate_each(stencils: np.ndarray, padded: np.ndarray, out: np.ndarray) -> None:
    """The same for each slot of a band."""
    for i in range(len(out)):
        for slot in range(SLOTS):
            _correlate(stencils[slot], padded[i : i + 3], out[i, slot : slot + 1])


def on_box(mesh: Any, coefficients: np.ndarray, fine: Mesh, box: Box) -> np.ndarray:
    """A surface on a coarser mesh, as coefficients on a box of the fine one."""
    ratio = round(mesh.step[0] / fine.step[0])
    above = box.reaching(ratio)
    return Transfer.between(box, above, ratio).prolonged(laid_on(mesh, coefficients, above))


def taper_on(level: TiledLevel, box: Box) -> np.ndarray | None:
    """None where it is 1 throughout."""
    taper = on_box(*level.taper, level.mesh, box)
    if taper.min() > 1 - 1e-9:
        return None
    return np.where(taper > 1 - 1e-9, 1, taper) * (level.mesh.places(*box.indices) >= 0)


class LocalPrior(NamedTuple):
    """`weights` is W's diagonal, and `energy` is L's in a square of four nodes."""

    energy: np.ndarray
    shifts: list[float]
    weights: np.ndarray
    areas: np.ndarray | None

    @classmethod
    def of(cls, level: TiledLevel, penalty: float, box: Box) -> "LocalPrior":
        (energy, shifts, unit), mesh = level.factors, level.mesh
        weights = np.sqrt(unit * penalty) * (mesh.places(*box.indices) >= 0)
        if level.varying:
            weights *= np.exp(-on_box(level.varying.mesh, level.varying.logs, mesh, box))
        return cls(energy, shifts, weights, mesh.areas(*box.indices))

    @property
    def kept(self) -> np.ndarray:
        return self.weights > 0

    @property
    def _about_a_node(self) -> np.ndarray:
        """The energy of its four squares, among nine nodes."""
        energy = np.zeros((3, 3, 3, 3))
        for a, b in itertools.product((0, 1), repeat=2):
            energy[a : a + 2, b : b + 2, a : a + 2, b : b + 2] += self.energy.reshape(2, 2, 2, 2)
        return energy

    def _stencil(self, shift: float = 0.0) -> np.ndarray:
        stencil = self._about_a_node[1, 1].copy()
        stencil[1, 1] += shift
        return stencil

    def _factor_times(
        self, shift: float, padded: np.ndarray, areas: np.ndarray | None
    ) -> np.ndarray:
        """K·values, on a box that is one node smaller all round and has these areas."""
        inner = padded[1:-1, 1:-1]
        out = np.zeros(inner.shape) if areas is None else shift * areas * inner
        _correlate(self._stencil(shift if areas is None else 0.0), padded, out)
        return out

    def _spread(self, between: np.ndarray) -> np.ndarray:
        """K₁ times values that lie on the nodes within the rim."""
        return self._factor_times(self.shifts[0], np.pad(between, 2), self.areas)

    def times(self, values: np.ndarray) -> np.ndarray:
        areas = None if self.areas is None else self.areas[1:-1, 1:-1]
        between = self._factor_times(self.shifts[1], self.weights * values, areas)
        between *= self.weights[1:-1, 1:-1] > 0
        out = self._spread(between if areas is None else between / areas)
        out *= self.weights
        return out

    def band(self) -> np.ndarray:
        """L·M⁻¹·L + (κ₁² + κ₂²)·L + κ₁²·κ₂²·M, between W's. Each term sums over nodes between."""
        stencil, (first, second) = np.pad(self._stencil(), 3), self.shifts
        tables = np.zeros((3, SLOTS, 3, 3))
        for (slot, (a, b)), (i, j) in itertools.product(enumerate(OFFSETS), _AROUND):
            tables[0, slot, 1 + i, 1 + j] = stencil[4 + i, 4 + j] * stencil[4 + a - i, 4 + b - j]
            ends = ((i, j) == (0, 0)) + ((i, j) == (a, b))
            tables[1, slot, 1 + i, 1 + j] = ends * (first + second) / 2 * stencil[4 + a, 4 + b]
        tables[2, 0, 1, 1] = first * second
        between = np.pad(1.0 * self.kept[1:-1, 1:-1], 2)
        band = np.zeros((len(self.weights), SLOTS, self.weights.shape[1]))
        if self.areas is None:
            _correlate_each(tables.sum(axis=0), between, band)
        else:
            for power, table in enumerate(tables, -1):
                _correlate_each(table, between * np.pad(self.areas**power, 1), band)
        scale_in_place(band, self.weights)
        return band

    def noise(self, generator: np.random.Generator) -> np.ndarray:
        """With this part of the penalty for its covariance.

        K₁·M⁻¹·K₂ is K₁·M⁻¹·K₁ + (κ₂² − κ₁²)·(κ₁²·M + L), and each of those terms has a plain root.
        """
        kept, (first, second) = self.kept[1:-1, 1:-1], self.shifts
        roots = 1.0 if self.areas is None else np.sqrt(self.areas[1:-1, 1:-1])
        out = self._spread(kept * generator.standard_normal(kept.shape) / roots)
        spread, (lines, columns) = np.sqrt(second - first), kept.shape
        out[1:-1, 1:-1] += spread * np.sqrt(first) * roots * generator.standard_normal(kept.shape)
        values, vectors = np.linalg.eigh(self._about_a_node.reshape(9, 9) / 4)
        root = spread * vectors * np.sqrt(np.maximum(values, 0))
        for (i, j), each in zip(
            _AROUND, root @ generator.standard_normal((9, kept.size)), strict=True
        ):
            out[1 + i :, 1 + j :][:lines, :columns] += each.reshape(kept.shape)
        return out * self.weights

    def log_diagonals(self) -> np.ndarray:
        """Each node's part in the log-determinant, as if the lattice about it had no end."""
        waves = np.exp(1j * np.pi * np.outer((np.arange(-48, 48) + 0.5) / 48, [-1, 0, 1]))
        symbol = (waves @ self._stencil() @ waves.T).real
        areas = np.geomspace(1e-6, 1, 25) if self.areas is not None else np.ones(1)
        logs = [
            sum(np.log(k * area + symbol).mean() for k in self.shifts) - np.log(area)
            for area in areas
        ]
        own = logs[0] if self.areas is None else np.interp(np.log(self.areas), np.log(areas), logs)
        return np.where(self.kept, own + 2 * np.log(np.where(self.kept, self.weights, 1)), 0)


def penalty_operator(level: TiledLevel) -> LinearOperator:
    """Q, for values at all the level's nodes."""
    grid = TileGrid.of(level)

    def times(values: np.ndarray) -> np.ndarray:
        def part(box: Box) -> Patch:
            return Patch(
                box, LocalPrior.of(level, 1.0, box).times(laid_on(grid.mesh, values.ravel(), box))
            )

        return added_up(grid.mesh, map(part, map(grid.box, range(len(grid)))))

    return LinearOperator((level.size, level.size), times, dtype=float)
