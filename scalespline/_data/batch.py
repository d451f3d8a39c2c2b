"""Rows as a source holds them, before they are cleaned."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

BATCH_ROWS = 1 << 20


@dataclass(frozen=True)
class Batch:
    """Rows as the source holds them, and the file that they came from, if any."""

    columns: Mapping[str, Any]
    file: str = ""


Piece = Iterable[Batch]
"""A picklable part of a source, read anew each time that it is iterated."""
