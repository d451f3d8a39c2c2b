"""What all sources share: finding their columns and positions, and settling how to read them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed

from scalespline._cluster.runner import share, task
from scalespline._data.batch import Batch, Piece
from scalespline._data.cleaner import Cleaner, Frames, Wanted
from scalespline._data.columns import (
    as_text,
    clean,
    column_error,
    folded,
    kind_of,
    resolve_names,
    to_arrow,
)
from scalespline._data.notation.dates import day_comes_first, needs_order
from scalespline._data.notation.numerals import (
    Unreadable,
    ask_decimal,
    decimal_marks,
    doubtful,
    trimmed,
)
from scalespline._data.notation.text_kinds import are_codes, kind_of_texts, sample_of
from scalespline._data.options import ReadOptions
from scalespline._data.origins import FILE, LINE_NAMES
from scalespline._data.places.crs import as_crs, crs_text, lon_lat_of, same_crs
from scalespline._data.places.geometry import Points
from scalespline._data.places.position import (
    Conversion,
    Pair,
    Position,
    conversion_to,
    role_by_name,
)
from scalespline._data.table import Kind
from scalespline._errors import Notice, ScalesplineError, warn

if TYPE_CHECKING:
    import xarray as xr

_COMPARED_POINTS = 1000


class Source(ABC):
    """A `Table` whose subclass supplies only names, types and raw pieces."""

    typed = True
    """False for files in which every value is text."""
    file_without_crs: str | None = None
    """A file that declares no CRS, where the source's other files do."""

    def __init__(
        self,
        dtypes: Mapping[str, Any],
        options: ReadOptions,
        title: str = "the data",
        points: Points | None = None,
    ) -> None:
        self.dtypes = dict(dtypes)
        self.options = options
        self.title = title
        self.points = points
        self.conversion: Conversion | None = None
        self.file_labels: dict[str, str] = {}
        self._samples: dict[str, pa.Array] = {}
        self._settled: dict[tuple[str, Kind], ReadOptions] = {}

    @abstractmethod
    def pieces(self, names: Sequence[str]) -> Sequence[Piece | Delayed]:
        """At least one piece of these stored columns, or the task that gives it, in row order."""

    def pieces_for(self, names: Sequence[str], threads: int) -> Sequence[Piece | Delayed]:
        """As `pieces`, for a source that can be cut to suit the number of threads."""
        return self.pieces(names)

    def positions(self, named: Pair | None = None) -> list[Position]:
        """The positions that the source declares. `named` are columns taken for x and y."""
        return [Position(self.points.names, self.points.crs)] if self.points else []

    @property
    def crs(self) -> str | None:
        """The CRS of `position`."""
        system = next((each.system() for each in self.positions() if each.crs), None)
        return crs_text(system) if system else None

    @property
    def position(self) -> Pair | None:
        """The x and y columns whose CRS the source declares, or those of its points."""
        return next((each.names for each in self.positions() if each.crs or self.points), None)

    def position_of(self, names: Pair, expected_crs: Any = None) -> Position | None:
        """What the source says of these two columns as a position, and which of them is x.

        With `expected_crs`, the caller knows that they are a position, whatever they are called.
        """
        asked = {actual: name for name, actual in self._resolve(names).items()}
        if len(asked) < 2:
            return None
        first, second = asked
        positions = self.positions((first, second) if expected_crs else None)
        declared = (each for each in positions if set(each.names) == set(asked))
        found = next(declared, None) or self._repeated_geometry((first, second), expected_crs)
        if found and found.crs:
            self.check_crs_of_all_files(expected_crs)
        return found and replace(found, names=(asked[found.names[0]], asked[found.names[1]]))

    def shared_crs(self, declared: Sequence[tuple[str, str | None]]) -> str | None:
        """The one CRS of some files, from each one's name and CRS. It notes a file with none."""
        stating = [(name, crs) for name, crs in declared if crs]
        if not stating:
            return None
        first, shared = stating[0]
        for name, crs in stating:
            if not same_crs(crs, shared):
                raise ScalesplineError(f"{name} has another CRS than {first}.")
        self.file_without_crs = next((name for name, crs in declared if not crs), None)
        return shared

    def check_crs_of_all_files(self, expected_crs: Any) -> None:
        """A file without a CRS shares that of its neighbours only if the caller expects it too."""
        crs = self.crs
        if crs and self.file_without_crs and not same_crs(crs, expected_crs):
            raise ScalesplineError(
                f"{self.file_without_crs} declares no CRS, but the other files are in "
                f"{as_crs(crs).name}. If it is too, give that as crs= (--crs) when fitting."
            )

    def _repeated_geometry(self, names: Pair, expected_crs: Any) -> Position | None:
        """Ordinary columns have the geometry's CRS, or another, if their values show it."""
        points = self.points
        if not (points and points.crs and set(names) <= set(self.dtypes)):
            return None
        if any(kind != "number" for kind in self.kinds(names).values()):
            return None
        for batch in self.batches([*names, points.column]):
            x, y = (clean(batch.columns[n], "number", self.options, n, batch.file) for n in names)
            if len(rows := np.flatnonzero(np.isfinite(x) & np.isfinite(y))):
                rows = rows[:: 1 + len(rows) // _COMPARED_POINTS]
                columns = {names[0]: x[rows], names[1]: y[rows]}
                systems = points.crs, expected_crs, lon_lat_of(as_crs(points.crs)), "EPSG:4326"
                geometries = batch.columns[points.column].take(rows)
                found = points.matching(geometries, columns, systems)
                if not found and (expected_crs or all(map(role_by_name, names))):
                    warn(
                        Notice(
                            "geometry_mismatch",
                            f"The columns {names[0]!r} and {names[1]!r} do not match the geometry, "
                            "so they are used as they stand, without its CRS.",
                            "Drop them to use the geometry, or drop the geometry.",
                        )
                    )
                return found
        return None

    def conversion_to(self, coords: Pair | None, crs: str | None) -> Conversion | None:
        """How this source gives a model's position, if that takes more than reading it."""
        if not (coords and crs):
            return None
        try:
            self._resolve(coords)
        except ScalesplineError:
            self.check_crs_of_all_files(crs)
            return conversion_to(coords, crs, None, self.positions())
        named = self.position_of(coords, crs)
        # Beside a grid's declared axes, namesakes of the model's columns may be mere indices.
        others = [] if self.points else [each for each in self.positions() if each.crs]
        return conversion_to(coords, crs, named, others)

    def placed(self, coords: Pair | None, crs: str | None) -> "Source":
        """The same rows, with a model's position columns in the model's CRS."""
        placed = copy.copy(self)
        placed.conversion = self.conversion_to(coords, crs)
        return placed

    def as_dataset(self) -> "xr.Dataset":
        """All the layers of a raster, lazily, with its axes and CRS."""
        raise ScalesplineError(f"{self.title} is not one raster in zarr, NetCDF or GeoTIFF.")

    def as_raster(self, name: str) -> "xr.DataArray | None":
        """A column over the source's own axes, lazily, if the source is one such array."""
        return None

    def is_computed(self, name: str) -> bool:
        """Whether looking at a column would compute part of a dask collection."""
        return False

    def calendar_kind(self, name: str) -> Kind | None:
        """The kind of a column of cftime's dates, which its type does not tell."""
        return None

    def decimal_elsewhere(self) -> str | None:
        """The decimal mark on which the source's columns agree."""
        return None

    def has_values(self, name: str) -> bool:
        """False only for an untyped column that is known to be empty."""
        if self._declared(name) or self.is_computed(name) or kind_of(self._sample(name).type):
            return True
        return bool(len(trimmed(self._sample(name), self.options).drop_null()))

    def row_names(self) -> list[str]:
        """The stored columns that make up a whole row."""
        return list(self.dtypes)

    def origins(self) -> list[str]:
        """The labels that say where a row came from. Stored columns of their names come first."""
        return [FILE] if self.file_labels else []

    @property
    def _origins(self) -> list[str]:
        stored = set(map(folded, self.dtypes))
        return [name for name in self.origins() if name not in stored]

    def line_column(self) -> str | None:
        """The column most likely to tell apart the survey's lines, if every row is sure of one."""
        if len(self.file_labels) == 1:
            for name in self.dtypes:
                if folded(name) in LINE_NAMES and self._groups_rows(name):
                    return name
        several = [name for name in self._origins if name != FILE or len(self.file_labels) > 1]
        return next(iter(several), None)

    def _groups_rows(self, name: str) -> bool:
        """Whether its first values repeat, as those of a row's own line number would not."""
        try:
            first = to_arrow(next(self.batches([name])).columns[name][:_COMPARED_POINTS])
            labels = clean(first, "label", self.options, name)
        except (ScalesplineError, Unreadable):
            return False
        return 2 * len(labels.categories) <= len(labels)

    def kinds(self, names: Sequence[str]) -> dict[str, Kind]:
        """What each column holds."""
        made = self.conversion.coords if self.conversion else ()
        actual = self._resolve(name for name in names if name not in made)
        return {name: "number" if name in made else self._kind(actual[name]) for name in names}

    def partitions(self, columns: Mapping[str, Kind], threads: int = 1) -> list[Delayed]:
        """Tasks in row order, each giving a re-iterable of `Frame`."""
        cleaner = self.cleaner(columns)
        shared = share(cleaner)
        return [
            task(Frames, piece if isinstance(piece, Delayed) else share(piece), shared)
            for piece in self.pieces_for(cleaner.stored or self.row_names()[:1], threads)
        ]

    def batches(self, names: Sequence[str]) -> Iterator[Batch]:
        """Stored columns, read in this process."""
        for piece in self.pieces(names):
            yield from piece.compute() if isinstance(piece, Delayed) else piece

    def first_numbers(self, names: Sequence[str]) -> list[np.ndarray]:
        """Columns of numbers, from the first batch of rows in which any has a value of each."""
        cleaner = self.cleaner(dict.fromkeys(names, "number"))
        for frame in map(cleaner, self.batches(cleaner.stored)):
            known = np.isfinite([frame[name] for name in names]).all(axis=0)
            if known.any():
                return [frame[name][known] for name in names]
        return [np.zeros(0) for _ in names]

    def cleaner(self, columns: Mapping[str, Kind]) -> Cleaner:
        """What turns this source's batches into frames of these columns."""
        read = self.conversion.reads(columns) if self.conversion else columns
        wanted = [
            Wanted(name, actual, read[name], self._settle(actual, read[name]))
            for name, actual in self._resolve(read).items()
        ]
        derived = {w.actual for w in wanted} - {*self.dtypes, *self._origins}
        points, files = self.points if derived else None, self.file_labels
        unseen = [w.name for w in wanted if w.kind == "label" and self._is_unseen_text(w.actual)]
        files = files if FILE in self._origins and any(w.actual == FILE for w in wanted) else {}
        return Cleaner(wanted, points, self.typed, unseen, self.conversion, list(columns), files)

    def _resolve(self, names: Iterable[str]) -> dict[str, str]:
        derived = self.points.offered if self.points else ()
        return resolve_names(names, [*self.dtypes, *derived, *self._origins], self.title)

    def _declared(self, name: str) -> Kind | None:
        if name not in self.dtypes:
            return "label" if name in self._origins else "number"
        return kind_of(self.dtypes[name]) or self.calendar_kind(name)

    def _is_unseen_text(self, name: str) -> bool:
        return self._declared(name) is None and self.is_computed(name)

    def _kind(self, name: str) -> Kind:
        if self._is_unseen_text(name):
            return "label"
        if kind := self._declared(name) or kind_of(self._sample(name).type):
            return kind
        texts = trimmed(self._sample(name), self.options).drop_null()
        if self.typed and are_codes(self._sample(name)):
            return "label"
        return kind_of_texts(texts, self.options)

    def _values(self, name: str) -> Iterator[pa.Array]:
        for batch in self.batches([name]):
            try:
                array = to_arrow(batch.columns[name]).drop_null()
                yield array if kind_of(array.type) else as_text(array)
            except Unreadable as fault:
                raise column_error(name, batch.file, fault) from None

    def _sample(self, name: str) -> pa.Array:
        """Some values of an untyped column, reading on past empty stretches."""
        if name not in self._samples:
            self._samples[name] = sample_of(self._values(name), self.options)
        return self._samples[name]

    def _settle(self, name: str, kind: Kind) -> ReadOptions:
        """The options, with what the column's values settle, so that all batches read alike."""
        if self._declared(name) or self.is_computed(name) or kind_of(self._sample(name).type):
            return self.options
        kind = "number" if kind == "limited" else kind
        if (name, kind) not in self._settled:
            options = self.options
            is_time = kind not in ("number", "label")
            if is_time and options.day_first is None and not options.date_format:
                options = replace(options, day_first=self._day_first(name))
            elif not is_time and options.decimal is None:
                decimal = self._decimal(name) if kind == "number" else self.decimal_elsewhere()
                options = replace(options, decimal=decimal)
            self._settled[name, kind] = options
        return self._settled[name, kind]

    def _texts(self, name: str) -> Iterator[pa.Array]:
        return (trimmed(pc.unique(as_text(array)), self.options) for array in self._values(name))

    def _day_first(self, name: str) -> bool | None:
        if not needs_order(trimmed(self._sample(name), self.options)):
            return None
        orders = map(day_comes_first, self._texts(name))
        return next((order for order in orders if order is not None), None)

    def _decimal(self, name: str) -> str | None:
        texts, elsewhere = trimmed(self._sample(name), self.options), self.decimal_elsewhere()
        marks = decimal_marks(texts)
        value = (
            doubtful(texts, ".")
            if elsewhere == ","
            else None
            if elsewhere
            else doubtful(texts, ",")
        )
        if not marks and value:
            marks = next(filter(None, map(decimal_marks, self._texts(name))), set())
            if not marks:
                raise column_error(name, self.title, ask_decimal(value))
        return max(marks) if marks else elsewhere
