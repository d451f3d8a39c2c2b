"""The penalty of a tiled level on a box of nodes.

With M the nodes' areas and K_i = κ_i²·M + L, the penalty is W·K₁·M⁻¹·K₂·W. The diagonal W holds
the smoothing and the local roughness, and is zero at the nodes that the level lacks. The product is
a sum over the nodes between the two K. A box takes those that are not on its rim, so the tiles'
parts add up to the whole.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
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
def _line_of_sums(
    stencil: np.ndarray, before: np.ndarray, own: np.ndarray, after: np.ndarray, out: np.ndarray
) -> None:
    """Of a 3 × 3 stencil. The three lines have one more node at each end than `out`."""
    (a, b, c), (d, e, f), (g, h, k) = stencil[0], stencil[1], stencil[2]
    for j in range(len(out)):
        total = a * before[j] + b * before[j + 1] + c * before[j + 2]
        total += d * own[j] + e * own[j + 1] + f * own[j + 2]
        out[j] = total + g * after[j] + h * after[j + 1] + k * after[j + 2]


@compiled
def _band_of_sums(stencils: np.ndarray, padded: np.ndarray, out: np.ndarray) -> None:
    """With a stencil for each slot."""
    for i in range(len(out)):
        for slot in range(SLOTS):
            _line_of_sums(stencils[slot], padded[i], padded[i + 1], padded[i + 2], out[i, slot])


@compiled
def _add_product(
    stencil: np.ndarray,
    first: float,
    second: float,
    weights: np.ndarray,
    areas: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Line by line, so that all between stays in the cache.

    One line of `areas` may stand for all.
    """
    lines, columns = values.shape
    scaled, between, line = np.zeros((3, columns)), np.zeros((3, columns + 2)), np.empty(columns)
    for i in range(lines + 2):
        if i < lines:
            for j in range(columns):
                scaled[i % 3, j] = weights[i, j] * values[i, j]
        own = between[(i - 1) % 3, 2:]
        if 2 <= i < lines:
            area, kept, centre = (
                areas[(i - 1) % len(areas), 1:],
                weights[i - 1, 1:],
                scaled[(i - 1) % 3, 1:],
            )
            _line_of_sums(
                stencil,
                scaled[(i - 2) % 3],
                scaled[(i - 1) % 3],
                scaled[i % 3],
                line[: columns - 2],
            )
            for j in range(columns - 2):
                own[j] = line[j] / area[j] + second * centre[j] if kept[j] > 0 else 0.0
        else:
            own[:] = 0
        if i >= 2:
            area, centre = areas[(i - 2) % len(areas)], between[(i - 2) % 3, 1:]
            _line_of_sums(stencil, between[i % 3], between[(i - 2) % 3], between[(i - 1) % 3], line)
            kept, target = weights[i - 2], out[i - 2]
            for j in range(columns):
                total = target[j] + kept[j] * (line[j] + first * area[j] * centre[j])
                target[j] = total if kept[j] > 0 else 0.0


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
    """`weights` is W's diagonal, and `energy` is L's in the four squares about a node."""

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
        about = np.zeros((3, 3, 3, 3))
        for a, b in itertools.product((0, 1), repeat=2):
            about[a : a + 2, b : b + 2, a : a + 2, b : b + 2] += energy.reshape(2, 2, 2, 2)
        return cls(about, shifts, weights, mesh.areas(*box.indices))

    @property
    def kept(self) -> np.ndarray:
        return self.weights > 0

    @property
    def stencil(self) -> np.ndarray:
        """Of L."""
        return self.energy[1, 1]

    def add_times(self, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Add its product to `out`, and return that with zeros where the level has no node."""
        first, second = self.shifts
        areas = np.ones((1, values.shape[1])) if self.areas is None else self.areas
        _add_product(self.stencil, first, second, self.weights, areas, values, out)
        return out

    def times(self, values: np.ndarray) -> np.ndarray:
        return self.add_times(values, np.zeros(values.shape))

    def band(self) -> np.ndarray:
        """L·M⁻¹·L + (κ₁² + κ₂²)·L + κ₁²·κ₂²·M, between W's. Each term sums over nodes between."""
        stencil, (first, second) = np.pad(self.stencil, 3), self.shifts
        tables = np.zeros((3, SLOTS, 3, 3))
        for (slot, (a, b)), (i, j) in itertools.product(enumerate(OFFSETS), _AROUND):
            tables[0, slot, 1 + i, 1 + j] = stencil[4 + i, 4 + j] * stencil[4 + a - i, 4 + b - j]
            ends = ((i, j) == (0, 0)) + ((i, j) == (a, b))
            tables[1, slot, 1 + i, 1 + j] = ends * (first + second) / 2 * stencil[4 + a, 4 + b]
        tables[2, 0, 1, 1] = first * second
        between = np.pad(1.0 * self.kept[1:-1, 1:-1], 2)
        band = np.empty((len(self.weights), SLOTS, self.weights.shape[1]))
        if self.areas is None:
            _band_of_sums(tables.sum(axis=0), between, band)
        else:
            _band_of_sums(tables[1], between, band)
            for power in (-1, 1):
                _band_of_sums(
                    tables[1 + power],
                    between * np.pad(self.areas**power, 1),
                    part := np.empty_like(band),
                )
                band += part
        scale_in_place(band, self.weights)
        return band

    def noise(self, generator: np.random.Generator) -> np.ndarray:
        """With this part of the penalty for its covariance.

        K₁·M⁻¹·K₂ is K₁·M⁻¹·K₁ + (κ₂² − κ₁²)·(κ₁²·M + L), and each of those terms has a plain root.
        """
        kept, (first, second) = self.kept[1:-1, 1:-1], self.shifts
        roots = 1.0 if self.areas is None else np.sqrt(self.areas[1:-1, 1:-1])
        white = kept * generator.standard_normal(kept.shape)
        out = ndimage.correlate(np.pad(white / roots, 1), self.stencil, mode="constant")
        out[1:-1, 1:-1] += first * roots * white
        spread, (lines, columns) = np.sqrt(second - first), kept.shape
        out[1:-1, 1:-1] += spread * np.sqrt(first) * roots * generator.standard_normal(kept.shape)
        values, vectors = np.linalg.eigh(self.energy.reshape(9, 9) / 4)
        root = spread * vectors * np.sqrt(np.maximum(values, 0))
        for (i, j), each in zip(
            _AROUND, root @ generator.standard_normal((9, kept.size)), strict=True
        ):
            out[1 + i :, 1 + j :][:lines, :columns] += each.reshape(kept.shape)
        return out * self.weights

    def log_diagonals(self) -> np.ndarray:
        """Each node's part in the log-determinant, as if the lattice about it had no end."""
        waves = np.exp(1j * np.pi * np.outer((np.arange(-48, 48) + 0.5) / 48, [-1, 0, 1]))
        symbol = (waves @ self.stencil @ waves.T).real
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
