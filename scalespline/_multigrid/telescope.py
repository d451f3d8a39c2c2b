"""The covariance of a tiled level's neighbouring coefficients, from small windows at every scale.

A window gives the covariance within it when all outside is known. Among rows that is the whole
covariance, but in a gap it lacks the errors that are wider than the window. Those are smooth, so a
lattice of twice the step can carry them: they are its covariance, less what it gives for the same
window. Its own covariance is found in the same way, from windows that are twice as wide.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scalespline._multigrid.bands import SLOTS
from scalespline._multigrid.boxes import Box, Patch, assembled
from scalespline._multigrid.transfer import Axis, Transfer
from scalespline._multigrid.windows import window_inverses

_CORE = (32, 8)  # The work on a node grows with the square of the second.
_MARGIN, _COARSE_MARGIN = 4, 6  # A coarse lattice errs at a gap's edge, so it is called on later.


class Windows(NamedTuple):
    """Those whose `cores` cover a box. Each reaches a `margin` further."""

    cores: Box
    margin: int

    @classmethod
    def over(cls, box: Box, depth: int) -> "Windows":
        """They begin at even nodes, so that each holds the same nodes of the next lattice."""
        starts = (each.start - each.start % 2 for each in box)
        axes = zip(starts, box, _CORE, strict=True)
        return cls(
            Box(*(range(a, b.stop + (a - b.stop) % core) for a, b, core in axes)),
            _COARSE_MARGIN if depth else _MARGIN,
        )

    @property
    def box(self) -> Box:
        return self.cores.grown(self.margin, self.margin)

    def holding(self, marks: Patch) -> np.ndarray:
        """Which cores have a node that is marked."""
        own = assembled(self.cores, [marks])
        return np.asarray(
            own.reshape(-1, _CORE[0], own.shape[1] // _CORE[1], _CORE[1]).any(axis=(1, 3))
        )

    def inverses(self, band: np.ndarray, chosen: np.ndarray) -> Patch:
        """From the matrix on its `box`. The last slot has the pivots of a factorisation."""
        shape = _CORE[0] + 2 * self.margin, _CORE[1] + 2 * self.margin
        return Patch(self.cores, window_inverses(band, chosen, _CORE, shape, self.margin))

    def above(self, chosen: np.ndarray) -> Patch:
        """Marks at the next lattice's nodes that reach some cores."""
        marks, box = np.kron(chosen, np.ones(_CORE, np.float32)), self.cores.reaching(2)
        return Patch(box, Transfer.between(self.cores, box, 2).restricted(marks) > 0)

    def add_wider(
        self, covariance: Patch, chosen: np.ndarray, coarse: np.ndarray, wider: Patch
    ) -> None:
        """To some windows' `covariance`, from the next lattice's matrix and its covariance.

        The windows' nodes on that lattice are laid side by side, so that each has its own copies.
        """
        pitch, within = (_CORE[0] // 2, _CORE[1] // 2), self.box.within()
        shape = pitch[0] + self.margin - 1, pitch[1] + self.margin - 1
        known = window_inverses(coarse, chosen, pitch, shape, 0)[:, :SLOTS]
        axes, copies = [], []
        for fine, own, given, step, side in zip(
            self.cores, within, wider.box, pitch, shape, strict=True
        ):
            windows, count = np.arange(len(fine)) // (2 * step), len(fine) // (2 * step)
            axis = Axis.of(np.array(fine), 2, own.start + step * windows, side)
            axes.append(
                Axis(axis.nodes + side * windows[:, None, None], axis.weights, side * count)
            )
            nodes = own.start + (step * np.arange(count)[:, None] + np.arange(side)).ravel()
            copies.append((nodes - given.start).clip(0, len(given) - 1))
        beyond = wider.values[copies[0], :SLOTS].take(copies[1], axis=2) - known
        beyond *= np.kron(chosen, np.ones(shape, bool))[:, None]
        Transfer(*axes).add_refined(beyond, covariance.values)


def reach(depth: int) -> int:
    """How many cells beyond a box `add_wider_errors` may ask for the matrix of a lattice."""
    return (max(_CORE) + _COARSE_MARGIN + 4) * 2**depth


def add_wider_errors(
    covariance: Patch, wanted: Patch, matrix_on: Callable[[Box, int], np.ndarray], depths: int
) -> None:
    """To the covariance that the finest windows give over a box, at the nodes that are `wanted`.

    `matrix_on` gives the matrix on any box of the lattice of a depth, up to `depths`.
    """

    def add(covariance: Patch, box: Box, chosen: np.ndarray, depth: int) -> None:
        own, above = Windows.over(box, depth), box.reaching(2)
        coarser = Windows.over(above, depth + 1)
        needed = coarser.holding(Patch(above, own.above(chosen).on(above)))
        wider = coarser.inverses(matrix_on(coarser.box, depth + 1), needed)
        if depth + 1 < depths:
            add(wider, above, needed, depth + 1)
        own.add_wider(covariance, chosen, matrix_on(own.box.within(), depth + 1), wider)

    add(covariance, wanted.box, Windows.over(wanted.box, 0).holding(wanted), 0)
