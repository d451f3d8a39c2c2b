"""What the rest of the package knows of a data source."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol

from dask.delayed import Delayed

Kind = Literal["number", "time", "label"]

Frame = dict[str, Any]
"""A batch of rows as equally long columns, never to be modified in place.

number: contiguous float64, NaN where missing (infinities are left as they are).
time: datetime64[us] in UTC, NaT where missing.
label: pandas.Categorical of str, whose categories belong to this batch alone. A value has one
spelling whatever its type was: 1, 1.0 and "1" are all "1".
"""


class Table(Protocol):
    """A lazy table. Opening it reads no more than a header and a sample of a file."""

    @property
    def crs(self) -> str | None:
        """The CRS that the source declares."""

    @property
    def position(self) -> tuple[str, str] | None:
        """The x and y columns that `crs` describes, where the source says."""

    def kinds(self, names: Sequence[str]) -> dict[str, Kind]:
        """What each column holds. A missing column is an error that offers the near name."""

    def partitions(self, columns: Mapping[str, Kind]) -> list[Delayed]:
        """At least one task, in row order, each giving a re-iterable of `Frame`.

        A file is read while the iterable is consumed, a batch at a time, so one task can fold
        many batches in bounded memory. A value that is not of the asked kind is an error.
        """
