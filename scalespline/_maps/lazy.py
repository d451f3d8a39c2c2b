"""A map as a lazy Dataset."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.runner import share
from scalespline._maps.surface import Surface
from scalespline._maps.tiling import MapTiling, Painter


def _stacked(painter: Painter, *blocks: np.ndarray) -> np.ndarray:
    with single_threaded_blas():
        tiles = painter(*blocks)
    layers = painter.surface.layers
    return np.concatenate([tiles[k] if v.draws else tiles[k][None] for k, v in layers.items()])


def predict_dataset(
    surface: Surface, grid: xr.Dataset, *, tile: int | None = None, mask: Any = None
) -> xr.Dataset:
    tiling = MapTiling(surface, grid, tile, mask)
    axes = tuple(range(1, len(tiling.dims) + 1))
    stacked = da.blockwise(
        _stacked,
        (0, *axes),
        share(tiling.painter),
        None,
        *(each for array in tiling.inputs for each in (array, axes)),
        new_axes={0: sum(layer.draws or 1 for layer in surface.layers.values())},
        meta=np.empty((0,) * (len(axes) + 1)),
    )
    variables, start = {}, 0
    for name, layer in surface.layers.items():
        values = stacked[start : start + layer.draws] if layer.draws else stacked[start]
        dims = ("draw", *tiling.dims) if layer.draws else tiling.dims
        variables[name] = xr.Variable(dims, values, tiling.layer_attrs(name))
        start += layer.draws or 1
    return tiling.frame.assign(variables)
