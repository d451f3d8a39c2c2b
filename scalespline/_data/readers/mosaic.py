"""The tiles of one upright raster, laid on the cells that they share. One file is one tile."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scalespline._errors import ScalesplineError

if TYPE_CHECKING:
    from scalespline._data.readers.pixels import TiffFile

_SLACK = 0.01  # of a cell, for corners that were written with few digits
_LEAST_COVER = 1 / 16  # of the box round the tiles


@dataclass(frozen=True)
class Mosaic:
    """`starts` and `stops` hold each tile's rows and columns. `corner` and `steps` are (y, x)."""

    tiles: Sequence["TiffFile"]
    starts: np.ndarray
    stops: np.ndarray
    corner: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, tiles: Sequence["TiffFile"]) -> "Mosaic":
        first = tiles[0]
        affines, shapes = np.array([k.affine for k in tiles]), np.array([k.shape for k in tiles])
        steps, corners = affines[:, [4, 0]], affines[:, [5, 2]]
        near = (corners - corners[0]) / steps[0]
        far = near + shapes * steps / steps[0]
        starts = np.round(near).astype(int)
        stops = starts + shapes
        misfit = np.maximum(np.abs(near - starts), np.abs(far - stops)).max(axis=1)
        for i, tile in enumerate(tiles):
            name, middle = tile.file.name, (starts[i] + stops[i]) / 2
            if affines[i, [1, 3]].any():
                raise ScalesplineError(f"{name} is a rotated raster; warp it to north up first.")
            if misfit[i] > _SLACK or tile.bands != first.bands:
                raise ScalesplineError(
                    f"{name} has other cells or bands than {first.file.name}. "
                    "Make one raster of them with gdalwarp."
                )
            if np.count_nonzero(((starts < middle) & (middle < stops)).all(axis=1)) > 1:
                raise ScalesplineError(f"{name} lies over another file, so they are not tiles.")
        if shapes.prod(axis=1).sum() < _LEAST_COVER * np.prod(
            stops.max(0) - starts.min(0), dtype=float
        ):
            raise ScalesplineError(f"{first.file.name} and the other tiles lie far apart.")
        origin = starts.min(axis=0)
        return cls(
            tiles, starts - origin, stops - origin, corners[starts.argmin(0), [0, 1]], steps[0]
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stops.max(axis=0).tolist())

    def axes(self) -> dict[str, Any]:
        """The cells' centres, as the coordinates of a Dataset."""
        each_axis = zip("yx", self.corner, self.steps.tolist(), self.shape, strict=True)
        return {
            name: (name, corner + step * (np.arange(count) + 0.5), {"step": step})
            for name, corner, step, count in each_axis
        }

    def window(self, band: str, window: Any) -> np.ndarray:
        """Where tiles share a margin, the first that has a value gives it."""
        start, stop = np.transpose(window)
        values = np.full(stop - start, np.nan)
        lows, highs = np.maximum(self.starts, start), np.minimum(self.stops, stop)
        for i in np.flatnonzero((lows < highs).all(axis=1)).tolist():
            own: Any = tuple(zip(lows[i] - self.starts[i], highs[i] - self.starts[i], strict=True))
            part = values[tuple(map(slice, lows[i] - start, highs[i] - start))]
            np.copyto(part, self.tiles[i].window(band, own), where=np.isnan(part))
        return values
