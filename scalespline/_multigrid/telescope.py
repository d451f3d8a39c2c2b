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
from scalespline._multigrid.boxes import Box, Patch
from scalespline._multigrid.transfer import Axis, Transfer
from scalespline._multigrid.windows import window_inverses

_CORE = 16
_MARGIN, _COARSE_MARGIN = 4, 6  # A coarse lattice errs at a gap's edge, so it is called on later.


class Windows(NamedTuple):
    """Those whose `cores` cover a box, on the lattice of some `depth`."""

    cores: Box
    depth: int

    @classmethod
    def over(cls, box: Box, depth: int) -> "Windows":
        """They begin at even nodes, so that each holds the same nodes of the next lattice."""
        starts = (each.start - each.start % 2 for each in box)
        pairs = zip(starts, box, strict=True)
        return cls(Box(*(range(a, b.stop + (a - b.stop) % _CORE) for a, b in pairs)), depth)

    @property
    def margin(self) -> int:
        return _COARSE_MARGIN if self.depth else _MARGIN

    @property
    def box(self) -> Box:
        return self.cores.grown(self.margin, self.margin)

    def _filled(self, marks: np.ndarray) -> np.ndarray:
        """Which cores have a node that is marked."""
        return np.asarray(marks.reshape(len(marks) // _CORE, _CORE, -1, _CORE).any(axis=(1, 3)))

    def inverses(self, band: np.ndarray) -> Patch:
        """From the matrix on its `box`. The last slot has the pivots of a factorisation."""
        chosen = self._filled(Patch(self.box, band[:, 0]).on(self.cores) > 0)
        side = _CORE + 2 * self.margin
        return Patch(self.cores, window_inverses(band, chosen, _CORE, side, self.margin))

    def add_wider(self, covariance: Patch, coarse: np.ndarray, wider: Patch) -> None:
        """To the windows' `covariance`, from the next lattice's matrix and its covariance.

        The windows' nodes on that lattice are laid side by side, so that each has its own copies.
        """
        pitch, side, within = _CORE // 2, _CORE // 2 + self.margin - 1, self.box.within()
        chosen = self._filled(covariance.values[:, 0] > 0)
        known = window_inverses(coarse, chosen, pitch, side, 0)[:, :SLOTS]
        axes, copies = [], []
        for fine, own, given in zip(self.cores, within, wider.box, strict=True):
            windows, count = np.arange(len(fine)) // _CORE, len(fine) // _CORE
            axis = Axis.of(np.array(fine), 2, own.start + pitch * windows, side)
            axes.append(
                Axis(axis.nodes + side * windows[:, None, None], axis.weights, side * count)
            )
            nodes = own.start + (pitch * np.arange(count)[:, None] + np.arange(side)).ravel()
            copies.append((nodes - given.start).clip(0, len(given) - 1))
        beyond = wider.values[copies[0], :SLOTS].take(copies[1], axis=2) - known
        Transfer(*axes).add_refined(beyond, covariance.values)


def reach(depth: int) -> int:
    """How many cells beyond a box `widened` may ask for the matrices."""
    return (_CORE + _COARSE_MARGIN + 4) * 2**depth


def widened(
    covariance: Patch, box: Box, matrix_on: Callable[[Box, int], np.ndarray], depths: int
) -> None:
    """Add the wider errors to the covariance that the finest lattice's windows give over a box.

    `matrix_on` gives the matrix on any box of the lattice of a depth, up to `depths`.
    """

    def add(covariance: Patch, box: Box, depth: int) -> None:
        own, above = Windows.over(box, depth), box.reaching(2)
        coarser = Windows.over(above, depth + 1)
        wider = coarser.inverses(matrix_on(coarser.box, depth + 1))
        if depth + 1 < depths:
            add(wider, above, depth + 1)
        own.add_wider(covariance, matrix_on(own.box.within(), depth + 1), wider)

    add(covariance, box, 0)
