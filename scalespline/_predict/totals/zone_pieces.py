"""The tally of one tile of a grid, or of one partition of a table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scalespline._data.columns import frame_from
from scalespline._data.places.position import Conversion
from scalespline._data.table import Frame
from scalespline._errors import ScalesplineError
from scalespline._maps.tiling import Painter
from scalespline._predict.predictor import Predictor
from scalespline._predict.totals.polygons import Polygons
from scalespline._predict.totals.tally import Key, Tallier, Tally, merge, zones_of
from scalespline._survey.rows import take

Rows = np.ndarray | slice


@dataclass(frozen=True)
class Zoning:
    """`by` holds names of columns, and perhaps polygons, which are laid over the `position`.

    A cell's area is `unit` times its values in the columns `areas`.
    """

    by: tuple[str | Polygons, ...]
    position: tuple[str, ...]
    areas: tuple[str, ...]
    unit: float

    def place(
        self, columns: Mapping[str, Any], shape: tuple[int, ...]
    ) -> tuple[Rows, np.ndarray, np.ndarray, list[Key]]:
        """The cells that are in a zone, once for each; and their areas and zones, and the keys.

        The columns broadcast to `shape`.
        """

        def flat(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, shape).ravel()

        rows: Rows = slice(None)
        coded: dict[int, tuple[np.ndarray, Any]] = {}
        for index, each in enumerate(self.by):
            if isinstance(each, Polygons):
                rows, owners = each.members(
                    *(flat(columns[k]).astype(float, copy=False) for k in self.position)
                )
                coded[index] = owners, each.names
        for index, each in enumerate(self.by):
            if isinstance(each, str):
                codes, values = pd.factorize(columns[each].ravel())
                coded[index] = flat(codes.reshape(columns[each].shape))[rows], np.asarray(values)
        if any(codes.min(initial=0) < 0 for codes, _ in coded.values()):
            named = np.flatnonzero(np.logical_and.reduce([k >= 0 for k, _ in coded.values()]))
            rows = named if isinstance(rows, slice) else rows[named]
            coded = {index: (codes[named], values) for index, (codes, values) in coded.items()}
        area = np.full((1,) * len(shape), self.unit)
        for name in self.areas:
            if columns[name].dtype.kind not in "biuf":
                raise ScalesplineError("The variable that area names must hold numbers.")
            area = area * columns[name]
        area = flat(area)[rows]
        if (odd := area[(area < 0) | (area == np.inf)]).size:
            raise ScalesplineError(f"An area must be finite and not negative; found {odd[0]:g}.")
        return rows, area, *zones_of([coded[index] for index in sorted(coded)], len(area))


@dataclass(frozen=True)
class TileTallier:
    """It takes a block for each of `names`, with size 1 along the dimensions that it lacks."""

    tallier: Tallier
    zoning: Zoning
    names: tuple[str, ...]
    conversion: Conversion | None

    def tally(self, number: int, *blocks: np.ndarray) -> Tally:
        shape = np.broadcast_shapes(*(block.shape for block in blocks))
        columns = dict(zip(self.names, blocks, strict=True))
        kinds = self.tallier.predictors[0].inputs
        rows, area, zones, keys = self.zoning.place(columns, shape)
        own = {name: np.broadcast_to(columns[name], shape).ravel()[rows] for name in kinds}
        if self.conversion:
            x, y = self.conversion.coords
            own[x], own[y] = self.conversion.convert(own[x], own[y])

        def shortcut(predictor: Predictor) -> dict[str, np.ndarray] | None:
            inputs = tuple(columns[name] for name in kinds)
            layers = Painter(predictor, tuple(kinds), self.conversion).crossed(inputs)
            return layers and take(layers, rows)

        return self.tallier(frame_from(own, kinds), area, zones, keys, [number], shortcut)


def tally_tile(tallier: TileTallier, number: int, *blocks: np.ndarray) -> Tally:
    return tallier.tally(number, *blocks)


def tally_rows(frames: Iterable[Frame], tallier: Tallier, zoning: Zoning, number: int) -> Tally:
    total = Tally([], np.zeros(0), np.zeros(0), np.zeros(0), [])
    for batch, frame in enumerate(frames):
        rows, area, zones, keys = zoning.place(frame, (len(next(iter(frame.values()))),))
        own = {name: frame[name][rows] for name in tallier.predictors[0].inputs}
        total = merge(total, tallier(own, area, zones, keys, [number, batch]))
    return total
