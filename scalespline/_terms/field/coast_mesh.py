"""A mesh cut by a coast, so that nothing is shared across land however thin.

Each connected piece of a B-spline's support within the polygon has its own coefficient. Elements
are cut likewise, and a piece of one joins the pieces of its corners that it lies in. Energies and
areas count by the share that is within the polygon, which makes the coast a free edge.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import shapely
from scipy import sparse

from scalespline._terms.domain import from_bytes, polygons_of, to_bytes
from scalespline._terms.field.elements import Elements, assembled
from scalespline._terms.field.field_mesh import FieldMesh, OpenMesh, from_runs
from scalespline._terms.field.operators import Operators

_LEAST_WEIGHT = 0.1  # of a piece, however small, so that its coefficient's variance stays moderate
# Smaller shares are rounding's. A node's piece outlasts the pieces of elements that lie in it.
_NODE_SLIVER, _ELEMENT_SLIVER = 1e-12, 1e-9
_BOXES_AT_ONCE = 128


def _pieces(shape: Any, boxes: np.ndarray, sliver: float) -> tuple[np.ndarray, ...]:
    """Each piece's box, in order; its share of that; and its polygon, or None if it is the box.

    The shape is clipped to ever smaller groups of boxes, so that each meets little of a long coast.
    """
    found = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, object))]
    groups = [(shape, np.arange(len(boxes)))]
    while groups:
        outer, group = groups.pop()
        own = boxes[group]
        low, high = own[:, :2].min(axis=0), own[:, 2:].max(axis=0)
        frame = shapely.box(*low, *high)
        if shapely.covers(outer, frame):
            found.append((group, np.ones(len(group)), np.full(len(group), None)))
            continue
        clipped = shapely.multipolygons(polygons_of(shapely.intersection(outer, frame))[0])
        if clipped is None or clipped.is_empty:
            continue
        if len(group) > _BOXES_AT_ONCE:
            order = np.argsort(own[:, np.argmax(high - low)], kind="stable")
            groups += [(clipped, half) for half in np.array_split(group[order], 2)]
            continue
        shapely.prepare(clipped)
        squares = shapely.box(*own.T)
        full = shapely.covers(clipped, squares)
        cut = np.flatnonzero(~full & shapely.intersects(clipped, squares))
        parts, owners = polygons_of(shapely.intersection(clipped, squares[cut]))
        shares = shapely.area(parts) / shapely.area(squares[cut])[owners]
        found.append((group[full], np.ones(full.sum()), np.full(full.sum(), None)))
        found.append((group[cut][owners], shares, parts))
    owners, shares, parts = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(owners, kind="stable")
    order = order[shares[order] > sliver]
    return owners[order], shares[order], parts[order]


def _weights(shares: np.ndarray) -> np.ndarray:
    return _LEAST_WEIGHT + (1 - _LEAST_WEIGHT) * shares


@dataclass(frozen=True)
class Copies:
    """The pieces of a mesh's nodes, in the order of their `nodes`.

    Only those of a node that has several keep their `shapes`.
    """

    nodes: np.ndarray
    shares: np.ndarray
    shapes: np.ndarray

    def holding(self, base: OpenMesh, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The piece of each node in which its point lies, or −1 if the node has none."""
        starts = np.r_[0, np.bincount(self.nodes, minlength=base.size).cumsum()]
        first, counts = starts[nodes], starts[nodes + 1] - starts[nodes]
        found, several = np.where(counts > 0, first, -1), np.flatnonzero(counts > 1)
        if len(several):
            first, counts = first[several], counts[several]
            spots = shapely.points(base.beside(points[several], nodes[several]))
            asking = np.repeat(np.arange(len(spots)), counts)
            pieces = from_runs(first, first + counts)
            # The nearest piece is taken, since rounding may put a point just beyond the coast.
            order = np.lexsort((shapely.distance(spots[asking], self.shapes[pieces]), asking))
            found[several] = pieces[order[counts.cumsum() - counts]]
        return found


@dataclass(frozen=True, eq=False)
class CoastMesh(FieldMesh):
    """Its nodes are the `copies` of those of `base`. Points are taken to be within the coast.

    Each piece of an element has its `corners` among the copies, its place `sources` among the
    elements of `base`, and its `shares` of that.
    """

    kind: ClassVar[str] = "coast"

    base: OpenMesh
    free: bool
    copies: Copies
    corners: np.ndarray
    sources: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, base: OpenMesh, shape: Any, free: bool) -> Self:
        nodes, shares, shapes = _pieces(shape, base.supports(), _NODE_SLIVER)
        copies = Copies(nodes, shares, np.where(np.bincount(nodes)[nodes] > 1, shapes, None))  # type: ignore[call-overload]
        if base.degree == 1:  # A refinement's coefficients are independent.
            return cls(base, free, copies, np.zeros((0, 0), np.int32), nodes[:0], shares[:0])
        elements = base.elements()
        sources, shares, shapes = _pieces(shape, elements.boxes, _ELEMENT_SLIVER)
        points = elements.boxes[sources].reshape(-1, 2, 2).mean(axis=1)
        cut = shapely.is_geometry(shapes)
        points[cut] = shapely.get_coordinates(shapely.point_on_surface(shapes[cut]))
        corners = elements.corners[sources].astype(np.int32)
        kept = corners >= 0
        corners[kept] = copies.holding(base, corners[kept], points[np.nonzero(kept)[0]])
        return cls(base, free, copies, corners, sources, shares)

    def __post_init__(self) -> None:
        vars(self).update(degree=self.base.degree, step=self.base.step, ground=self.base.ground)

    @property
    def size(self) -> int:
        return len(self.copies.nodes)

    @property
    def whole(self) -> bool:
        return self.free

    @property
    def side(self) -> float:
        return self.base.side

    @property
    def directional(self) -> bool:
        return self.base.directional

    def columns(self, points: np.ndarray) -> sparse.csr_array:
        uncut = self.base.columns(points)
        at = np.repeat(points, np.diff(uncut.indptr), axis=0)
        pieces = self.copies.holding(self.base, uncut.indices, at)
        starts = np.r_[0, np.cumsum(used := pieces >= 0)][uncut.indptr].astype(np.int32)
        entries = uncut.data[used], pieces[used].astype(np.int32), starts
        return sparse.csr_array(entries, shape=(len(points), self.size))

    def elements(self) -> Elements:
        uncut = self.base.elements()
        energies = uncut.energies[:, self.sources] * _weights(self.shares)[:, None, None]
        areas = uncut.areas[self.copies.nodes] * _weights(self.copies.shares)
        return Elements(self.corners, energies, uncut.boxes[self.sources], areas)

    @cached_property
    def operators(self) -> Operators:
        parts = self.elements()
        return assembled(parts.corners, parts.energies, parts.areas, self.positions(), self.free)

    def centres(self) -> np.ndarray:
        return self.base.centres()[self.copies.nodes]

    def positions(self) -> np.ndarray:
        return self.base.positions()[self.copies.nodes]

    def overlaps(self, other: Any) -> sparse.csr_array:
        return self.base.overlaps(other.base)[self.copies.nodes][:, other.copies.nodes]

    @property
    def depths(self) -> np.ndarray:
        return self.base.depths[self.copies.nodes]

    def fade(self, points: np.ndarray) -> np.ndarray:
        return self.base.columns(points).sum(axis=1)

    def squares(self, points: np.ndarray) -> np.ndarray:
        return self.base.squares(points)

    def blocks(self, points: np.ndarray, side: float) -> np.ndarray:
        return self.base.blocks(points, side)

    def footprint(self, points: np.ndarray) -> np.ndarray:
        return self.base.footprint(points)

    @property
    def windows(self) -> OpenMesh:
        return self.base.windows

    def stored(self) -> dict[str, Any]:
        copies = self.copies
        shapes = shapely.GeometryCollection([*copies.shapes[shapely.is_geometry(copies.shapes)]])
        return {
            "kind": self.kind,
            "base": self.base.stored(),
            "free": self.free,
            "copies": {"nodes": copies.nodes, "shares": copies.shares, "shapes": to_bytes(shapes)},
            "elements": {"corners": self.corners, "sources": self.sources, "shares": self.shares},
        }

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Self:
        own = stored["copies"]
        nodes, shapes = own["nodes"], np.full(len(own["nodes"]), None)
        shapes[np.bincount(nodes)[nodes] > 1] = shapely.get_parts(from_bytes(own["shapes"]))
        copies = Copies(nodes, own["shares"], shapes)
        return cls(stored["base"], stored["free"], copies, **stored["elements"])
