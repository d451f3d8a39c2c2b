"""A level's prior where the ground has a grain that turns, and steps.

The anisotropy H of K = κ² − ∇·H∇ differs from one square of nodes to the next. At a step, a
penalty on curvature would raise a false lip and ditch, so it gives way to a tension t·∇u·H∇u. With
the weights D that curvature keeps and the local roughness W, the precision is

    Q = W·[K·D·K + (κ₂² − κ²)·K]·W − ∇·(t·W²·H)∇.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from scalespline._terms.field.bending import REACH, grain_of_patch, squared_curvature
from scalespline._terms.field.coast_mesh import CoastMesh
from scalespline._terms.field.elements import Elements
from scalespline._terms.field.field_mesh import FieldMesh
from scalespline._terms.field.mesh import Mesh

Surface = Callable[[np.ndarray], np.ndarray]

_PATCH = 256  # nodes along a side
_CURVATURE_AT_A_STEP = 0.02
# Differences along a square's sides resist a twist, which blurs a grain that runs diagonally.
_TWIST, _TWIST_KEPT = np.array([0.5, -0.5, -0.5, 0.5]), 0.15


def lattice_of(mesh: FieldMesh) -> Mesh | None:
    """The plane lattice of a mesh, if it has one on which a grain could lie."""
    base = mesh.base if isinstance(mesh, CoastMesh) else mesh
    return base if isinstance(base, Mesh) and base.directional else None


def anisotropy_entries(elongation: Any, shear: Any) -> np.ndarray:
    """The entries xx, yy and xy of H = exp([[a, b], [b, −a]])."""
    size = np.hypot(elongation, shear) + 1e-300
    even, odd = np.cosh(size), np.sinh(size) / size
    return np.array([even + odd * elongation, even - odd * elongation, odd * shear])


def _sampled(surface: Surface, lattice: Mesh, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    nodes = np.stack(np.broadcast_arrays(i, j), axis=-1)
    points = lattice.origin + (nodes.reshape(-1, 2) - 0.5) * lattice.step
    return surface(points).reshape(nodes.shape[:-1])


def _summed(corners: np.ndarray, energies: np.ndarray, size: int) -> sparse.csr_array:
    rows, columns = np.broadcast_arrays(corners[:, :, None], corners[:, None, :])
    used = (rows >= 0) & (columns >= 0)
    return sparse.csr_array((energies[used], (rows[used], columns[used])), shape=(size, size))


@dataclass(frozen=True, eq=False)
class Grain:
    """The columns of `values` are rasters on `mesh`, as `grain_of_patch` gives them."""

    mesh: Mesh
    values: np.ndarray

    @classmethod
    def of(cls, surface: Surface, lattice: Mesh, rows: np.ndarray) -> Self:
        """Of a fitted surface. Its ordinary curvature is that at the points of some `rows`."""
        aspect, around = lattice.ground[0] / lattice.ground[1], np.arange(-3, 4)
        i, j = (lattice.blocks(rows, 1) + 1).T[:, :, None, None]
        near_rows = _sampled(surface, lattice, i + around[:, None], j + around)
        ordinary = float(np.median(squared_curvature(near_rows, aspect)[:, 3, 3]))
        indices, values = lattice.indices, np.empty((lattice.size, 4), np.float32)
        patches = indices // _PATCH @ [lattice.shape[1], 1]
        order = np.argsort(patches, kind="stable")
        ends = np.flatnonzero(np.diff(patches[order], prepend=-1, append=-1))
        for nodes in (order[a:b] for a, b in itertools.pairwise(ends)):
            low, high = indices[nodes].min(axis=0) - REACH, indices[nodes].max(axis=0) + REACH
            patch = _sampled(
                surface, lattice, *np.ogrid[low[0] : high[0] + 1, low[1] : high[1] + 1]
            )
            values[nodes] = grain_of_patch(patch, aspect, ordinary)[tuple((indices[nodes] - low).T)]
        return cls(lattice, values)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Its four rasters, as rows."""
        return (self.mesh.columns(points) @ self.values.astype(float)).T

    def penalties(
        self, mesh: Any, shifts: list[float], roughness: Callable[[np.ndarray], Any]
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The part of Q in brackets, scaled as `Operators` are; and the tension's part."""
        elements: Elements = mesh.elements()
        middles = (elements.boxes[:, :2] + elements.boxes[:, 2:]) / 2
        elongation, shear, _, tension = self.at(middles)
        energies = square_energies(elements.energies, anisotropy_entries(elongation, shear))
        unit = sparse.diags_array(elements.areas**-0.5)
        operator = unit @ _summed(elements.corners, energies, mesh.size) @ unit
        operator += shifts[0] * sparse.eye_array(mesh.size)
        weights = sparse.diags_array(curvature_weights(self.at(mesh.centres())[2]))
        curvature = operator @ weights @ operator + (shifts[1] - shifts[0]) * operator
        energies *= (tension / roughness(middles) ** 2)[:, None, None]
        return sparse.csr_array(curvature), _summed(elements.corners, energies, mesh.size)

    def stored(self) -> dict[str, Any]:
        return {"mesh": self.mesh.stored(), "values": self.values}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        return cls(Mesh.restored(stored["mesh"]), stored["values"])


def curvature_weights(steps: np.ndarray) -> np.ndarray:
    return 1 - (1 - _CURVATURE_AT_A_STEP) * steps


def square_energies(differences: np.ndarray, anisotropy: np.ndarray) -> np.ndarray:
    """∇u·H∇u among each square's four nodes, from the energies of its three differences."""
    twists = differences @ _TWIST @ _TWIST
    excess = np.maximum((anisotropy * twists).sum(axis=0) - twists[0] - twists[1], 0)
    spared = (1 - _TWIST_KEPT) * excess[:, None, None] * np.outer(_TWIST, _TWIST)
    return np.einsum("ke,keij->eij", anisotropy, differences) - spared
