"""What each command does."""

import inspect
import io
import json
import sys
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

import scalespline as ss
from scalespline._cli.demo import run_demo
from scalespline._cli.flags import axes_of, axis_value, covariates_of, fields_of, given, named_paths
from scalespline._cli.result_tables import table_format, write_table
from scalespline._cluster.connect import connect
from scalespline._cluster.runner import Runner
from scalespline._data.columns import resolve_names
from scalespline._data.objects import open_objects
from scalespline._data.options import ReadOptions, checked_options
from scalespline._data.points import write_with_predictions
from scalespline._data.sources import open_source
from scalespline._data.storage.location import Location
from scalespline._data.storage.outputs import check_writable, extension_of, replacing_file
from scalespline._data.storage.plain_zarr import attributes_of
from scalespline._errors import Notice, ScalesplineError, warn
from scalespline._maps.polygon_mask import PolygonMask
from scalespline._maps.read import open_covariates, open_raster
from scalespline._predict.batches import predicting_on
from scalespline._predict.containers import as_columns
from scalespline._predict.request import Request


def fit(options: Namespace) -> None:
    saving = {"overwrite": options.overwrite, "storage_options": options.storage_options}
    if options.output:
        check_writable(options.output, kind="model", **saving)
    with connect(options.scheduler, options.workers) as client:
        model = ss.fit(
            **given(options, inspect.signature(ss.fit).parameters),
            objects=named_paths(options.object, "--object"),
            covariates=covariates_of(options),
            read_options=fields_of(options, ReadOptions),
            client=client,
            progress=False if options.quiet else None,
        )
    if options.output:
        model.save(options.output, **saving)
    if not options.quiet:
        print(model.summary())


def _load(store: str, options: Namespace) -> ss.Model:
    model = ss.load(store, storage_options=options.storage_options)
    return model if options.response is None else model.response(options.response)


def summary(options: Namespace) -> None:
    result = _load(options.model, options).summary()
    print(json.dumps(result.to_dict(), indent=2) if options.json else result)


def _grid(model: ss.Model, options: Namespace, polygons: Any = None) -> xr.Dataset:
    around = (model,) if options.resolution or options.like else ()
    return ss.grid(
        *around,
        covering=polygons if options.resolution else None,
        **given(options, ("resolution", "like", "crs", "storage_options")),
        **axes_of(options),
    )


def predict(options: Namespace) -> None:
    if options.points and options.crs:
        raise ScalesplineError("--crs is for a grid. Give --points in the model's own CRS.")
    gridded = given(options, ("resolution", "like", "crs"))
    if bool(options.points) == bool(options.grid or gridded):
        raise ScalesplineError("Give either --points, or a grid by --grid, --resolution or --like.")
    model = _load(options.model, options)
    request = fields_of(options, Request)
    polygons = open_objects({"": options.mask}, options.storage_options, None)[""]
    mask = PolygonMask.of(polygons) if options.mask else None
    if options.points:
        with connect(options.scheduler, options.workers) as client:
            _predict_points(model, Request(**request), mask, options, Runner(client, False))
        return
    grid = _grid(model, options, polygons)
    writing = given(
        options, ("resume", "overwrite", "zarr_format", "dtype", "tile", "storage_options")
    )
    writing |= {"mask": mask, "covariates": covariates_of(options)}
    with connect(options.scheduler, options.workers) as client:
        progress = False if options.quiet else None
        model.to_zarr(grid, options.output, client=client, progress=progress, **request, **writing)
    if not options.quiet:
        print(f"Wrote {options.output}: {' × '.join(f'{n:,} {k}' for k, n in grid.sizes.items())}")


def _predict_points(
    model: ss.Model, request: Request, mask: PolygonMask | None, options: Namespace, runner: Runner
) -> None:
    reading = checked_options(fields_of(options, ReadOptions))
    source = open_source(options.points, options.storage_options, reading)
    source = source.placed(model._common.place.coords, model._common.place.crs)
    rasters = open_covariates(covariates_of(options), options.storage_options)
    predictor = model._predictor(request, rasters, list(source.dtypes))
    layers_at, blank = predicting_on(runner, predictor, mask), 0

    def predicted(frame: dict[str, Any]) -> dict[str, np.ndarray]:
        nonlocal blank
        layers = layers_at(frame)
        blank += int(np.isnan(next(iter(layers.values()))).sum())
        return as_columns(layers)

    count = write_with_predictions(
        source,
        options.output,
        predicted,
        predictor.inputs,
        overwrite=options.overwrite,
        storage_options=options.storage_options,
    )
    if blank:
        cause = f"{blank:,} of {count:,} rows have no estimate: they lack an input, or are masked."
        warn(Notice("rows_not_predicted", cause))
    if not options.quiet:
        print(f"Wrote {options.output}: {count:,} rows")


def _zones(options: Namespace) -> list[Any]:
    if not options.zones:
        if options.zone_name:
            raise ScalesplineError("--zone-name is a column of the file that --zones names.")
        return []
    reading = given(options, ("encoding",))
    shapes = open_objects({"": options.zones}, options.storage_options, reading)[""]
    if not hasattr(type(shapes), "crs"):
        raise ScalesplineError(f"{options.zones} holds no polygons.")
    if name := options.zone_name:
        shapes = shapes.set_index(resolve_names([name], shapes.columns, "the zones")[name])
    return [shapes]


def _cells(model: ss.Model, options: Namespace, polygons: Any = None) -> Any:
    made = given(options, ("resolution", "like", "crs"))
    ways = options.points, options.raster, made or (options.grid and not options.raster)
    if sum(map(bool, ways)) != 1:
        raise ScalesplineError(
            "Give one of --points, --raster, or a grid by --grid, --resolution or --like."
        )
    if not options.raster:
        return options.points or _grid(model, options, polygons)
    raster = open_raster(options.raster, options.storage_options)
    added = _grid(model, options).coords if options.grid else {}
    for name in set(added) & set(raster.variables):
        raise ScalesplineError(f"--grid names {name!r}, which the raster has already.")
    return raster.assign_coords(added)


def integrate(options: Namespace) -> None:
    model = _load(options.model, options)
    shapes = _zones(options)
    cells, by = _cells(model, options, *shapes), [*shapes, *(options.by or ())]
    with ExitStack() as stack:
        stream, extension = sys.stdout.buffer, "csv"
        if options.output:
            target = Location.of(options.output, options.storage_options)
            extension = table_format(target, "Totals")
            stream = stack.enter_context(replacing_file(target, options.overwrite))
        table = model.integrate(
            cells,
            by=by,
            area=options.area and axis_value(options.area),
            **given(options, ("average", "level", "storage_options")),
            read_options=fields_of(options, ReadOptions),
            client=stack.enter_context(connect(options.scheduler, options.workers)),
            progress=False if options.quiet else None,
        )
        zones = table.index.to_frame().items() if by else ()
        write_table([*zones, *table.items()], stream, extension)
    if options.output and not options.quiet:
        print(f"Wrote {options.output}: {len(table):,} zone(s)")


def plot(options: Namespace) -> None:
    from scalespline._plot.maps import plot_map

    storage = options.storage_options
    target, place = Location.of(options.output, storage), Location.of(options.store, storage)
    if extension_of(target) not in ("png", "pdf", "svg"):
        raise ScalesplineError("A picture is written as .png, .pdf or .svg.")
    with replacing_file(target, options.overwrite) as stream:
        if attributes_of(place).get("scalespline_kind") == "model":
            figure = _load(options.store, options).plot(
                options.data,
                **given(options, ("kind",)),
                read_options=fields_of(options, ReadOptions),
                storage_options=storage,
            )
        elif options.response:
            raise ScalesplineError("--response is for a model. A map is drawn whole.")
        else:
            figure = plot_map(ss.open_map(options.store, storage))
        picture = io.BytesIO()  # matplotlib seeks, which a remote stream cannot
        figure.savefig(picture, format=extension_of(target), dpi=120)
        stream.write(picture.getvalue())


def demo(options: Namespace) -> None:
    run_demo(options.output, options.overwrite)
