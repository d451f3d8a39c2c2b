"""A surface over a grid, cut into tiles that can each be computed alone."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from scalespline._data.columns import frame_from, resolve_names
from scalespline._data.notation.cf_values import decoded
from scalespline._data.options import ReadOptions
from scalespline._data.places.position import Conversion
from scalespline._data.readers.dataset import DatasetSource
from scalespline._errors import ScalesplineError
from scalespline._maps.georeference import GRID_MAPPING, georeferenced, horizontal_axes, map_axes
from scalespline._maps.grid import check_size
from scalespline._maps.polygon_mask import PolygonMask
from scalespline._maps.surface import Surface

_TILE_SIDE = 1024
_TILE_VALUES = 2**23
_MASK = "\0mask"
_TRIED_STEPS = 16  # along each dimension before (y, x)


@dataclass(frozen=True)
class Painter:
    """Fills one tile, from a block of each input with size 1 along the dimensions that it lacks.

    `conversion` is there only if positions must be converted from the grid's CRS.
    """

    surface: Surface
    names: tuple[str, ...]
    conversion: Conversion | None

    def __call__(self, *blocks: np.ndarray) -> dict[str, np.ndarray]:
        shape = np.broadcast_shapes(*(block.shape for block in blocks))
        columns = {k: np.broadcast_to(v, shape) for k, v in zip(self.names, blocks, strict=True)}
        wanted = columns.pop(_MASK, None)
        shapes = {
            k: (v.draws, *shape) if v.draws else shape for k, v in self.surface.layers.items()
        }
        if wanted is None or wanted.all():
            values = self.crossed(blocks) or self._at({k: v.ravel() for k, v in columns.items()})
            return {name: values[name].reshape(each) for name, each in shapes.items()}
        tiles = {name: np.full(each, np.nan) for name, each in shapes.items()}
        if wanted.any():
            for name, each in self._at({k: v[wanted] for k, v in columns.items()}).items():
                tiles[name][..., wanted] = each
        return tiles

    def crossed(self, blocks: tuple[np.ndarray, ...]) -> dict[str, np.ndarray] | None:
        """Where one input runs down the tile and the only other across it."""
        inputs = {k: v for k, v in zip(self.names, blocks, strict=True) if k != _MASK}
        down = {k: v for k, v in inputs.items() if v.shape == (v.size, 1) and v.size > 1}
        across = {k: v for k, v in inputs.items() if v.shape == (1, v.size) and v.size > 1}
        if self.conversion or (len(inputs), len(down), len(across)) != (2, 1, 1):
            return None
        kinds = self.surface.inputs
        return self.surface.crossed(
            *(frame_from(each, {name: kinds[name] for name in each}) for each in (down, across))
        )

    def _at(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        surface = self.surface
        if self.conversion:
            x, y = self.conversion.coords
            columns[x], columns[y] = self.conversion.convert(columns[x], columns[y])
        return surface(frame_from(columns, surface.inputs))


class MapTiling:
    """`inputs` are dask arrays over all of `dims`, with one chunk for each tile.

    `others` are tiled beside the surface's own, for a caller that does more than paint.
    """

    def __init__(
        self,
        surface: Surface,
        grid: xr.Dataset,
        tile: int | None,
        mask: Any,
        others: Mapping[str, xr.Variable] | None = None,
    ) -> None:
        if tile is not None and not (isinstance(tile, Integral) and tile > 0):
            raise ScalesplineError(f"tile must be a positive number of cells, not {tile!r}.")
        if not surface.inputs and not others:
            raise ScalesplineError("This prediction reads no column, so it has no map.")
        conversion = DatasetSource(grid, ReadOptions()).conversion_to(surface.position, surface.crs)
        sources = _sources(surface, grid, conversion)
        variables = {name: decoded(grid[source].variable) for name, source in sources.items()}
        variables |= others or {}
        position = surface.position
        read = (sources[position[0]], sources[position[1]]) if position else None
        self.axes, self.crs = map_axes(grid, read, surface.crs)
        self.dims = _dimensions(grid, list(variables.values()), self.axes)
        self.shape = tuple(grid.sizes[dim] for dim in self.dims)
        check_size(self.shape)
        if 0 in self.shape:
            raise ScalesplineError("The grid has no cells.")
        if isinstance(mask, PolygonMask):
            if self.axes is None:
                raise ScalesplineError("Polygons can mask only a map of two position columns.")
            x, y = (decoded(grid[name].variable) for name in self.axes)
            mask = xr.DataArray(mask.over(x, y, self.crs.to_wkt() if self.crs else None))
        if mask is not None:
            variables[_MASK] = _mask(grid, mask, self.dims)
        values = sum(layer.draws or 1 for layer in surface.layers.values())
        self.chunks = _chunks(self.shape, tile, values)
        self._variables = variables
        self.inputs = [self._tiled(each) for each in variables.values()]
        moving = conversion if conversion and conversion.between else None
        self.painter = Painter(surface, tuple(variables), moving)
        coords = {
            name: each
            for name, each in grid.variables.items()
            if (name in grid.coords or name in (*(self.axes or ()), *(read or ())))
            and set(each.dims) <= set(self.dims)
            and not {"crs_wkt", "grid_mapping_name"} & set(each.attrs)
            and name != GRID_MAPPING
        }
        self.frame = georeferenced(xr.Dataset(coords=coords).drop_encoding(), self.axes, self.crs)
        self.frame.attrs = {"Conventions": "CF-1.10", **surface.attrs}

    def _tiled(self, variable: xr.Variable) -> da.Array:
        plain = variable.to_base_variable()
        sizes = dict(zip(self.dims, self.chunks, strict=True))
        if plain.chunks is None and (plain.ndim < 2 or plain.dtype.kind not in "fiub"):
            plain = plain.copy(data=da.from_array(plain.values, chunks=plain.shape, name=False))
        plain = plain.chunk({dim: sizes[str(dim)] for dim in plain.dims})
        array = plain.transpose(*(dim for dim in self.dims if dim in plain.dims)).data
        return array[tuple(slice(None) if dim in plain.dims else None for dim in self.dims)]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(n / size) for n, size in zip(self.shape, self.chunks, strict=True))

    def try_one_cell(self) -> None:
        """So that a mistyped level or time step fails before anything is written."""
        if _MASK not in self._variables and all(each.ndim < 2 for each in self._variables.values()):
            corner = (
                *[slice(_TRIED_STEPS)] * len(self.dims[:-2]),
                *[slice(1)] * len(self.dims[-2:]),
            )
            self.painter(
                *(np.asarray(each[corner].compute(scheduler="synchronous")) for each in self.inputs)
            )

    def layer_attrs(self, name: str) -> dict[str, Any]:
        mapping = {"grid_mapping": GRID_MAPPING} if self.crs else {}
        return self.painter.surface.layers[name].attrs | mapping

    @property
    def mask(self) -> da.Array | None:
        """It is the last of `inputs`."""
        return self.inputs[-1] if _MASK in self._variables else None

    @property
    def has_lazy_mask(self) -> bool:
        return _MASK in self._variables and self._variables[_MASK].chunks is not None

    def fingerprint(self, with_mask: bool) -> str:
        """Of cells and inputs. A covariate raster is told by its first, middle and last tile."""
        digest = hashlib.sha256(
            repr((self.dims, self.shape, self.crs and self.crs.to_wkt())).encode()
        )
        for (name, variable), array in zip(self._variables.items(), self.inputs, strict=True):
            if name == _MASK and not with_mask:
                continue
            tiles: Any = [tuple((n - 1) * i // 2 for n in array.numblocks) for i in range(3)]
            tiles = np.ndindex(array.numblocks) if name == _MASK else tiles
            parts = (array.blocks[at].compute(scheduler="synchronous") for at in tiles)
            for part in [variable.values] if variable.ndim < 2 else parts:
                plain = part.astype(str) if part.dtype.kind == "O" else part
                digest.update(np.ascontiguousarray(plain).view(np.uint8).data)
        return digest.hexdigest()


def map_placing(surface: Surface, grid: xr.Dataset) -> tuple[Any, Any]:
    """The `axes` and `crs` that a tiling would have, for a surface with a position."""
    conversion = DatasetSource(grid, ReadOptions()).conversion_to(surface.position, surface.crs)
    x, y = (_sources(surface, grid, conversion)[name] for name in surface.position or ())
    return map_axes(grid, (x, y), surface.crs)


def _sources(surface: Surface, grid: xr.Dataset, conversion: Conversion | None) -> dict[str, str]:
    """The grid's variable for each input. Between two known CRSs, x and y may have other names."""
    own = dict(zip(conversion.coords, conversion.position.names, strict=True)) if conversion else {}
    wanted = own | {name: name for name in surface.inputs if name not in own}
    actual = resolve_names(wanted.values(), grid.variables, "the grid")
    return {name: actual[each] for name, each in wanted.items()}


def _dimensions(
    grid: xr.Dataset, variables: list[xr.Variable], axes: tuple[str, str] | None
) -> tuple[str, ...]:
    """Those that the inputs use, ending in (y, x)."""
    used = [str(dim) for dim in grid.dims if any(dim in each.dims for each in variables)]
    axes = axes or horizontal_axes(grid)
    if axes is None:  # a raster's own order; else that of `grid`, which names x first
        last: list[Any] = [*max((each.dims for each in variables), key=len)]
        last = last if len(last) > 1 else used[::-1]
    else:
        last = list(dict.fromkeys([*grid[axes[1]].dims, *grid[axes[0]].dims]))
    last = [dim for dim in last if dim in used]
    return tuple([dim for dim in used if dim not in last] + [str(dim) for dim in last])


def _chunks(shape: tuple[int, ...], side: int | None, values: int) -> tuple[int, ...]:
    """Square over the last two dimensions; the others share what is left of a tile's cells."""
    cells = side**2 if side else min(_TILE_SIDE**2, max(_TILE_VALUES // values, 1))
    edge = side or max(math.isqrt(cells), cells // min(shape[-2:]) if len(shape) > 1 else cells)
    chunks = [min(n, edge) for n in shape[-2:]]
    for n in shape[-3::-1]:
        chunks.insert(0, max(1, min(n, cells // math.prod(chunks))))
    return tuple(chunks)


def _mask(grid: xr.Dataset, mask: Any, dims: tuple[str, ...]) -> xr.Variable:
    if isinstance(mask, str):
        mask = grid[resolve_names([mask], grid.variables, "the grid")[mask]]
    if not isinstance(mask, xr.DataArray):
        mask = mask if isinstance(mask, da.Array) else np.ma.filled(mask, 0)
        mask = xr.DataArray(mask, dims=dims[-mask.ndim :] if 0 < mask.ndim <= len(dims) else None)
    for dim, size in mask.sizes.items():
        if dim not in dims or size != grid.sizes[dim]:
            wanted = {each: grid.sizes[each] for each in dims}
            raise ScalesplineError(
                f"The mask has the shape {dict(mask.sizes)}, and the map {wanted}."
            )
        if dim in mask.indexes and dim in grid.indexes:
            ours, theirs = grid[dim].values, mask[dim].values
            slack = 1e-3 * np.ptp(ours) / size if ours.dtype.kind == "f" else None
            if not (
                np.allclose(ours, theirs, rtol=0, atol=slack) if slack else (ours == theirs).all()
            ):
                raise ScalesplineError(f"The mask's {dim} coordinates are not the grid's.")
    if mask.dtype.kind not in "biuf":
        raise ScalesplineError("The mask must hold booleans or numbers.")
    variable = mask.variable
    if variable.chunks is None and not variable._in_memory:  # it is still in its file
        variable = variable.to_base_variable().chunk(dict.fromkeys(variable.dims[-2:], _TILE_SIDE))
    return decoded(variable).fillna(0).astype(bool)
