"""LAS and LAZ point clouds as a table."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj

from scalespline._data.options import ReadOptions, option
from scalespline._data.origins import SOURCE
from scalespline._data.places.crs import Unit, crs_text, in_unit
from scalespline._data.places.geo_keys import crs_of_keys
from scalespline._data.readers.divided import DividedSource, ranges
from scalespline._data.readers.files import File, OnDisk
from scalespline._errors import Notice, ScalesplineError, import_extra, warn

_BATCH_POINTS = 500_000
_VARIABLE_CHUNKS = 2**32 - 1
_WITHOUT_CHUNKS = 1  # LASzip's number for its first compressor
# GeoTIFF's keys and codes, with which LAS gives a CRS before version 1.4.
_MODEL_TYPE, _GEOGRAPHIC, _PROJECTION, _LINEAR_UNIT = 1024, 2048, 3072, 3076
_UNITS = {
    9001: Unit("metre", 1.0),
    9002: Unit("foot", 0.3048),
    9003: Unit("US survey foot", 1200 / 3937),
}


@dataclass
class Cloud:
    """One file, divided into ranges of its points."""

    file: File
    crs: str | None
    dtypes: Mapping[str, Any]
    disk: OnDisk | None
    """Set where a server gives only whole files."""
    fields: dict[str, tuple[str, int | None]]
    """For each column, laspy's dimension and the place in it, if it holds several values."""
    no_data: dict[str, np.ndarray]
    count: int
    step: int
    classes: tuple[int, ...] | None
    source_id: int

    def stretches(self) -> list[tuple[tuple[int, int], int]]:
        return ranges(self.count, self.step)

    def read(
        self, stretches: Sequence[tuple[int, int]], names: Sequence[str]
    ) -> Iterator[dict[str, np.ndarray]]:
        start, stop = stretches[0][0], stretches[-1][1]
        with _opened(self.file, self.disk, names) as reader:
            if start:
                reader.seek(start)
            for _, length in ranges(stop - start, _BATCH_POINTS):
                points = reader.read_points(length)
                if len(points) < length:
                    raise EOFError(f"it ends before the {self.count:,} points that it declares.")
                kept = np.asarray(points["withheld"]) == 0
                if self.classes is not None:
                    kept &= np.isin(np.asarray(points["classification"]), self.classes)
                yield {name: self._column(points, name)[kept] for name in names}

    def _column(self, points: Any, name: str) -> np.ndarray:
        if name not in self.fields:  # The standard reads a point's source of 0 as its file's own.
            own = np.asarray(points["point_source_id"])
            return np.where(own, own, self.source_id)
        dimension, place = self.fields[name]
        values = np.asarray(points[dimension])  # laspy applies the scale and offset.
        if dimension in self.no_data:
            values = np.where(points.array[dimension] == self.no_data[dimension], np.nan, values)
        return values if place is None else values[:, place]


class LidarSource(DividedSource):
    """The points that are not withheld, and are of the classes asked for."""

    def __init__(self, files: Sequence[File], options: ReadOptions, title: str) -> None:
        super().__init__(files, _describe, options, title)
        if options.classes is not None:
            self._check_classes(options.classes)

    def row_names(self) -> list[str]:
        return list(self.parts[0].fields)

    def line_column(self) -> str | None:
        return SOURCE if self.first_numbers([SOURCE])[0].any() else super().line_column()

    def _check_classes(self, classes: tuple[int, ...]) -> None:
        """Reading stops at the first batch that has one of them."""
        found: set[int] = set()
        for part in self.parts:
            for batch in replace(part, classes=None).read([(0, part.count)], ["classification"]):
                found.update(np.unique(batch["classification"]).tolist())
                if found.intersection(classes):
                    return
        if found:
            raise ScalesplineError(
                f"No point of {self.title} is left by {option('classes', list(classes))}. "
                f"Its classes are {', '.join(map(str, sorted(found)))}."
            )


@contextlib.contextmanager
def _opened(file: File, disk: OnDisk | None, names: Sequence[str] = ()) -> Iterator[Any]:
    laspy = import_extra("laspy", "las", "Reading LAS or LAZ")
    lazrs = import_extra("lazrs", "las", "Reading LAS or LAZ")
    # LAZ 1.4 compresses each dimension apart, so those that are not wanted can be skipped.
    layers = laspy.DecompressionSelection.all()
    if set(names) <= {"x", "y", "z", "classification", SOURCE}:
        layers = layers.base().decompress_z().decompress_classification().decompress_flags()
        if SOURCE in names:  # An extra dimension may have that name.
            layers = layers.decompress_point_source_id().decompress_all_extra_bytes()
    with file.reading("LAS"), open(disk.path(), "rb") if disk else file.open() as stream:
        try:
            # Tasks already run side by side, so the decompressor gets one thread.
            reader = laspy.LasReader(
                stream, False, laspy.LazBackend.Lazrs, decompression_selection=layers
            )
            _as_one_chunk(reader.header)
            yield reader
        except BaseException as error:
            # A panic of Rust is no Exception, and its class cannot be imported.
            is_panic = type(error).__name__ == "PanicException"
            if not (is_panic or isinstance(error, laspy.LaspyException | lazrs.LazrsError)):
                raise
            raise OSError(f"it is damaged or cut short ({error}).") from error


def _as_one_chunk(header: Any) -> None:
    """LASzip 1.x wrote no chunks, and lazrs looks for a table of them unless one holds it all."""
    for record in header.vlrs.get("LasZipVlr"):
        if int.from_bytes((data := record.record_data)[:2], "little") == _WITHOUT_CHUNKS:
            size = min(max(header.point_count, 1), _VARIABLE_CHUNKS - 1)
            record.record_data = data[:12] + size.to_bytes(4, "little") + data[16:]


def _describe(file: File, options: ReadOptions) -> Cloud:
    disk = None if file.can_seek() else OnDisk(file)
    with _opened(file, disk) as reader:
        header = reader.header
    end = header.offset_to_point_data + header.point_count * header.point_format.size
    if not header.are_points_compressed and (file.size or end) < end:
        raise ScalesplineError(
            f"{file.name} is cut short: it ends before the {header.point_count:,} points that it "
            "declares."
        )
    fields: dict[str, tuple[str, int | None]] = {axis: (axis, None) for axis in "xyz"}
    for each in header.point_format.dimensions:
        if each.num_elements > 1:
            fields |= {f"{each.name}_{i + 1}": (each.name, i) for i in range(each.num_elements)}
        elif each.name not in ("X", "Y", "Z", "withheld"):
            fields[each.name] = (each.name, None)
    no_data = {
        each.format_name(): each.no_data
        for record in header.vlrs.get("ExtraBytesVlr")
        for each in record.extra_bytes_structs
        if each.data_type and each.no_data is not None
    }
    dtypes = dict.fromkeys([*fields, SOURCE], np.dtype(float))
    crs, count = _crs(header, file), header.point_count
    layout = fields, no_data, count, _step(header)
    return Cloud(file, crs, dtypes, disk, *layout, options.classes, header.file_source_id)


def _step(header: Any) -> int:
    """The points in a stretch. In LAZ it starts where a compressed chunk does."""
    if not header.are_points_compressed or not (records := header.vlrs.get("LasZipVlr")):
        return _BATCH_POINTS
    chunk = int.from_bytes(records[0].record_data[12:16], "little")
    if chunk in (0, _VARIABLE_CHUNKS):  # lazrs seeks reliably only among chunks of one size.
        return max(header.point_count, 1)
    return max(_BATCH_POINTS // chunk, 1) * chunk


def _crs(header: Any, file: File) -> str | None:
    records = [*header.vlrs, *(header.evlrs or [])]
    has_text = any(each.record_id == 2112 and getattr(each, "string", "") for each in records)
    keys = {key.id: key.value_offset for each in records for key in getattr(each, "geo_keys", [])}
    projection = [each for each in records if each.user_id == "LASF_Projection"]
    crs = None
    with contextlib.suppress(pyproj.exceptions.CRSError):
        crs = header.parse_crs()
    is_projected = keys.get(_MODEL_TYPE) == 1 or _PROJECTION in keys
    if crs is not None and not has_text:
        if is_projected and crs.is_geographic:
            crs = None  # laspy gives only the datum of a projection that has no EPSG code.
        else:
            crs = in_unit(crs, _UNITS.get(keys.get(_LINEAR_UNIT, 0)))
    if crs is None and (is_projected or _GEOGRAPHIC in keys):
        crs = crs_of_keys({each.record_id: each.record_data_bytes() for each in projection})
    if crs is None and (has_text or is_projected):
        warn(
            Notice(
                "crs_not_understood",
                f"{file.name} declares a CRS that cannot be read, so it is taken to have none.",
                "Give crs= (--crs) when fitting.",
            )
        )
    return None if crs is None else crs_text(crs)
