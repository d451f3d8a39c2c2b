"""Which parts of a store scalespline wrote, so that overwriting it loses nothing else.

The marks on a store are attributes, and other programs copy those to whatever they derive. So each
output also records its contents, and is compared with that record before it is replaced.
"""

import hashlib
import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from scalespline._data.storage.location import Location
from scalespline._data.storage.plain_zarr import attributes_of

CONTENTS = "scalespline_contents"
TILE_MARKERS = "unfinished-tiles"
ABANDONED = re.compile(r".*\.[0-9a-f]{32}\.partial")  # zarr was killed while it wrote this file

_METADATA = r"zarr\.json|\.zgroup|\.zarray|\.zattrs|\.zmetadata"
_CHUNK = r"c(/\d+)*|\d+(\.\d+)*"
_ARRAY_FILE = re.compile(rf"(?P<array>.+?)/({_METADATA}|(?P<chunk>{_CHUNK}))")
# Besides our tile markers, these are what file browsers and GDAL leave wherever they look.
_DISPOSABLE = re.compile(
    rf"{TILE_MARKERS}/(begun|tile-[\d-]*(\.[0-9a-f]+)?)|{ABANDONED.pattern}"
    r"|(.*/)?(\.DS_Store|Thumbs\.db|desktop\.ini|\._[^/]*|[^/]*\.aux\.xml)"
)
_SAMPLED_CHUNKS = 8


@dataclass(frozen=True)
class Contents:
    """The names of the root's attributes, and each array's checksum, or "" where none is kept."""

    attributes: list[str]
    arrays: dict[str, str]

    @classmethod
    def recorded(cls, attrs: Mapping[str, Any]) -> "Contents | None":
        """None for an output of format 1 that has no record."""
        if CONTENTS not in attrs:
            return None
        try:
            found = json.loads(attrs[CONTENTS])
            return cls(list(found["attributes"]), dict(found["arrays"]))
        except (ValueError, TypeError, KeyError):
            return cls([], {})

    def as_attribute(self) -> dict[str, str]:
        return {CONTENTS: json.dumps(asdict(self), sort_keys=True)}

    def added_attributes(self, attrs: Iterable[str]) -> list[str]:
        # xarray lists the coordinates in an attribute whenever it writes to a store.
        ours = {*self.attributes, "coordinates"}
        added = [each for each in attrs if each not in ours and not each.startswith("scalespline_")]
        return [f"the attribute {each!r}" for each in added]


@dataclass(frozen=True)
class Foreign:
    """What an output holds that scalespline did not write."""

    added: list[str]
    changed: list[str]


def arrays_in(files: Iterable[str]) -> list[str]:
    """The arrays among a store's files: the nodes that have no other node below them."""
    nodes = {found["array"] for name in files if (found := _ARRAY_FILE.fullmatch(name))}
    return sorted(nodes - _groups_above(nodes))


def _groups_above(arrays: Iterable[str]) -> set[str]:
    return {name[: slash.start()] for name in arrays for slash in re.finditer("/", name)}


def checksums(store: Location, arrays: Collection[str], files: Mapping[str, int]) -> dict[str, str]:
    """From every chunk's name and compressed size, and the bytes of a few.

    New values all but always compress to another size, so a huge store need not be read.
    """
    chunks: dict[str, list[str]] = {name: [] for name in arrays}
    for name in files:
        if (found := _file_of(name, arrays)) and found[1]:
            chunks[found[0]].append(name)
    digests = {}
    for array, names in chunks.items():
        digest = hashlib.sha256(repr([(name, files[name]) for name in names]).encode())
        for name in names[:: 1 + len(names) // _SAMPLED_CHUNKS]:
            digest.update((store / name).read() or b"")
        digests[array] = digest.hexdigest()[:16]
    return digests


def _file_of(name: str, arrays: Collection[str]) -> tuple[str, bool] | None:
    """The array that a file belongs to, and whether it is a chunk."""
    for slash in re.finditer("/", name):
        array, rest = name[: slash.start()], name[slash.end() :]
        if array in arrays and re.fullmatch(f"{_METADATA}|{_CHUNK}", rest):
            return array, not re.fullmatch(_METADATA, rest)
    return None


def foreign_in_store(store: Location, contents: Contents, files: Mapping[str, int]) -> Foreign:
    groups = {"", *_groups_above(contents.arrays)}
    ours, added = groups | set(contents.arrays), []
    for name in files:
        folder, _, leaf = name.rpartition("/")
        if not (
            (folder in groups and re.fullmatch(_METADATA, leaf))
            or _file_of(name, contents.arrays)
            or _DISPOSABLE.fullmatch(name)
        ):
            # A whole added folder is named once.
            above = sorted(_groups_above([name]) - ours - {TILE_MARKERS}, key=len)
            added.append(above[0] if above and not above[0].endswith("/c") else name)
    kept = {name: digest for name, digest in contents.arrays.items() if digest}
    found = checksums(store, kept, files)
    return Foreign(
        [*dict.fromkeys(added), *contents.added_attributes(attributes_of(store))],
        [name for name in kept if found[name] != kept[name]],
    )
