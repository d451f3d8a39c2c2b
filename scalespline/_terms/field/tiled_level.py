"""What a finest level needs when it is too large for one factor, and is solved in tiles.

Nothing here has a value for each node. The level's prior is made for one box of nodes at a time.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from scalespline._parameter import Parameter
from scalespline._terms.field.field_mesh import from_runs
from scalespline._terms.field.level import PIVOT, Level
from scalespline._terms.field.mesh import Mesh

Made = TypeVar("Made")

BLOCKS_A_CELL, SHADOWS_A_CELL = 8, 4  # the rim's and the shadow's, along one of the level above
_SAMPLE_MARGIN = 2  # nodes, within which a square's loose edge can bend
_STIFF = 0.1  # edf for each row, or for each cell if those are fewer
_FAR_FROM_ROWS = 10.0  # times the usual mean square of the residuals
_MOST_ADDED_SQUARES, _SPOKEN_FOR = 6, 4  # The second is a distance, in squares.
_TAPER = 0.5  # its width, in cells of the level above


@dataclass(frozen=True)
class Tiling:
    """A tile is at most `side` cells across, and a cell of the level above is `ratio` of them.

    The level's parameters are chosen on a sample of the rows: those in some `squares` of
    `square_side` cells, which are given by their indices.
    """

    side: int
    ratio: int
    square_side: int
    squares: np.ndarray
    _made: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tiling, (self.side, self.ratio, self.square_side, self.squares)

    @property
    def block(self) -> int:
        """The side of the squares in which nodes are kept or left out."""
        return max(self.ratio // BLOCKS_A_CELL, 1)

    def sampled(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Which positions, in cells, lie in its squares."""
        side, chosen = self.square_side, np.zeros(len(u), bool)
        low, high = (np.array([end(u), end(v)]) // side for end in (np.min, np.max))
        for i, j in (
            side * self.squares[((self.squares >= low) & (self.squares <= high)).all(axis=1)]
        ):
            chosen |= (u >= i) & (u < i + side) & (v >= j) & (v < j + side)
        return chosen


@dataclass(frozen=True, eq=False)
class TiledLevel(Level):
    """Its `sample` is not `tiled`, but has the same parameters."""

    mesh: Mesh
    tiling: Tiling = field(kw_only=True)
    sampled: bool = field(default=False, kw_only=True)

    @classmethod
    def of(cls, level: Level, tiling: Tiling) -> Self:
        return cls(**vars(level), tiling=tiling)

    @property
    def tiled(self) -> bool:
        return not self.sampled

    @property
    def free(self) -> dict[str, Parameter]:
        """Rows that call for so many cells mostly show little tension. A draft keeps it."""
        return (own := super().free) | {"tension": replace(own["tension"], start=0.03)}

    @property
    def _first_reach(self) -> float:
        """The sample's squares are too small to ask for a long range, but can refuse one."""
        return self.longest / 1.5

    def once(self, name: Hashable, make: Callable[[], Made]) -> Made:
        """What depends on its meshes alone. A later solve then finds its patterns analysed."""
        if (key := (name, self.mesh)) not in (made := self.tiling._made):
            made[key] = make()
        return made[key]

    def sample(self) -> Self:
        """The level on only the nodes in and around the sampled squares, with loose edges."""
        return replace(self, mesh=self.once("sample", self._sampled_mesh), sampled=True)

    def _sampled_mesh(self) -> Mesh:
        side, height = self.tiling.square_side, self.mesh.shape[1]
        moves = np.arange(-_SAMPLE_MARGIN, side + 2 + _SAMPLE_MARGIN)
        i, j = (side * self.tiling.squares[:, axis, None, None] for axis in (0, 1))
        i, j = np.broadcast_arrays(*self.mesh.folded(i + moves[:, None], j + moves))
        keys = np.unique((i * height + j)[self.mesh.places(i, j) >= 0])
        return replace(self.mesh.with_nodes(keys), loose=True)

    def resampled(self, edf: np.ndarray, misfit: np.ndarray) -> Self | None:
        """With further squares where a stiff fit is far from its rows, unless it has one there.

        The arguments are by node of the mesh's windows: the level's edf; and the rows, with their
        squared residuals. Such a place may be noisy, or it may be rough, which only a square shows.
        """
        windows, tiling = self.mesh.windows, self.tiling
        edf, rows, squares = (windows.pooled(each, 1.0) for each in (edf, *misfit.T))
        ratio = round(windows.step[0] / self.mesh.step[0])
        filled = np.flatnonzero(misfit[:, 0] > np.median(misfit[misfit[:, 0] > 0, 0]) / 2)
        variances = squares[filled] / rows[filled]
        stiff = edf[filled] < _STIFF * np.minimum(rows[filled], ratio**2)
        missed = filled[stiff & (variances > _FAR_FROM_ROWS * np.median(variances))]
        cells = (windows.indices[missed[np.argsort(-squares[missed])]] - 0.5) * ratio
        places, first = np.unique(cells // tiling.square_side, axis=0, return_index=True)
        places = places[np.argsort(first)].astype(np.int64)
        apart = np.abs(places[:, None] - tiling.squares).max(axis=2)
        # A square that lies in such a place speaks for those about it.
        places = places[(apart[:, (apart == 0).any(axis=0)] > _SPOKEN_FOR).all(axis=1)]
        if not len(places):
            return None
        wider = np.unique(np.r_[tiling.squares, places[:_MOST_ADDED_SQUARES]], axis=0)
        # The sums go with the mesh, and must be made again.
        return replace(self, mesh=replace(self.mesh), tiling=replace(tiling, squares=wider))

    @property
    def _blocks(self) -> Mesh:
        """A node for each block, at its centre."""
        return self.once("blocks", self._block_mesh)

    def _block_mesh(self) -> Mesh:
        side, (lines, first, after) = self.tiling.block, self.mesh.segments
        centre, lattice = side // 2 + 1, self.mesh.lattice(side)
        own = (lines - centre) % side == 0
        keys = ((lines[own] - centre) // side + 1) * lattice.shape[1]
        ends = (keys + 1 - (centre - each[own]) // side for each in (first, after))
        return lattice.with_nodes(from_runs(*ends))

    @property
    def rim(self) -> tuple[Mesh, np.ndarray]:
        return self._blocks, (self._blocks.depths - 0.5) * self.tiling.block + 0.5

    @cached_property
    def taper(self) -> tuple[Mesh, np.ndarray]:
        """A smooth surface that rises from 0 at the level's edge, and is 1 wherever rows lay."""
        t = ((self._blocks.depths - 1) * self.tiling.block / (_TAPER * self.tiling.ratio)).clip(
            0, 1
        )
        return self._blocks, (t * t * (3 - 2 * t)).astype(float)

    @property
    def factors(self) -> tuple[np.ndarray, list[float], float]:
        """L's energy in a square of four nodes, the two κ², and what multiplies their product."""
        energy = np.tensordot(self._anisotropy, self.mesh.square_energies, 1)
        return energy, self._shifts, float(np.prod(np.add(self._shifts, PIVOT))) ** -1

    def stored(self) -> dict[str, Any]:
        """Without the ratio, which the meshes show."""
        tiling = {name: getattr(self.tiling, name) for name in ("side", "square_side", "squares")}
        return super().stored() | {"tiling": tiling}


@dataclass(frozen=True, eq=False)
class Shadow(Level):
    """A tiled level, if it could take only the shapes that the level above can, times its taper."""

    matrix: sparse.csr_array = field(kw_only=True)

    @property
    def identity(self) -> Any:
        """Not the mesh itself, since the level above has another pattern on that."""
        return self.mesh.lookup  # type: ignore[attr-defined]

    @property
    def free(self) -> dict[str, Parameter]:
        return {}

    def precision(self) -> Any:
        return self.matrix

    def log_determinant(self) -> float:
        """It is only ever added and taken away again, so it is left out."""
        return 0.0
