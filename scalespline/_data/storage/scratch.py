"""Where a fit may put its working files."""

from collections.abc import Mapping
from typing import Any

from scalespline._data.storage.location import Location


def scratch_folder(scratch: Any, storage_options: Mapping[str, Any] | None) -> str | None:
    """A URL once served workers that shared no disk. They now need none, so it goes unused."""
    if scratch is None or not (place := Location.of(scratch, storage_options)).is_local:
        return None
    return str(place.locate()[1])
