"""A CRS that GeoTIFF's keys spell out by its parameters, as LAS files before version 1.4 may."""

import struct
from collections.abc import Mapping

import pyproj

from scalespline._data.places.crs import as_crs

_TEXT, _SHORT, _DOUBLE = 2, 3, 12  # TIFF's types
_SIZES = {_TEXT: 1, _SHORT: 2, _DOUBLE: 8}
_KEY_TAGS = {34735: _SHORT, 34736: _DOUBLE, 34737: _TEXT}
_HEADER = 8  # bytes
# One grey pixel, which is the file's second byte. Its side is 2, so that it counts as placed.
_PICTURE = {
    **{
        tag: (_SHORT, struct.pack("<H", value))
        for tag, value in [(256, 1), (257, 1), (258, 8), (262, 1), (273, 1), (279, 1)]
    },
    33550: (_DOUBLE, struct.pack("<3d", 2, 2, 0)),
    33922: (_DOUBLE, bytes(48)),
}


def crs_of_keys(records: Mapping[int, bytes]) -> pyproj.CRS | None:
    """From the bytes of the three tags, by number. None if GDAL is absent or finds no CRS there.

    GDAL reads such keys only from a TIFF, so they are put into one.
    """
    try:
        from rasterio.io import MemoryFile
    except ImportError:
        return None
    tags = {tag: (kind, records[tag]) for tag, kind in _KEY_TAGS.items() if records.get(tag)}
    with MemoryFile(_tiff(_PICTURE | tags)) as memory, memory.open() as file:
        crs = file.crs and as_crs(file.crs.to_wkt(version="WKT2_2019"))
    # For keys that it cannot follow, GDAL gives a site grid or guesses the ellipsoid.
    if not crs or crs.is_engineering or "unretrievable" in crs.to_wkt():
        return None
    return crs


def _tiff(tags: Mapping[int, tuple[int, bytes]]) -> bytes:
    """One directory, and after it the values that are too long to stand within it."""
    start, entries, values = _HEADER + 2 + 12 * len(tags) + 4, b"", b""
    for tag, (kind, data) in sorted(tags.items()):
        entries += struct.pack("<HHI", tag, kind, len(data) // _SIZES[kind])
        if len(data) <= 4:
            entries += data.ljust(4, b"\0")
        else:
            entries += struct.pack("<I", start + len(values))
            values += data + bytes(len(data) % 2)
    return b"II*\0" + struct.pack("<IH", _HEADER, len(tags)) + entries + bytes(4) + values
