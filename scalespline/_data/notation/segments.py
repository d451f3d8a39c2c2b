"""The segment of a GMT or Geosoft file in which each row lies."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scalespline._data.notation.dialect import Dialect
from scalespline._data.notation.marks import segment_name
from scalespline._data.origins import LINE, SEGMENT

_MARKED = "\x01"


@dataclass(frozen=True)
class Segment:
    """It is the `number`-th that is marked in its file. Rows above the first mark have 0."""

    number: int = 0
    name: str = ""

    def after(self, names: list[str]) -> "Segment":
        return Segment(self.number + len(names), names[-1]) if names else self


@dataclass
class Segments:
    """It follows the marks through a file's blocks. `prefix` tells its labels from other files'.

    A mark is replaced by a row of its own, so that the parsed table shows where it stood.
    """

    dialect: Dialect
    current: Segment
    prefix: str = ""
    found: list[str] = field(default_factory=list)

    def stand_in(self, mark: str) -> bytes:
        if (name := segment_name(mark)) is None:
            return b""
        self.found.append(name)
        return self.dialect.separator.join([_MARKED] * len(self.dialect.header.names)).encode()

    def labelled(self, table: pa.Table) -> tuple[pa.Table, dict[str, pa.Array]]:
        """A block's own rows, and their columns of segments and lines."""
        marked = pc.equal(table.column(0), _MARKED).to_numpy() & bool(self.found)
        places = pa.array(np.cumsum(marked, dtype=np.int32)[~marked])
        names = [self.current.name, *self.found]
        numbers = [str(self.current.number + i) for i in range(len(names))]
        lines = [name or number for name, number in zip(names, numbers, strict=True)]
        self.current, self.found = self.current.after(self.found), []
        return table.filter(pa.array(~marked)), {
            column: pa.DictionaryArray.from_arrays(places, [self.prefix + k for k in labels])
            for column, labels in ((SEGMENT, numbers), (LINE, lines))
        }
