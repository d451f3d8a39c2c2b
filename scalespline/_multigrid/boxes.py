"""Rectangles of a lattice's nodes, and sums of arrays that lie on them.

An array on a box has the box's two axes first and last. Between them a band has its slots.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from scalespline._multigrid.bands import OFFSETS, REACH


class Box(NamedTuple):
    """The nodes (i, j) with i in `lines` and j in `columns`."""

    lines: range
    columns: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lines), len(self.columns)

    @property
    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """They broadcast to its shape."""
        return np.arange(self.lines.start, self.lines.stop)[:, None], np.arange(
            self.columns.start, self.columns.stop
        )

    def in_cells(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From its corner, for positions in the cells whose nodes it has. Rounding stays within."""
        pairs = zip((u, v), self, strict=True)
        u, v = ((each - k.start).clip(0, len(k) - REACH - 1e-9) for each, k in pairs)
        return u, v

    def grown(self, before: int, after: int) -> "Box":
        return Box(*(range(each.start - before, each.stop + after) for each in self))

    def moved(self, down: int, across: int) -> "Box":
        pairs = zip(self, (down, across), strict=True)
        return Box(*(range(each.start + move, each.stop + move) for each, move in pairs))

    def turned(self) -> "Box":
        """By half a turn about the lattice's origin, which lies between the nodes 0 and 1."""
        return Box(*(range(2 - each.stop, 2 - each.start) for each in self))

    def shared(self, other: "Box") -> "Box":
        pairs = zip(self, other, strict=True)
        return Box(*(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs))

    def slices(self, inner: "Box") -> tuple[slice, ...]:
        """Where a box within it lies in its arrays."""
        pairs = zip(self, inner, strict=True)
        return tuple(slice(b.start - a.start, b.stop - a.start) for a, b in pairs)

    def reaching(self, ratio: int) -> "Box":
        """On a lattice of `ratio` times the step, the nodes whose B-splines include any of its."""
        return Box(*(range(k.start // ratio, (k.stop + 2 * ratio - 3) // ratio + 1) for k in self))

    def within(self) -> "Box":
        """On a lattice of twice the step, the nodes whose B-splines are made of its alone."""
        return Box(*(range((each.start + 3) // 2, each.stop // 2) for each in self))


class Patch(NamedTuple):
    box: Box
    values: np.ndarray

    def on(self, inner: Box) -> np.ndarray:
        lines, columns = self.box.slices(inner)
        return self.values[lines, ..., columns]

    def turned(self) -> "Patch":
        """A band's entries pass to their other nodes, which now come first."""
        values, box = self.values[::-1, ..., ::-1], self.box.turned()
        if values.ndim == 2:
            return Patch(box, values)
        turned = Patch(box.grown(REACH, REACH), _zeros(box.grown(REACH, REACH), values))
        for slot, (a, b) in enumerate(OFFSETS):
            turned.on(box.moved(-a, -b))[:, slot] = values[:, slot]
        return turned


def _zeros(box: Box, like: np.ndarray) -> np.ndarray:
    return np.zeros((box.shape[0], *like.shape[1:-1], box.shape[1]), like.dtype)


def _moves(box: Box, target: Box, fold: int) -> Iterator[tuple[int, ...]]:
    """The whole periods that bring the box to meet the target."""
    period = 2 * fold
    return itertools.product(
        *(
            range(((b.start - a.stop) // period + 1) * period, b.stop - a.start, period)
            for a, b in zip(box, target, strict=True)
        )
    )


def meets(box: Box, target: Box, fold: int) -> bool:
    if not fold:
        return all(box.shared(target).shape)
    return any(any(True for _ in _moves(each, target, fold)) for each in (box, box.turned()))


def _images(patch: Patch, target: Box, fold: int) -> Iterator[Patch]:
    if not fold:
        yield patch
        return
    for move in _moves(patch.box, target, fold):
        yield Patch(patch.box.moved(*move), patch.values)
    for down, across in _moves(patch.box.turned(), target.grown(REACH, REACH), fold):
        source = target.grown(REACH, REACH).moved(-down, -across).turned().shared(patch.box)
        turned = Patch(source, patch.on(source)).turned()
        yield Patch(turned.box.moved(down, across), turned.values)


def add_patches(total: Patch, patches: Iterable[Patch], fold: int, factor: float = 1.0) -> None:
    """A lattice with a `fold` repeats after twice so many cells each way, and after half a turn."""
    for image in (each for patch in patches for each in _images(patch, total.box, fold)):
        if all((common := total.box.shared(image.box)).shape):
            total.on(common)[...] += image.on(common) if factor == 1 else factor * image.on(common)


def assembled(box: Box, patches: Iterable[Patch], fold: int = 0) -> np.ndarray:
    """The sum of one or more patches, on a box."""
    patches = list(patches)
    add_patches(total := Patch(box, _zeros(box, patches[0].values)), patches, fold)
    return total.values
