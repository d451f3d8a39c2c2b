"""Open and scan a data source for a formula: everything that comes before a basis."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from scalespline._cluster.runner import Runner
from scalespline._data.columns import LimitError, folded
from scalespline._data.covariates import Covariates, Raster, TableWithCovariates
from scalespline._data.places.crs import as_crs
from scalespline._data.places.plausibility import position_doubt
from scalespline._data.places.position import role_by_name, survey_crs
from scalespline._data.source import Source
from scalespline._data.sources import open_table
from scalespline._data.table import Table
from scalespline._errors import Notice, ScalesplineError
from scalespline._families.family import Family
from scalespline._families.measurement import Measurement, check_takes_limits
from scalespline._formula.formula import Formula
from scalespline._survey.encoder import Encoder, formulas_read
from scalespline._survey.row_source import RowSource
from scalespline._survey.scan import Scan, scan
from scalespline._survey.supports import find_supports
from scalespline._terms.breaks import Breaks, with_breaks
from scalespline._terms.chart import Geography
from scalespline._terms.domain import domain_of
from scalespline._terms.term import named_object


@dataclass(frozen=True)
class Survey:
    scan: Scan
    partitions: list[Delayed]
    source: RowSource
    crs: str | None
    coords: tuple[str, str] | None
    geography: Geography | None
    warnings: Sequence[Notice] = ()
    line: str | None = None
    """The column of survey lines that the excerpt holds, though the model does not use it."""


def survey_position(
    formula: Formula, coords: Any, table: Table, crs: Any, sampled: Collection[str] = ()
) -> tuple[Any, tuple[str, str] | None]:
    """The CRS that applies, and the x and y columns. The `sampled` ones come from rasters."""
    used = {name for atom in formula.atoms for each in atom.arguments for name in each.columns}
    position = None
    if coords is not None:
        if isinstance(coords, str) or not isinstance(coords, Sequence) or len(set(coords)) != 2:
            raise ScalesplineError('coords must name two columns, x first, such as ("lon", "lat").')
        for name in set(coords) - used:
            raise ScalesplineError(f"coords names {name!r}, which no term of the formula uses.")
        position = table.position_of((coords[0], coords[1]), crs)
    elif table.position and set(table.position) <= used:
        coords = table.position
        position = table.position_of(coords, crs)
    else:
        smooths = [atom for atom in formula.atoms if atom.is_smooth and len(atom.arguments) > 1]
        smooths = [a for a in smooths if not any(k.column in sampled for k in a.arguments[:2])]
        first = min(smooths, key=lambda atom: len(atom.arguments) > 2, default=None)
        names = [each.column for each in first.arguments[:2]] if first else [None]
        coords = None if None in names else names
        position = table.position_of((coords[0], coords[1]), crs) if coords else None
        if position and position.crs:
            coords = position.names
        elif crs is None and first and first.function == "sphere" and coords:
            crs = "EPSG:4326"
        if crs is not None and coords and list(map(role_by_name, coords)) == ["Y", "X"]:
            raise ScalesplineError(
                f"{coords[0]!r} would be read as x and {coords[1]!r} as y. Are they swapped? Write "
                f"{coords[1]!r} first in the term, or name the x and y columns with coords=."
            )
    crs = survey_crs(position, crs)
    if crs is not None and coords is None:
        raise ScalesplineError(
            "crs needs a smooth of two position columns, such as tps(lon, lat), or coords=(x, y)."
        )
    return crs, (coords[0], coords[1]) if coords else None


def _geography(crs: Any, coords: tuple[str, str] | None) -> tuple[str | None, Geography | None]:
    if crs is None or coords is None:
        return None, None
    system = as_crs(crs)
    if not system.is_geographic or system.ellipsoid is None:
        return system.to_wkt(), None
    if not np.isclose(system.axis_info[0].unit_conversion_factor, np.pi / 180):
        raise ScalesplineError(f"The CRS {system.name!r} is not in degrees; convert the positions.")
    major, minor = system.ellipsoid.semi_major_metre, system.ellipsoid.semi_minor_metre
    return system.to_wkt(), Geography(*coords, (major, 1 - minor / major))


def open_survey(
    formula: Formula,
    data: Any,
    family: Family,
    runner: Runner,
    *,
    weights: str | None = None,
    trials: str | None = None,
    support: str | None = None,
    measurement: Measurement | None = None,
    crs: Any = None,
    coords: Any = None,
    seed: int = 0,
    scoring: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
    objects: Mapping[str, Any] | None = None,
    rasters: Mapping[str, Raster] | None = None,
) -> Survey:
    table = open_table(data, storage_options=storage_options, read_options=read_options)
    measurement = measurement or Measurement()
    formulas = formulas_read(formula, measurement)
    every = replace(formula, terms=tuple(term for each in formulas for term in each.terms))
    crs, coords = survey_position(every, coords, table, crs, rasters or ())
    crs, geography = _geography(crs, coords)
    line = table.line_column() if isinstance(table, Source) else None
    if rasters:
        used = {*(name for each in formulas for name in each.inputs), weights, trials}
        used |= set(measurement.columns)
        table = TableWithCovariates(table, Covariates.placed(rasters, coords, crs, used))
    encoder = Encoder.for_table(formula, table, weights, trials, support, measurement)
    for name in formula.response.columns:
        if encoder.kinds[name] != "number":
            raise ScalesplineError(f"The response {name!r} holds times; it must be a number.")
    if geography:
        encoder = replace(encoder, longitude=geography.longitude, latitude=geography.latitude)
    domains = tuple(
        domain_of(atom, named_object(objects or {}, atom, "within"), crs, coords)
        for atom in every.atoms
        if "within" in atom.options
    )
    encoder = replace(encoder, domains=domains)
    broken = [atom for atom in every.atoms if "breaks" in atom.options]
    breaks = [Breaks.of(atom, objects or {}, crs, coords) for atom in broken]
    if line and folded(line) in map(folded, encoder.kinds):
        line = None
    try:
        scanned = _scanned(table, encoder, line, family, seed, runner, scoring)
    except LimitError as error:
        encoder = encoder.with_limits()
        if encoder.kinds.get(error.column) != "limited":
            raise
        _check_written_limits(error.column, encoder, family)
        scanned = _scanned(table, encoder, line, family, seed, runner, scoring=True)
    partitions = table.partitions(encoder.kinds, runner.threads)
    supports, warnings = find_supports(partitions, scanned.encoder, family.additive, runner)
    if supports:
        scanned = replace(scanned, summary=replace(scanned.summary, support_sizes=supports.sizes))
    summary, missing = with_breaks(scanned.summary, breaks)
    scanned, warnings = replace(scanned, summary=summary), [*warnings, *missing]
    sample = scanned.summary.sample
    if coords and set(coords) <= set(sample):
        doubt = position_doubt(coords, sample[coords[0]], sample[coords[1]], crs)
        warnings = [*warnings, doubt] if doubt else warnings
    source = RowSource(partitions, scanned.encoder, runner, supports)
    return Survey(scanned, partitions, source, crs, coords, geography, warnings, line)


def _scanned(
    table: Table,
    encoder: Encoder,
    line: str | None,
    family: Family,
    seed: int,
    runner: Runner,
    scoring: bool,
) -> Scan:
    columns: Any = encoder.kinds | ({line: "label"} if line else {})
    partitions = table.partitions(columns, runner.threads)
    found = scan(partitions, replace(encoder, line=line), family, seed, runner, scoring)
    return replace(found, encoder=replace(found.encoder, line=None))


def _check_written_limits(column: str, encoder: Encoder, family: Family) -> None:
    found = f"Column {column!r} holds limits such as <0.4"
    for other, given in (
        ("a delta family", encoder.measurement.part),
        ("support=", encoder.support),
        ("several responses", encoder.formula.is_joint),
    ):
        if given:
            raise ScalesplineError(f"{found}, and censored rows cannot be combined with {other}.")
    check_takes_limits(family, f"{found}, and censoring")


def scanned_again(survey: Survey, encoder: Encoder, family: Family, seed: int) -> Survey:
    """The same table through another encoder of the same columns, with its longitudes alike."""
    runner = survey.source.runner
    scanned = scan(survey.partitions, encoder, family, seed, runner, scoring=True, recentre=False)
    summary = replace(scanned.summary, domains=survey.scan.summary.domains)  # with their breaks
    scanned = replace(scanned, summary=summary)
    return replace(survey, scan=scanned, source=RowSource(survey.partitions, encoder, runner))
