"""What a finest level needs when it is too large for one factor, and is solved in tiles."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator

from scalespline._parameter import Parameter
from scalespline._terms.field.field_mesh import places_among
from scalespline._terms.field.level import Level
from scalespline._terms.field.mesh import Mesh
from scalespline._terms.field.mesh_loops import apply_stencil


@dataclass(frozen=True)
class Tiling:
    """A tile's core is at most `side` nodes across.

    The level's parameters are chosen on a sample of the rows: those in some `squares` of
    `square_side` cells, which are given by their indices.
    """

    side: int
    square_side: int
    squares: np.ndarray

    def sampled(self, cells: np.ndarray) -> np.ndarray:
        own = cells // self.square_side
        return np.isin(own @ [2**20, 1], self.squares @ [2**20, 1])


@dataclass(frozen=True, eq=False)
class TiledLevel(Level):
    """Its prior is the same at every node, so two `stencils` stand for the precision."""

    mesh: Mesh
    tiling: Tiling = field(kw_only=True)

    @property
    def tiled(self) -> bool:
        return True

    def _whole_level(self, mesh: Mesh) -> Level:
        shared: Any = {each.name: getattr(self, each.name) for each in fields(Level)}
        return Level(**shared | {"mesh": mesh})

    @property
    def stencils(self) -> np.ndarray:
        """Of Q's two factors, from the centre of a mesh of nine nodes."""
        nine = self._whole_level(replace(self.mesh, shape=(3, 3), kept=np.arange(9)))
        centre = slice(*nine.mesh.operators.pattern.indptr[4:6])
        return np.array([each[centre].reshape(3, 3) for each in nine.factor_operators])

    def precision(self) -> Any:
        stencils = self.stencils

        def times(values: np.ndarray) -> np.ndarray:
            values = np.ascontiguousarray(values).reshape(self.size, -1)
            for stencil in stencils:
                values = apply_stencil(stencil, values, *self.mesh.lookup)
            return values

        return LinearOperator((self.size, self.size), times, matmat=times, dtype=float)

    def sample(self) -> Level:
        """The level on only the nodes in and around the sampled squares."""
        side, margin = self.tiling.square_side, round(0.625 * self.longest) + 1
        low = side * self.tiling.squares - margin
        places = self.mesh.near(low, low + side + 2 * margin + 1).indices
        return self._whole_level(replace(self.mesh, kept=self.mesh.keys[np.unique(places)]))

    def shadow(self, middle: Mesh) -> "Shadow":
        """The level, if it could take only the shapes that the middle mesh's B-splines can."""
        ratio = round(middle.step[0] / self.mesh.step[0])
        box = np.ones(ratio)
        refinement = np.convolve(np.convolve(box, box), box) / ratio**2
        lagged = np.pad(np.correlate(refinement, refinement, "full"), 2)
        lags = np.arange(-2, 3)
        weights = lagged[len(lagged) // 2 + ratio * lags[:, None] + lags]
        first, second = self.stencils
        stencil = weights @ ndimage.convolve(np.pad(first, 1), second, mode="constant") @ weights.T
        centres = ratio * (middle.indices - 1) + ratio // 2 + 1
        within = places_among(self.mesh.keys, centres @ [self.mesh.shape[1], 1]) >= 0
        mesh = replace(middle, kept=middle.keys[within])
        return Shadow(self.label, self.part, self.axes, mesh, 2, True, 0.0, stencil=stencil)

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"tiling": vars(self.tiling)}

    @classmethod
    def of(cls, level: Level, tiling: Tiling) -> Self:
        return cls(**vars(level), tiling=tiling)


@dataclass(frozen=True, eq=False)
class Shadow(Level):
    """Its precision has a fixed 5 × 5 `stencil`."""

    mesh: Mesh
    stencil: np.ndarray = field(kw_only=True)

    @property
    def free(self) -> dict[str, Parameter]:
        return {}

    def precision(self) -> Any:
        indices = self.mesh.indices
        pattern = self.mesh.near(indices - 2, indices + 2)
        moves = indices[pattern.indices] - np.repeat(indices, np.diff(pattern.indptr), axis=0)
        entries = self.stencil[tuple(moves.T + 2)], pattern.indices, pattern.indptr
        return sparse.csr_array(entries, shape=pattern.shape)

    def log_determinant(self) -> float:
        """It is only ever added and taken away again, so it is left out."""
        return 0.0
