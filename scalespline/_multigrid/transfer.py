"""Between a lattice of quadratic B-splines and a coarser one that it contains.

The prolongation P gives a coarse surface's coefficients on the fine lattice. It is a product of
two one-dimensional ones, and keeps a band a band: both P'·A·P and the band of P·C·P'.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scalespline._compiled import compiled
from scalespline._lanes import add_lanes, lanes
from scalespline._multigrid.bands import OFFSETS, SLOTS
from scalespline._multigrid.boxes import Box


class Axis(NamedTuple):
    """By fine node n and offset d from −2 to 2: the three coarse nodes that make up node n + d.

    They are `nodes`[n, d + 2], with the `weights` beside them. Any that is absent has no weight.
    """

    nodes: np.ndarray
    weights: np.ndarray
    size: int

    @classmethod
    def of(cls, fine: np.ndarray, ratio: int, starts: np.ndarray | int, size: int) -> "Axis":
        """The coarse nodes are the `size` from `starts`, which may differ by fine node."""
        first, t = np.divmod((fine[:, None] + np.arange(-2, 3) - 0.5) / ratio, 1)
        splines = np.stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t * t / 2], axis=-1)
        weights = splines + np.array([-1, 2, -1]) / (8 * ratio**2)
        nodes = (first.astype(np.int64) - np.reshape(starts, (-1, 1)))[..., None] + np.arange(3)
        weights[(nodes < 0) | (nodes >= size) | (weights < 1e-12)] = 0
        return cls(nodes.clip(0, size - 1), weights, size)

    def as_sparse(self) -> sparse.csr_array:
        count = len(self.nodes)
        entries = self.weights[:, 2].ravel(), (np.arange(3 * count) // 3, self.nodes[:, 2].ravel())
        return sparse.csr_array(entries, shape=(count, self.size))


@functools.lru_cache(maxsize=1024)
def _axis(fine: range, coarse: range, ratio: int) -> Axis:
    return Axis.of(np.array(fine), ratio, coarse.start, len(coarse))


@compiled
def add_multiple(out: np.ndarray, factor: float, values: np.ndarray) -> None:
    for j in range(len(out)):
        out[j] += factor * values[j]


@compiled
def _restrict(down: Axis, across: Axis, values: np.ndarray) -> np.ndarray:
    lines = np.zeros((down.size, values.shape[1]), values.dtype)
    for i in range(len(values)):
        for p in range(3):
            weight = down.weights[i, 2, p]
            if weight > 0:
                add_multiple(lines[down.nodes[i, 2, p]], values.dtype.type(weight), values[i])
    out = np.zeros((down.size, across.size), values.dtype)
    for first in range(0, down.size, 16):  # Sums along one line would wait for each other.
        for j in range(values.shape[1]):
            for p in range(3):
                weight = across.weights[j, 2, p]
                if weight > 0:
                    column, factor = np.uint64(across.nodes[j, 2, p]), values.dtype.type(weight)
                    for i in range(np.uint64(first), np.uint64(min(first + 16, down.size))):
                        out[i, column] += factor * lines[i, j]
    return out


@compiled
def _add_prolonged(down: Axis, across: Axis, values: np.ndarray, out: np.ndarray) -> None:
    lines = np.empty((down.size, out.shape[1]), out.dtype)
    for i in range(down.size):
        for j in range(out.shape[1]):
            total = 0.0
            for p in range(3):
                total += across.weights[j, 2, p] * values[i, np.uint64(across.nodes[j, 2, p])]
            lines[i, j] = total
    for i in range(len(out)):
        for p in range(3):
            weight = down.weights[i, 2, p]
            if weight > 0:
                add_multiple(out[i], out.dtype.type(weight), lines[down.nodes[i, 2, p]])


@compiled
def _terms(axis: Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of P'·A·P along one axis: each one's places in A and in the result, and its weight."""
    columns, count = len(axis.nodes), 0
    sources, targets = np.empty(45 * columns, np.uint32), np.empty(45 * columns, np.uint32)
    weights = np.empty(45 * columns)
    for j in range(columns):
        for b in range(max(2 - j, 0), min(columns + 2 - j, 5)):
            for p in range(3):
                for q in range(3):
                    weights[count], column = (
                        axis.weights[j, 2, p] * axis.weights[j, b, q],
                        axis.nodes[j, 2, p],
                    )
                    sources[count], targets[count] = (
                        b * columns + j,
                        4 * column + axis.nodes[j, b, q] + 2,
                    )
                    count += weights[count] > 0
    return sources[:count], targets[:count], weights[:count]


@compiled
def _coarsen(down: Axis, across: Axis, band: np.ndarray, out: np.ndarray) -> None:
    """With the band as H + H', each line of P'·H·P has all 25 offsets. Half go to other lines."""
    lines, columns = band.shape[0], band.shape[2]
    sums, line = np.empty((across.size, 5, 5)), np.empty((5, 5 * columns))
    sources, targets, weights = _terms(across)
    for coarse in range(down.size):
        line.fill(0)
        for i in range(lines):
            for p in range(3):
                if down.nodes[i, 2, p] != coarse or not down.weights[i, 2, p]:
                    continue
                for slot in range(min(SLOTS, 5 * (lines - i) - 2)):
                    a = (slot + 2) // 5
                    for q in range(3):
                        weight = down.weights[i, 2, p] * down.weights[i, 2 + a, q]
                        if weight > 0:
                            own = line[down.nodes[i, 2 + a, q] - coarse + 2]
                            own = own[(slot - 5 * a + 2) * columns :][:columns]
                            add_multiple(own, weight if slot else weight / 2, band[i, slot])
        sums.fill(0)
        for k in range(len(weights)):
            at, target = sources[k], 5 * np.int64(targets[k])
            head = lanes(line[0, at], line[1, at], line[2, at], line[3, at])
            add_lanes(sums, target, head * weights[k], 4)
            add_lanes(sums, target + 4, lanes(line[4, at], 0.0, 0.0, 0.0) * weights[k], 1)
        for slot in range(SLOTS):
            a = (slot + 2) // 5
            b, own, mirrored = slot - 5 * a, out[coarse, slot], out[max(coarse - a, 0), slot]
            for j in range(across.size):
                own[j] += sums[j, 2 + b, 2 + a]
            for j in range(max(-b, 0), across.size - max(b, 0) if coarse >= a else 0):
                mirrored[np.uint64(j)] += sums[np.uint64(j + b), 2 - b, 2 - a]


@compiled
def _add_refined(down: Axis, across: Axis, whole: np.ndarray, out: np.ndarray) -> None:
    """`whole` has each node's 25 offsets, by column and then by line. Many nodes have none."""
    columns = out.shape[2]
    recent, held = np.empty((4, 5, 5, columns)), np.full(4, -1)
    for i in range(len(out)):
        for p in range(3):
            if not down.weights[i, 2, p]:
                continue
            coarse = down.nodes[i, 2, p]
            line = recent[coarse % 4]
            if held[coarse % 4] != coarse:
                held[coarse % 4] = coarse
                line.fill(0)
                for j in range(columns):
                    for r in range(3):
                        column = across.nodes[j, 2, r]
                        if not (across.weights[j, 2, r] and whole[coarse, column, 2, 2]):
                            continue
                        for b in range(5):
                            for q in range(3):
                                weight = across.weights[j, 2, r] * across.weights[j, b, q]
                                if weight > 0:
                                    offset = np.uint64(across.nodes[j, b, q] - column + 2)
                                    for a in range(5):
                                        own = whole[coarse, np.uint64(column), offset, a]
                                        line[a, b, j] += weight * own
            for slot in range(SLOTS):
                a = (slot + 2) // 5
                for q in range(3):
                    weight = down.weights[i, 2, p] * down.weights[i, 2 + a, q]
                    if weight > 0:
                        source = line[down.nodes[i, 2 + a, q] - coarse + 2, slot - 5 * a + 2]
                        add_multiple(out[i, slot], weight, source)


class Transfer(NamedTuple):
    down: Axis
    across: Axis

    @classmethod
    def between(cls, fine: Box, coarse: Box, ratio: int) -> "Transfer":
        return cls(*(_axis(a, b, ratio) for a, b in zip(fine, coarse, strict=True)))

    def restricted(self, values: np.ndarray) -> np.ndarray:
        """P'·values."""
        return _restrict(*self, np.ascontiguousarray(values))

    def add_prolonged(self, values: np.ndarray, out: np.ndarray) -> None:
        _add_prolonged(*self, np.ascontiguousarray(values), out)

    def prolonged(self, values: np.ndarray) -> np.ndarray:
        """P·values."""
        self.add_prolonged(values, out := np.zeros([len(each.nodes) for each in self]))
        return out

    def as_sparse(self) -> sparse.csr_array:
        return sparse.kron(self.down.as_sparse(), self.across.as_sparse(), "csr")

    def coarsened(self, band: np.ndarray) -> np.ndarray:
        """P'·band·P."""
        _coarsen(*self, band, out := np.zeros((self.down.size, SLOTS, self.across.size)))
        return out

    def add_refined(self, band: np.ndarray, out: np.ndarray) -> None:
        """Add the band of P·C·P', given that of C."""
        lines, columns = self.down.size, self.across.size
        whole = np.zeros((lines + 2, columns + 4, 5, 5))
        for slot, (a, b) in enumerate(OFFSETS):
            whole[:lines, 2:-2, 2 + b, 2 + a] = band[:, slot]
            whole[a:, 2 + b :, 2 - b, 2 - a][:lines, :columns] = band[:, slot]
        _add_refined(*self, np.ascontiguousarray(whole[:lines, 2:-2]), out)
