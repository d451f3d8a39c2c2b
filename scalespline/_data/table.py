"""What the rest of the package knows of a data source."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol

from dask.delayed import Delayed

if TYPE_CHECKING:
    from scalespline._data.places.position import Position

Kind = Literal["number", "limited", "time", "label", "360_day", "noleap", "all_leap"]

Frame = dict[str, Any]
"""A batch of rows as equally long columns, never to be modified in place.

number: contiguous float64, NaN where missing (infinities are left as they are).
limited: complex128. The real part is the number. The imaginary part is −1 where that was written
as <0.4, 1 where it was written as >100, and otherwise 0.
time: datetime64[us] in UTC, NaT where missing.
360_day, noleap, all_leap: as time, at the distance from 1970-01-01 in that calendar.
label: pandas.Categorical of str, whose categories belong to this batch alone. A value has one
spelling whatever its type was: 1, 1.0 and "1" are all "1".
"""


class Table(Protocol):
    """A lazy table. Opening it reads no more than a header and a sample of a file."""

    @property
    def position(self) -> tuple[str, str] | None:
        """The x and y columns whose CRS the source declares."""

    def position_of(self, names: tuple[str, str], expected_crs: Any = None) -> "Position | None":
        """What the source says of these two columns as a position, and which of them is x."""

    def placed(self, coords: tuple[str, str] | None, crs: str | None) -> "Table":
        """The same rows, with a model's position columns in the model's CRS."""

    def kinds(self, names: Sequence[str]) -> dict[str, Kind]:
        """What each column holds. A missing column is an error that offers the near name."""

    def partitions(self, columns: Mapping[str, Kind], threads: int = 1) -> list[Delayed]:
        """At least one task, in row order, each giving a re-iterable of `Frame`.

        A file is read while the iterable is consumed, a batch at a time, so one task can fold
        many batches in bounded memory. A value that is not of the asked kind is an error.
        `threads` is how many tasks can run at once.
        """
