"""Conjugate gradients on all of a tiled model's sparse coefficients.

The preconditioner is a sum of two parts. A V-cycle on each tile's window deals with whatever is
narrower than a cell of the lattice above. A direct system deals with the rest: in it the finest
level is replaced by its shadow, which can take only the shapes that the lattice above can.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scalespline._cluster.shelf import Held, Shelf
from scalespline._errors import ScalesplineError
from scalespline._multigrid import tile_steps
from scalespline._multigrid.nest import Nest
from scalespline._multigrid.tile_steps import Fine

MOST_ITERATIONS = 400


class Right(NamedTuple):
    """A right-hand side. `begin` makes a tile's part of it from its own item of `by_tile`."""

    outline: np.ndarray
    begin: Callable[..., Any]
    by_tile: Sequence[Any]


class Solution(NamedTuple):
    """The outline's coefficients and their residuals, and each tile's `Iterate`."""

    outline: np.ndarray
    residual: np.ndarray
    tiles: list[Held]
    iterations: int


@dataclass(eq=False)
class TiledSystem:
    """`outline` is A among the groups and the outline.

    `lifted` is the tiles' Z'WZ, for the lattice above.
    """

    nest: Nest
    fine: Fine
    sums: list[Held]
    outline: sparse.csr_array
    lifted: sparse.csr_array
    shelf: Shelf

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @cached_property
    def held_fine(self) -> Held:
        return self.shelf.hold(self.fine)

    @cached_property
    def _neighbours(self) -> list[list[int]]:
        return [self.nest.grid.neighbours(k) for k in range(len(self.sums))]

    def _around(self, values: list[Held]) -> list[list[Held]]:
        return [[values[k] for k in near] for near in self._neighbours]

    def run(
        self, function: Callable[..., Any], *arguments: Any, label: str = ""
    ) -> tuple[Any, ...]:
        """For each tile. An argument that is a list has an item for each."""
        count = len(self.sums)
        columns = (each if isinstance(each, list) else [each] * count for each in arguments)
        return self.shelf.run(function, list(zip(*columns, strict=True)), label)

    @cached_property
    def _prepared(self) -> list[Held]:
        tiles, sums = list(range(len(self.sums))), self._around(self.sums)
        arguments = self.held_fine, tiles, self._neighbours, sums
        return self.run(tile_steps.prepare, *arguments, label="preparing tiles")[1]

    def release(self) -> None:
        """Free the V-cycles."""
        vars(self).pop("_prepared", None)

    def solve(
        self,
        right: Right,
        coarse: Callable[[np.ndarray], np.ndarray],
        allowed: Callable[[float], float],
    ) -> Solution:
        """`coarse` solves the direct system, of the outline and then the shadow.

        It stops when r'M⁻¹r, which is about the error's energy, is what is `allowed` at the present
        estimate of b'A⁻¹b. The first step is the direct system's alone.
        """
        nest, prepared, size = self.nest, self._prepared, len(right.outline)
        parts, iterates = self.run(right.begin, prepared, self.sums, list(right.by_tile))
        solution, residual, direction = np.zeros(size), right.outline.copy(), np.zeros(size)
        gains, explained, last_gain = [0.0], 0.0, math.inf
        directions: Any = None
        with self.shelf.progress("solving", None) as bar:
            for iteration in range(MOST_ITERATIONS):
                both = np.r_[residual, nest.total(parts)]
                gain = sum(gains) + both @ (correction := coarse(both))
                if iteration and gain <= allowed(explained):
                    return Solution(solution, residual, iterates, iteration)
                if not math.isfinite(gain):
                    break
                carried = gain / last_gain if iteration > 1 else 0.0
                direction, last_gain = correction[:size] + carried * direction, gain
                surface, groups = nest.lift @ direction, direction[: nest.groups]
                pairs = zip(nest.by_tile(correction[size:]), nest.by_tile(surface), strict=True)
                around, given = self._around(iterates), [(*each, groups) for each in pairs]
                found, directions = self.run(
                    tile_steps.turn,
                    prepared,
                    self.sums,
                    iterates,
                    around,
                    directions,
                    carried,
                    given,
                )
                slopes, curvatures, pulls = zip(*found, strict=True)
                pull = nest.total(each.above for each in pulls) - self.lifted @ surface
                product = self.outline @ direction + pull @ nest.lift
                product[: nest.groups] += sum(each.groups for each in pulls)
                slope = sum(slopes) + direction @ residual
                curvature = sum(curvatures) + direction @ product
                length = slope / curvature if curvature > 0 else 0.0
                solution, residual = solution + length * direction, residual - length * product
                explained += length * slope
                step = iterates, directions, around, self._around(directions), length
                found, iterates = self.run(tile_steps.advance, prepared, *step)
                gains, parts = zip(*found, strict=True)  # type: ignore[assignment]
                bar.update()
        raise ScalesplineError(
            f"The solution for {self.fine.level.label} did not converge in {iteration + 1} "
            "iterations, so there is no map. That can happen where some rows weigh far more than "
            "their neighbours. Use a wider resolution=, or more even weights."
        )

    def write(self, tiles: Sequence[Held], out: np.ndarray) -> None:
        """Put each tile's values at its own nodes of the finest level."""
        grid = self.nest.grid
        for tile, held in enumerate(tiles):
            places = grid.mesh.places(*grid.core(tile).indices)
            out[places[places >= 0]] = held.get()[1:-1, 1:-1][places >= 0]
