"""A layer of a GeoPackage, shapefile or GeoJSON file as a table."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from scalespline._data.readers.files import File
from scalespline._data.readers.formats import form_of
from scalespline._data.readers.vector_files import VectorFile
from scalespline._data.source import Source
from scalespline._errors import ScalesplineError, suggest

_STRETCH_FEATURES = 1 << 18
_BATCH_FEATURES = 1 << 16


@dataclass
class FeatureLayer:
    """One layer, divided into ranges of its features. GeoJSON can be read only from its start."""

    file: File
    crs: str | None
    dtypes: Mapping[str, Any]
    dataset: VectorFile
    name: str
    open_options: Mapping[str, Any]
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
                columns=fields,
                read_geometry=with_geometry,
                skip_features=start,
                return_fids=by_number,
                batch_size=_BATCH_FEATURES,
                use_pyarrow=True,
                **self.open_options,
            ) as (_, reader),
        ):
            for whole in reader:
                if by_number:
                    left = int(np.searchsorted(whole.column(0).to_numpy(), stop))
                batch = whole.slice(0, left)
                try:
                    batch.validate(full=True)
                except pa.ArrowInvalid:
                    raise self.dataset.wrong_encoding() from None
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
        super().__init__(files, _describe, options, title)
        self.layer: FeatureLayer = self.parts[0]
        if self.layer.geometry:
            self.points = points_in(self.layer.geometry, self.dtypes, self._crs)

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


def _describe(file: File, options: ReadOptions) -> FeatureLayer:
    dataset, name, shape = _choose(layers_in(file, form_of(file)), options.layer, file)
    with dataset.opening() as (pyogrio, path):
        dataset.check_whole()
        how = dataset.open_options(options.encoding)
        info = pyogrio.read_info(path, layer=name, force_feature_count=True, **how)
        with pyogrio.open_arrow(path, layer=name, use_pyarrow=True, **how) as opened:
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
    return FeatureLayer(file, crs, dtypes, dataset, name, how, geometry, shape or "", count)


def layers_in(file: File, form: str) -> list[tuple[VectorFile, str, str | None]]:
    """Each layer's dataset, name and type of geometry."""
    layers = []
    for dataset in VectorFile.all_in(file, form):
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
    layers: list[tuple[VectorFile, str, str | None]], asked: str | None, file: File
) -> tuple[VectorFile, str, str | None]:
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
