"""A layer of a GeoPackage, shapefile or GeoJSON file as a table."""

import os
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import shapely

from scalespline._data.options import ReadOptions, option
from scalespline._data.places.crs import as_crs, crs_text
from scalespline._data.places.geometry import points_in
from scalespline._data.places.position import Pair, Position
from scalespline._data.readers.divided import DividedSource, ranges
from scalespline._data.readers.files import File, OnDisk
from scalespline._data.readers.formats import form_of, zip_members
from scalespline._data.source import Source
from scalespline._errors import ScalesplineError, import_extra, suggest

_STRETCH_FEATURES = 1 << 18
_BATCH_FEATURES = 1 << 16
_EXTENSIONS = {"GeoPackage": ".gpkg", "shapefile": ".shp", "GeoJSON": ".geojson"}
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


@dataclass(frozen=True)
class _Dataset:
    """What GDAL opens: a file, or a shapefile in a zip archive."""

    disk: OnDisk
    form: str
    member: str | None = None

    @contextmanager
    def opening(self) -> Iterator[tuple[Any, str]]:
        """pyogrio, and the path to give it."""
        pyogrio = import_extra("pyogrio", "vector", f"Reading {self.disk.file.name}")
        with self.disk.file.reading(self.form):
            path = self.disk.path()
            try:
                yield pyogrio, f"/vsizip/{{{path}}}/{self.member}" if self.member else path
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise OSError(error) from error


@dataclass
class Layer:
    """One layer, divided into ranges of its features. GeoJSON can be read only from its start."""

    file: File
    crs: str | None
    dtypes: Mapping[str, Any]
    dataset: _Dataset
    name: str
    encoding: str | None
    geometry: str | None
    """The column of geometries."""
    shape: str
    """GDAL's name for their type."""
    count: int

    def stretches(self) -> list[tuple[tuple[int, int], int]]:
        is_whole = self.dataset.form == "GeoJSON"
        return ranges(self.count, max(self.count, 1) if is_whole else _STRETCH_FEATURES)

    def read(
        self, stretches: Sequence[tuple[int, int]], names: Sequence[str]
    ) -> Iterator[dict[str, pa.Array]]:
        any_given = False
        for columns in self._batches(stretches[0][0], stretches[-1][1], names):
            any_given = True
            yield self._point_by_point(columns) if self._has_multipoints else columns
        if not any_given:
            yield {name: pa.array([], self.dtypes[name]) for name in names}

    @property
    def _has_multipoints(self) -> bool:
        return "MultiPoint" in self.shape

    def _batches(self, start: int, stop: int, names: Sequence[str]) -> Iterator[dict[str, Any]]:
        fields = [name for name in names if name != self.geometry]
        with_geometry = self.geometry in names or self._has_multipoints
        # A shapefile's deleted records keep their numbers, so its ranges end by number.
        by_number, left = self.dataset.form == "shapefile", stop - start
        with (
            self.dataset.opening() as (pyogrio, path),
            pyogrio.open_arrow(
                path,
                layer=self.name,
                encoding=self.encoding,
                columns=fields,
                read_geometry=with_geometry,
                skip_features=start,
                return_fids=by_number,
                batch_size=_BATCH_FEATURES,
                use_pyarrow=True,
            ) as (_, reader),
        ):
            for whole in reader:
                if by_number:
                    left = int(np.searchsorted(whole.column(0).to_numpy(), stop))
                batch = whole.slice(0, left)
                columns = {name: batch.column(name) for name in fields}
                if self.geometry and with_geometry:
                    geometries = batch.columns[-1]
                    columns[self.geometry] = getattr(geometries, "storage", geometries)
                yield columns
                left -= len(batch)
                if len(batch) < len(whole) or not (left or by_number):
                    return
            if left and not by_number:
                raise EOFError(f"it ends before the {self.count:,} features that it declares.")

    def _point_by_point(self, columns: dict[str, Any]) -> dict[str, pa.Array]:
        """A row for each point of a multipoint, and one for a feature that has none."""
        assert self.geometry
        shapes = shapely.from_wkb(columns[self.geometry].to_numpy(zero_copy_only=False))
        counts = shapely.get_num_geometries(shapes)
        rows = np.repeat(np.arange(len(shapes)), np.maximum(counts, 1))
        points = np.full(len(rows), None)
        points[counts[rows] > 0] = shapely.get_parts(shapes)
        repeated = {
            name: each.take(rows) for name, each in columns.items() if name != self.geometry
        }
        return repeated | {self.geometry: pa.array(shapely.to_wkb(points, flavor="iso"), "binary")}


class FeatureSource(DividedSource):
    """The attributes of any layer, and the coordinates of a layer of points."""

    def __init__(self, files: Sequence[File], options: ReadOptions, title: str) -> None:
        self.layer = layer = _describe(files[0], options)
        points = points_in(layer.geometry, layer.dtypes, layer.crs) if layer.geometry else None
        super().__init__(layer, files[1:], _describe, options, title, points)

    def positions(self, named: Pair | None = None) -> list[Position]:
        return Source.positions(self, named)

    def _resolve(self, names: Iterable[str]) -> dict[str, str]:
        actual = super()._resolve(names)
        if not _may_be_points(self.layer.shape) and set(actual.values()) - set(self.dtypes):
            what, way_in = (
                ("polygons", "Use their centroids (geopandas' centroid), or use them as a mask")
                if "Polygon" in self.layer.shape
                else ("lines", "Use their vertices (geopandas' get_coordinates)")
                if "Line" in self.layer.shape
                else ("mixed shapes", "Save its points as a layer of their own")
            )
            raise ScalesplineError(
                f"The layer {self.layer.name!r} of {self.layer.file.name} holds {what}, "
                f"where points are needed. {way_in}."
            )
        return actual


def _may_be_points(shape: str | None) -> bool:
    return shape is not None and ("Point" in shape or "Unknown" in shape)


def _describe(file: File, options: ReadOptions) -> Layer:
    dataset, name, shape = _choose(_layers(file), options.layer, file)
    # The other formats are UTF-8 by definition.
    encoding = options.encoding if dataset.form == "shapefile" else None
    with dataset.opening() as (pyogrio, path):
        if dataset.form == "shapefile" and not dataset.member:
            _check_lengths(path)
        info = pyogrio.read_info(path, layer=name, encoding=encoding, force_feature_count=True)
        with pyogrio.open_arrow(path, layer=name, encoding=encoding, use_pyarrow=True) as opened:
            fields = list(opened[1].schema)
    dtypes = {field.name: field.type for field in (fields[:-1] if shape else fields)}
    geometry = None
    if shape:
        geometry = "geometry"
        while geometry in dtypes:
            geometry += "_"
        dtypes[geometry] = pa.binary()
    # A GeoPackage without a CRS names a placeholder.
    known = info["crs"] and not as_crs(info["crs"]).name.lower().startswith("undefined")
    crs = crs_text(info["crs"]) if known else None
    count = info["features"]
    return Layer(file, crs, dtypes, dataset, name, encoding, geometry, shape or "", count)


def _layers(file: File) -> list[tuple[_Dataset, str, str | None]]:
    """Each layer's dataset, name and type of geometry."""
    form = form_of(file)
    if file.is_compressed():
        disk = OnDisk(file, ".zip")
        members = [name for name in zip_members(file) if name.lower().endswith(".shp")]
        datasets = [_Dataset(disk, form, member) for member in members]
    else:
        parts = _SHAPEFILE_PARTS if form == "shapefile" else ()
        datasets = [_Dataset(OnDisk(file, _EXTENSIONS[form], siblings=parts), form)]
    layers = []
    for dataset in datasets:
        with dataset.opening() as (pyogrio, path):
            try:
                layers += [(dataset, name, shape) for name, shape in pyogrio.list_layers(path)]
            except pyogrio.errors.DataSourceError as error:
                if form == "shapefile":
                    raise OSError(
                        f"it needs its .shp, .shx and .dbf files together and whole. {error}"
                    ) from error
                if form != "GeoPackage" or "not recognized" not in str(error):
                    raise
    return layers


def _choose(
    layers: list[tuple[_Dataset, str, str | None]], asked: str | None, file: File
) -> tuple[_Dataset, str, str | None]:
    """The layer asked for, or the only one, or the only one of points."""
    if not layers:
        raise ScalesplineError(
            f"{file.name} has no layer of features. If it holds a raster, convert that with: "
            f"gdal_translate {os.path.basename(file.name)} grid.tif"
        )
    if asked is None:
        fitting = [each for each in layers if _may_be_points(each[2])] or layers
    elif not (fitting := [each for each in layers if each[1] == asked]):
        names = [name for _, name, _ in layers]
        raise ScalesplineError(
            f"There is no layer {asked!r} in {file.name}. {suggest(asked, names)}"
        )
    if len(fitting) > 1:
        raise ScalesplineError(
            f"{file.name} has several layers: {', '.join(repr(each[1]) for each in fitting)}. "
            f"Choose one, as in {option('layer', fitting[0][1])}."
        )
    return fitting[0]


def _check_lengths(path: str) -> None:
    """GDAL gives missing values or fewer rows for a shapefile that is cut short."""
    stem = os.path.splitext(path)[0]
    for part in filter(os.path.exists, (stem + each for each in (".shp", ".SHP", ".dbf", ".DBF"))):
        with open(part, "rb") as stream:
            head = stream.read(32).ljust(32, b"\xff")
        if part.lower().endswith(".shp"):
            declared = 2 * int.from_bytes(head[24:28], "big")
        else:
            records, header, record = struct.unpack_from("<IHH", head, 4)
            declared = header + records * record
        if os.path.getsize(part) < declared:
            raise EOFError(f"its {part[-4:]} file is cut short.")
