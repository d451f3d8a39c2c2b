"""`scalespline map`: from a survey file to a finished map, saying what it chose."""

import contextlib
import functools
import io
import itertools
import math
import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import scalespline as ss
from scalespline._cli import cell_choice
from scalespline._cli.column_choice import formula_for
from scalespline._cli.flags import axes_of, covariates_of, fields_of, given, named_paths
from scalespline._cli.levelling import Levelling
from scalespline._cli.result_tables import table_format, write_table
from scalespline._cli.signs import doubt_negative_cells
from scalespline._cluster.connect import connect
from scalespline._cluster.runner import Runner
from scalespline._data.columns import folded
from scalespline._data.objects import open_objects
from scalespline._data.options import ReadOptions, checked_options
from scalespline._data.places.crs import as_crs
from scalespline._data.places.plausibility import position_doubt
from scalespline._data.places.position import Pair, named_lon_lat, role_by_name
from scalespline._data.readers.lidar import LidarSource
from scalespline._data.source import Source
from scalespline._data.sources import open_source
from scalespline._data.storage.location import Location
from scalespline._data.storage.outputs import (
    check_writable,
    extension_of,
    refuse_unless_replaceable,
    replacing_file,
)
from scalespline._errors import Notice, ScalesplineError, import_extra, warn
from scalespline._estimate.scores.validation import FoldError, Unasked
from scalespline._families.family_kinds import DELTA_FAMILIES, family_named, spelled
from scalespline._formula.formula import Formula
from scalespline._formula.one_sided import one_sided
from scalespline._maps.collar import EmptyCells
from scalespline._maps.filled import Filled
from scalespline._maps.georeference import horizontal_axes, regular_step
from scalespline._maps.grid import check_resolution
from scalespline._maps.names import kind_of_layer, layer_of_response
from scalespline._maps.polygon_mask import PolygonMask
from scalespline._maps.read import open_covariates, open_raster
from scalespline._maps.surface import Surface
from scalespline._maps.write import check_map_output, write_map
from scalespline._predict.request import Request
from scalespline._survey.survey import survey_position
from scalespline._terms.term_kinds import parse

_COLUMNS = ("trials", "weights", "errors", "censored")
_FITTING = (*_COLUMNS, "family", "sigma", "dispersion", "presence", "bounds", "seed")
_FOLDS = 5
_BREAKS = "breaks"
_OBSERVED = "observed values of the survey"
_PICTURE_MARK = "scalespline map"


@dataclass(frozen=True)
class _Plan:
    """What is settled before the fit. `raster` holds the survey, if its holes are to be filled."""

    source: Source
    formula: Formula
    crs: Any
    coords: Any
    raster: xr.DataArray | None
    empty: EmptyCells | None
    like: xr.Dataset | None
    polygons: Any
    mask: PolygonMask | None
    levelling: Levelling | None


def _say(options: Namespace, what: str, text: str) -> None:
    if not options.quiet:
        print(f"{what:<12}{text}", flush=True)


def _picture_place(options: Namespace) -> Location | None:
    """Beside the map. It replaces only a picture that this command drew."""
    target = Location.of(options.output, options.storage_options)
    if not options.picture:
        return None
    try:
        import_extra("matplotlib", "plot", "The picture of the map")
    except ScalesplineError as error:
        warn(Notice("no_picture", str(error)))
        return None
    extension = extension_of(target)
    stem = target.url[: -len(extension) - 1] if extension else target.url
    place = Location.of(f"{stem}.png", options.storage_options)
    if place.exists():
        ours = not place.is_folder() and _PICTURE_MARK.encode() in (place.read(0, 200) or b"")
        refuse_unless_replaceable(place, "picture" if ours else None, "picture", options.overwrite)
    return place


def _check_inputs(formula: Formula, position: Pair, options: Namespace) -> None:
    """A map needs each of the formula's columns at every cell."""
    named = [*position, *covariates_of(options), *axes_of(options)]
    needed = [atom for atom in formula.atoms if not atom.traits.optional]
    for each in [*(k for atom in needed for k in atom.arguments), *formula.offsets]:
        for name in each.columns:
            if folded(name) not in map(folded, named):
                raise ScalesplineError(
                    f"The map needs a value of {name!r} in every cell. Give a raster, as in "
                    f"--covariate {name}=PATH, or hold it fixed, as in --grid {name}=VALUE. For "
                    f"a cube, give --grid {name}=FIRST:LAST:STEP."
                )


def _check_position(source: Source, position: Pair, crs: Any) -> None:
    """A guess is not acted on while it is in doubt. A position that the file declares is none."""
    if crs is None or source.crs:
        return
    x, y = source.first_numbers(position)
    if doubt := position_doubt(position, x, y, crs):
        raise ScalesplineError(f"{doubt} To map them as they are, give --formula.")


def _formula_of(options: Namespace, flag: str) -> Formula:
    return parse(f"`{flag} of the response` {one_sided(getattr(options, flag), f'--{flag}')}")


def _with_breaks(formula: Formula) -> Formula:
    """Each of its fields names the lines of --breaks."""
    fields = [atom for atom in formula.atoms if atom.function == "field"]
    if not fields or any("breaks" in atom.options for atom in fields):
        raise ScalesplineError("--breaks needs a field(x, y) that has no breaks= of its own.")
    text = formula.text
    for start in reversed([each.end() for each in re.finditer(r"\bfield\s*\(", text)]):
        depths = np.cumsum([(each == "(") - (each == ")") for each in text[start:]])
        end = start + int(np.argmax(depths < 0))
        text = f"{text[:end]}, breaks='{_BREAKS}'{text[end:]}"
    return parse(text)


def _plan(options: Namespace) -> _Plan:
    storage, sampled = options.storage_options, list(covariates_of(options))
    source = open_source(options.data, storage, checked_options(fields_of(options, ReadOptions)))
    taken = [*given(options, (*_COLUMNS, "offsets")).values()]
    beside = {k: _formula_of(options, k) for k in given(options, ("dispersion", "presence"))}
    taken += [name for each in beside.values() for name in each.inputs]
    formula = parse(options.formula or formula_for(source, options.crs, sampled, taken))
    formula = _with_breaks(formula) if options.breaks else formula
    if levelling := Levelling.of(formula, options):
        formula = levelling.formula
    crs, position = survey_position(formula, options.coords, source, options.crs, sampled)
    if position is None:
        raise ScalesplineError(
            "A map needs a smooth of two position columns in the formula, such as field(x, y)."
        )
    coords = options.coords
    if not coords and crs is None and list(map(role_by_name, position)) == ["Y", "X"]:
        coords = position = position[1], position[0]  # A map has east to the right.
    assumed = "EPSG:4326" if crs is None and named_lon_lat(position) else None
    if not options.formula:
        _check_position(source, position, assumed or crs)
    # Only the lognormal's mean depends on its dispersion.
    family = options.family or "gaussian"
    if family_named(DELTA_FAMILIES.get(spelled(family), family)).name != "lognormal":
        beside.pop("dispersion", None)
    for each in (formula, *beside.values()):
        _check_inputs(each, position, options)
    _say(options, "Formula", formula.text)
    if isinstance(source, LidarSource) and not options.classes:
        _say(options, "Classes", "all, with any trees and buildings (--classes 2 is the ground)")
    if assumed:
        _say(options, "CRS", "WGS 84, assumed from the names of the columns (--crs)")
    else:
        described = as_crs(crs).name if crs else "none, so positions are plane numbers"
        _say(options, "CRS", f"{described} (--crs)")
    if options.resolution is not None:
        check_resolution(options.resolution, assumed or crs)
    Request(max_distance=options.max_distance)
    like = open_raster(options.like, storage) if options.like else None
    if like is not None:
        ss.grid(like=like)
    own_cells = not (options.resolution or options.like or options.grid or options.trials)
    value = formula.response.column if own_cells else None
    raster = cell_choice.own_raster(source, value, position)
    empty = None if raster is None else EmptyCells.of(raster)
    polygons = open_objects({"": options.mask}, storage, None)[""]
    mask = PolygonMask.of(polygons) if options.mask else None
    crs = assumed or options.crs
    return _Plan(source, formula, crs, coords, raster, empty, like, polygons, mask, levelling)


def _fit(plan: _Plan, options: Namespace, client: Any) -> ss.Model:
    """A cross-validation that nobody asked for never stops the map."""
    fit = functools.partial(
        ss.fit,
        plan.formula.text,
        plan.source,
        crs=plan.crs,
        coords=plan.coords,
        covariates=covariates_of(options),
        objects=named_paths(options.object, "--object") | given(options, [_BREAKS]),
        read_options=fields_of(options, ReadOptions),
        client=client,
        progress=False if options.quiet else None,
        storage_options=options.storage_options,
        **given(options, _FITTING),
    )
    if options.folds == 0:
        return fit()
    if plan.formula.is_joint and not (options.folds or options.block):
        _say(options, "Error", "not estimated, since several responses are not cross-validated")
        return fit()
    block: Any = "gaps"
    if plan.raster is not None and plan.empty:
        block = cell_choice.block_like_holes(plan.raster, plan.empty)
    try:
        return fit(folds=options.folds or Unasked(_FOLDS), block=options.block or block)
    except FoldError:
        if options.folds or options.block:
            raise
    model = fit()
    _say(
        options, "Error", "not estimated, since no blocks of rows can be spared (--folds, --block)"
    )
    return model


def _report_fit(model: ss.Model, options: Namespace) -> None:
    dropped = f", and {model.dropped:,} left out" if model.dropped else ""
    _say(options, "Rows", f"{model.n:,}{dropped}")
    for note in model._notes:
        _say(options, "Fit", note.cause)
    for term, table in model.correlations.items():
        pairs = itertools.combinations(table, 2)
        listed = ", ".join(f"{a} and {b} {table.loc[a, b]:z.2f}" for a, b in pairs)
        _say(options, "Correlation", f"of {term}: {listed}")
    if (table := model.cross_validation) is not None:
        whole = table.loc["all"]
        blocks = f"of side {options.block:g}" if options.block else "like the map's gaps"
        blocks += ", from one fold" * (len(table) == 2)
        _say(
            options,
            "Error",
            f"RMSE {whole['rmse']:.3g} in held-out blocks {blocks}, where 95% prediction intervals "
            f"cover {whole['coverage']:.0%} (--folds, --block)",
        )


@contextlib.contextmanager
def _offsets_writer(options: Namespace) -> Iterator[Callable[[Any], None]]:
    """It is opened before the fit, so that a file in the way costs no time."""
    if not options.write_offsets:
        yield lambda table: None
        return
    place = Location.of(options.write_offsets, options.storage_options)
    extension = table_format(place, "Offsets")
    with replacing_file(place, options.overwrite) as stream:
        yield lambda table: write_table(table.items(), stream, extension)


def _grid(plan: _Plan, model: ss.Model, options: Namespace) -> xr.Dataset:
    axes = axes_of(options)
    if plan.raster is not None:
        centres = [plan.raster[name].values for name in plan.raster.dims[::-1]]
        assert model.coords is not None
        axes = dict(zip(model.coords, centres, strict=True))
        grid = ss.grid(crs=model.crs, **axes)
        return grid.assign({_OBSERVED: (model.coords[::-1], plan.raster.data)})
    if plan.like is not None:
        return ss.grid(model, like=plan.like, **axes)
    return cell_choice.grid_over(model, plan.source, options.resolution, plan.polygons, axes)


def _reach(plan: _Plan, model: ss.Model, options: Namespace) -> float | None:
    reach = options.max_distance
    if reach is None and plan.raster is None and plan.mask is None:
        reach = cell_choice.reach_of(model)
    if reach is None or math.isinf(reach):
        return None
    crs = model.crs
    unit = "" if crs is None else "metre" if crs.is_geographic else crs.axis_info[0].unit_name
    distance = f"{reach:,.10g} {'m' if unit == 'metre' else unit}".strip()
    _say(options, "Blank", f"farther than {distance} from the data (--max-distance, --mask)")
    return reach


def _write(plan: _Plan, model: ss.Model, options: Namespace, client: Any) -> None:
    grid, dtype = _grid(plan, model, options), options.dtype
    position = horizontal_axes(grid) or model.coords
    assert position is not None
    x, y = position
    steps = dict.fromkeys(f"{abs(regular_step(grid[k]) or math.nan):.6g}" for k in (x, y))
    cells = f"{grid[x].size:,} × {grid[y].size:,}"
    cells += "" if "nan" in steps else f", of side {' × '.join(steps)}"
    own = "" if plan.raster is None else "; the survey's own, with its holes filled"
    _say(options, "Cells", f"{cells}{own} (--resolution, --like)")
    lines = plan.levelling.term if plan.levelling else None
    request = Request(se=options.se, max_distance=_reach(plan, model, options), exclude=lines)
    rasters = open_covariates(covariates_of(options), options.storage_options)
    surface: Surface = model._surface(request, grid, rasters)
    mask: Any = plan.mask
    if plan.raster is not None and plan.empty:
        surface = Filled(surface, _OBSERVED)
        if mask is None and options.max_distance is None and plan.empty.collar.any():
            mask = plan.empty.mapped(plan.raster)
            _say(options, "Blank", "the empty collar round the raster (--max-distance, --mask)")
        dtype = dtype or ("float32" if cell_choice.fits_float32(plan.raster) else "float64")
    write_map(
        surface,
        grid,
        options.output,
        runner=Runner(client, False if options.quiet else None),
        overwrite=options.overwrite,
        mask=mask,
        dtype=dtype or "float32",
        storage_options=options.storage_options,
    )


def _draw(written: xr.Dataset, place: Location, overwrite: bool) -> None:
    from scalespline._plot.maps import plot_map

    picture = io.BytesIO()
    plot_map(written).savefig(picture, format="png", dpi=120, metadata={"Software": _PICTURE_MARK})
    with replacing_file(place, overwrite) as stream:
        stream.write(picture.getvalue())


def run_map(options: Namespace) -> None:
    saving = {"overwrite": options.overwrite, "storage_options": options.storage_options}
    check_map_output(options.output, **saving)
    if options.model:
        if Location.of(options.model, None).url == Location.of(options.output, None).url:
            raise ScalesplineError("--model and --output name the same place.")
        check_writable(options.model, kind="model", **saving)
    picture, plan = _picture_place(options), _plan(options)
    with _offsets_writer(options) as write, connect(options.scheduler, options.workers) as client:
        model = _fit(plan, options, client)
        if options.model:
            model.save(options.model, **saving)
        _report_fit(model, options)
        if plan.levelling:
            write(offsets := plan.levelling.offsets(model))
            _say(options, "Offsets", plan.levelling.described(offsets))
        _write(plan, model, options, client)
    names = [options.output, options.model, options.write_offsets]
    written = ss.open_map(options.output, options.storage_options)
    # A cube's GeoTIFF has a band of estimates for each step.
    estimates = [band for name, band in written.items() if kind_of_layer(name) == "estimate"]
    if (plan.mask or plan.like) and not any(np.isfinite(band).any() for band in estimates):
        cause = "Every cell is blank: the mask or the raster lies apart from the survey."
        warn(Notice("map_blank", cause, "Check the CRS of each."))
    for name in model.responses if options.bounds is None else ():
        layer = layer_of_response("estimate", name) if plan.formula.is_joint else "estimate"
        own = [band for band in estimates if str(band.name).split()[0] == layer]
        doubt_negative_cells(own, plan.source, model.response(name)._fitted)
    if picture and estimates[0].size > 1:
        _draw(written, picture, options.overwrite)
        name_of_map = Location.of(options.output, options.storage_options).name
        names.insert(1, options.output.rstrip("/").removesuffix(name_of_map) + picture.name)
    _say(options, "Wrote", ", ".join(filter(None, names)))
