"""The methods of `Model` that write maps."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

import xarray as xr

from scalespline._cluster.blas import single_threaded_blas
from scalespline._cluster.runner import Runner
from scalespline._data.covariates import Raster
from scalespline._errors import ScalesplineError, check_choice
from scalespline._maps.read import open_covariates
from scalespline._maps.write import write_map
from scalespline._model.attributes import Attributes
from scalespline._predict.containers import covariates_for
from scalespline._predict.dense_grids import for_grid
from scalespline._predict.product import predictor_of
from scalespline._predict.request import Request

_WRITING = ("resume", "overwrite", "zarr_format", "mask", "tile", "dtype", "storage_options")


class Writing(Attributes):
    def to_zarr(
        self,
        grid: xr.Dataset,
        store: Any,
        *,
        se: bool = True,
        resume: bool = False,
        overwrite: bool = False,
        zarr_format: int = 2,
        mask: Any = None,
        covariates: Mapping[str, Any] | None = None,
        tile: int | None = None,
        dtype: str = "float32",
        storage_options: Mapping[str, Any] | None = None,
        client: Any = None,
        progress: bool | None = None,
        **options: Any,
    ) -> None:
        """Write a map, tile by tile.

        Parameters
        ----------
        grid : Dataset
            Its coordinates and variables cover the formula's columns. See `grid`.
        store : path or URL
            A name ending in ``.tif`` or ``.nc`` gives a cloud-optimised GeoTIFF or NetCDF.
        se : bool
            Write standard errors too.
        resume : bool
            Finish the missing tiles of a store that was begun with this model, grid and options.
        overwrite : bool
            Replace a map that scalespline wrote. The old one stays whole if this fails.
        zarr_format : {2, 3}
        mask : array, str or polygons, optional
            True where to predict, or the name of such a variable of the grid. Polygons are a
            shapely geometry, or a GeoDataFrame or the ``Path`` of a file in any CRS.
        covariates : mapping, optional
            As in `fit`, sampled at the cells' centres.
        tile : int, optional
            The side of a tile, in cells.
        dtype : {"float32", "float64"}
        storage_options, client, progress
            As in `fit`.
        **options
            Any option of `predict`.

        Examples
        --------
        >>> import scalespline as ss
        >>> model = ss.fit("z ~ tps(x, y, k=40)", ss.simulate(200, range=0.5))
        >>> model.to_zarr(ss.grid(x=(0, 1, 0.1), y=(1, 0, -0.1)), "map.zarr", exceed=0.5)
        >>> sorted(ss.open_map("map.zarr").data_vars)
        ['estimate', 'exceedance', 'se']
        """
        options |= {"resume": resume, "overwrite": overwrite, "zarr_format": zarr_format}
        options |= {"se": se, "mask": mask, "covariates": covariates, "tile": tile, "dtype": dtype}
        options |= {"storage_options": storage_options, "client": client, "progress": progress}
        self._write(grid, store, None, options)

    def to_geotiff(self, grid: xr.Dataset, store: Any, **options: Any) -> None:
        """Write a map as a cloud-optimised GeoTIFF. It needs the extra ``geotiff``.

        Parameters
        ----------
        grid : Dataset
            As in `to_zarr`, with evenly spaced x and y.
        store : path or URL
        **options
            Any option of `to_zarr`.
        """
        self._write(grid, store, "geotiff", options)

    def to_netcdf(self, grid: xr.Dataset, store: Any, **options: Any) -> None:
        """Write a map as NetCDF-4. It needs the extra ``netcdf``.

        Parameters
        ----------
        grid : Dataset
            As in `to_zarr`.
        store : path or URL
        **options
            Any option of `to_zarr`.
        """
        self._write(grid, store, "netcdf", options)

    def _surface(self, request: Request, grid: xr.Dataset, rasters: Mapping[str, Raster]) -> Any:
        fitted, sampled = self._fitted, covariates_for(self._fitted, rasters)
        with single_threaded_blas():  # so that a resumed map rounds as it did before
            rearranged = for_grid(fitted, request, grid)
            return predictor_of(fitted, request, list(grid.variables), rearranged, sampled)

    def _write(
        self, grid: xr.Dataset, store: Any, form: str | None, options: Mapping[str, Any]
    ) -> None:
        if not isinstance(grid, xr.Dataset):
            raise ScalesplineError(
                f"The grid must be an xarray Dataset, as from ss.grid, not {type(grid).__name__}."
            )
        asking = signature(Request).parameters
        for name in options:
            check_choice("option", name, [*_WRITING, "covariates", "client", "progress", *asking])
        request = Request(**{"se": True, **{k: v for k, v in options.items() if k in asking}})
        rasters = open_covariates(options.get("covariates"), options.get("storage_options"))
        write_map(
            self._surface(request, grid, rasters),
            grid,
            store,
            runner=Runner(options.get("client"), options.get("progress")),
            form=form,
            **{name: value for name, value in options.items() if name in _WRITING},
        )
