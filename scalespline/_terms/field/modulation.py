"""A smooth factor on a standard deviation: of a field's finer levels, or of the noise."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from scalespline._terms.field.field_mesh import FieldMesh, OpenMesh
from scalespline._terms.field.mesh_kinds import restored_mesh

_WINDOW = 1.3  # the standard deviation of the window over which evidence is pooled, in its cells
_PRIOR_DEGREES = 10.0
_WIDER, _BOLDNESS = 4, 1.3  # of a lone step: its wider window, and what lengthens it


@dataclass(frozen=True, eq=False)
class Modulation:
    """`logs` holds the logarithm of the standard deviation's factor at each node of `mesh`."""

    mesh: OpenMesh
    logs: np.ndarray
    _by_mesh: dict[FieldMesh, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def constant(cls, fine: FieldMesh) -> Self:
        return cls(fine.windows, np.zeros(fine.windows.size))

    def at(self, points: np.ndarray) -> np.ndarray:
        return np.exp(self.mesh.values(points, self.logs))

    def at_nodes(self, mesh: FieldMesh) -> np.ndarray:
        if mesh not in self._by_mesh:
            self._by_mesh[mesh] = self.at(mesh.centres())
        return self._by_mesh[mesh]

    def rescaled(self, totals: np.ndarray, lone: bool = False) -> tuple[Self, float, float]:
        """The next estimate, its degrees of freedom, and its promised gain in 2·log-likelihood.

        The two `totals` at each node are degrees of freedom and a sum of squares, whose
        expectations are equal where the variance is right. So it is multiplied by their ratio in a
        window, which some prior degrees of freedom hold towards 1. Such a step falls short. One
        that is `lone`, since another would be dear, is held towards a wider window's ratio and
        lengthened.
        """
        area = 2 * np.pi * _WINDOW**2
        edf, energy = (np.maximum(area * self.mesh.pooled(each, _WINDOW), 0) for each in totals.T)
        change = np.log((energy + _PRIOR_DEGREES) / (edf + _PRIOR_DEGREES)) / 2
        degrees = float((edf / (edf + _PRIOR_DEGREES)).sum() / area)
        promise = float(-2 * change @ totals[:, 0] - np.expm1(-2 * change) @ totals[:, 1])
        if lone:
            wide = [_WIDER * area * self.mesh.pooled(each, _WIDER * _WINDOW) for each in totals.T]
            ratio = (wide[1].clip(0) + _PRIOR_DEGREES) / (wide[0].clip(0) + _PRIOR_DEGREES)
            change = (
                _BOLDNESS * np.log((energy + _PRIOR_DEGREES * ratio) / (edf + _PRIOR_DEGREES)) / 2
            )
        return type(self)(self.mesh, self.logs + change), degrees, promise

    def stored(self) -> dict[str, Any]:
        return {"mesh": self.mesh.stored(), "logs": self.logs}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        return cls(restored_mesh(stored["mesh"]), stored["logs"])
