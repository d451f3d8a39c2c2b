"""The one way to open a zarr store. It admits only codecs that cannot run code.

An array's metadata name its codecs, and numcodecs has one that unpickles. zarr learns of an array
only by asking its store for those metadata, so the check is made there. It then holds for arrays
that no listing shows, for arrays opened later on a worker, and for writing.
"""

import asyncio
import contextlib
import json
import uuid
from collections.abc import AsyncIterator, Iterator
from typing import Any

import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from scalespline._data.storage.location import Location, reporting
from scalespline._errors import ScalesplineError

_PLAIN_CODECS = {
    *("bytes", "endian", "transpose", "sharding_indexed", "vlen-utf8", "vlen-bytes"),
    *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
}
_CODEC_FIELDS = ("codecs", "index_codecs", "compressor", "filters")
# zarr takes any of these for an array if it has a shape, even `.zgroup`.
_NODE_METADATA = ("zarr.json", ".zarray", ".zgroup")
_PROBED_CHUNKS = 64


def _codec_names(description: Any) -> Iterator[str]:
    """Every codec that an array's metadata or a codec's configuration names, at any depth."""
    for field in _CODEC_FIELDS:
        listed = description.get(field) or []
        for codec in listed if isinstance(listed, list) else [listed]:
            if not isinstance(codec, dict):
                yield str(codec)
                continue
            settings = codec.get("configuration")
            settings = settings if isinstance(settings, dict) else {}
            names = [
                each[key] for each in (codec, settings) for key in ("name", "id") if key in each
            ]
            yield from map(str, names or [codec])
            if codec.get("name") == "sharding_indexed":
                yield from _codec_names(settings)


class PlainStore(WrapperStore):
    """A zarr store that checks codecs, ignores consolidated metadata and expands no pattern."""

    def __init__(self, store: Any, location: Location) -> None:
        super().__init__(store)
        self.location, self._opening = location, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._opening  # a cluster may still hold chunks of what was there before

    def __str__(self) -> str:
        return str(self.location)

    __repr__ = __str__

    def _with_store(self, store: Any) -> "PlainStore":
        return PlainStore(store, self.location)

    def with_read_only(self, read_only: bool = False) -> "PlainStore":
        return self._with_store(self._store.with_read_only(read_only))

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        node, _, leaf = key.rpartition("/")
        if leaf == ".zmetadata":
            return None
        try:
            found = await self._store.get(key, prototype, byte_range)
        except Exception as error:
            if getattr(error, "status", None) != 403:  # see `Location.read`
                raise
            if leaf not in (*_NODE_METADATA, ".zattrs"):
                await asyncio.to_thread(self._check_forbidden_chunk, key)
            return None
        if found is None or leaf not in _NODE_METADATA:
            return found
        return prototype.buffer.from_bytes(self._checked(node, found.to_bytes()))

    def _check_forbidden_chunk(self, key: str) -> None:
        """zarr stores no empty chunk. Only a model's checksums can tell one from a withheld one."""
        if attributes_of(self.location).get("scalespline_kind") != "model":
            raise ScalesplineError(
                f"The server forbids {self.location / key}, so it may be empty or withheld. "
                "Have the server answer 404 for absent files, or download the store."
            )

    def _checked(self, node: str, text: bytes) -> bytes:
        description = json.loads(text)
        if not isinstance(description, dict):
            raise ValueError(f"the metadata of {node or 'the root'} describe nothing")
        for name in _codec_names(description):
            if name.removeprefix("numcodecs.") not in _PLAIN_CODECS:
                raise ScalesplineError(
                    f"{self.location} is damaged or unsafe: its array {node!r} has the codec "
                    f"{name!r}. Only plain compression is decoded, as other codecs can run code."
                )
        if description.pop("consolidated_metadata", None) is None:
            return text
        return json.dumps(description).encode()

    async def delete(self, key: str) -> None:
        if self.location.is_local:
            return await self._store.delete(key)
        self._check_writable()
        await asyncio.to_thread(self.location.remove_files, [key])

    async def delete_dir(self, prefix: str) -> None:
        self._check_writable()
        await asyncio.to_thread((self.location / prefix.strip("/")).remove)

    async def clear(self) -> None:
        await self.delete_dir("")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._children, prefix.strip("/")):
            yield name

    def _children(self, group: str) -> list[str]:
        folder = self.location / group
        if not self.location.is_http:
            return folder.children()
        # A web server may give no listing, or any page of links. The consolidated metadata suggest
        # more names, but only an array's own metadata are believed.
        names = {
            leaf
            for node, _, leaf in (each.rpartition("/") for each in self._consolidated_nodes())
            if node == group and leaf
        }
        with contextlib.suppress(Exception):
            names.update(folder.children())
        nodes = [
            name
            for name in sorted(names)
            if not name.startswith(("?", "#"))
            and any((folder / name / leaf).read() for leaf in _NODE_METADATA)
        ]
        if not nodes:
            raise ScalesplineError(
                f"The server does not list {folder}, and the store has no consolidated metadata "
                "to name its arrays. Apply zarr.consolidate_metadata to it, or download it."
            )
        return nodes

    def _consolidated_nodes(self) -> list[str]:
        if summary := _json(self.location / "zarr.json").get("consolidated_metadata"):
            return list(summary["metadata"])
        return [
            key.rpartition("/")[0]
            for key in _json(self.location / ".zmetadata").get("metadata", ())
        ]


def zarr_store(location: Location) -> PlainStore:
    """The store at a location, to read or to write."""
    if location.is_local:
        return PlainStore(LocalStore(location.url), location)
    system, path = location.locate()
    if system.async_impl:
        system = location.locate(asynchronous=True)[0]
    else:
        system = AsyncFileSystemWrapper(system, asynchronous=True)
    return PlainStore(FsspecStore(system, path=path), location)


def open_store(place: Any, storage_options: Any = None) -> PlainStore:
    """An existing store, to read."""
    location = Location.of(place, storage_options)
    with reporting(location, "read"):
        if not location.exists():
            raise ScalesplineError(f"There is nothing at {location}.")
        return zarr_store(location).with_read_only(True)


def _json(file: Location) -> dict[str, Any]:
    try:
        found = json.loads(file.read() or "{}")
    except ValueError:
        return {}
    return found if isinstance(found, dict) else {}


def is_zarr(location: Location) -> bool:
    return any(_json(location / leaf) for leaf in _NODE_METADATA)


def attributes_of(node: Location) -> dict[str, Any]:
    """The attributes of a zarr group or array, or none if it is anything else."""
    found = _json(node / "zarr.json").get("attributes")
    return found if isinstance(found, dict) else _json(node / ".zattrs")


def dimensions_of(array: Location) -> list[str]:
    found = _json(array / "zarr.json").get("dimension_names")
    return list(found or attributes_of(array).get("_ARRAY_DIMENSIONS", ()))


def has_lost_chunks(array: Any) -> bool:
    """For an array that was written whole. Over HTTP, only some of many chunks are looked for."""
    location = array.store.location / array.path
    if not location.is_http:
        present = location.files()
        keys = map(array.metadata.encode_chunk_key, np.ndindex(array.cdata_shape))
        return any(key not in present for key in keys)
    count = array.nchunks
    chosen = np.linspace(0, count - 1, min(count, _PROBED_CHUNKS)).astype(int)
    places = zip(*np.unravel_index(chosen, array.cdata_shape), strict=True)
    system, path = location.locate()
    return not all(system.exists(f"{path}/{array.metadata.encode_chunk_key(at)}") for at in places)


def open_group(location: Location, mode: Any, **options: Any) -> zarr.Group:
    return zarr.open_group(zarr_store(location), mode=mode, use_consolidated=False, **options)
