"""Save and load models as zarr stores. docs/formats.md describes the layout."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from scalespline._cluster.shelf import Held
from scalespline._data.storage.outputs import write_store
from scalespline._data.storage.plain_zarr import has_lost_chunks, open_store
from scalespline._errors import ScalesplineError
from scalespline._fitted.fitted import FineScale, Fitted
from scalespline._fitted.joint_fit import JointFit
from scalespline._kernels.radial import RadialFunction
from scalespline._store.codec import array_digest, decode, encode, tree_digest
from scalespline._store.format_1.migration import migrated
from scalespline._store.joint_schema import rebuild_joint
from scalespline._store.kriged.kriged_field import Detail, load_detail
from scalespline._store.schema import Document, describe, rebuild
from scalespline._version import __version__

FORMAT = 3
_CHUNK_VALUES = 2**22


def fingerprint_of(fitted: Fitted, *options: Any) -> str:
    """Equal only for the same model and options. A model of an older format keeps its own."""
    identity = fitted.former_identity or encode(describe(fitted), {})
    return tree_digest([identity, *(encode(each, {}) for each in options)])


def save_document(
    document: Document,
    formula: str,
    location: Any,
    overwrite: bool,
    storage_options: Any,
    detail: FineScale | None,
) -> None:
    arrays: dict[str, Any] = {}
    tree = encode(document, arrays)

    def write(store: Any) -> None:
        root = zarr.open_group(store, mode="w", zarr_format=3)
        for name, array in arrays.items():
            values = array.get() if isinstance(array, Held) else array
            chunks = (min(values.size, _CHUNK_VALUES),)
            root.create_array(f"arrays/{name}", data=values.ravel(), chunks=chunks)
        if detail:
            detail.field.save(root.create_group("detail"))
        root.attrs.update(
            {
                "scalespline_kind": "model",
                "scalespline_format": FORMAT,
                "scalespline_version": __version__,
                "formula": formula,
                "model": tree,
                "sha256": tree_digest(tree),
            }
        )

    write_store(location, write, kind="model", overwrite=overwrite, storage_options=storage_options)


def checked_array(group: zarr.Group, name: str) -> zarr.Array:
    array = group[name]
    if not isinstance(array, zarr.Array) or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} is not a numeric array")
    return array


def _read_detail(root: zarr.Group, fingerprint: str) -> Detail:
    group: Any = root["detail"]
    for name in ("locations", "tile_starts", "tile_roots"):
        if has_lost_chunks(checked_array(group, name)):
            raise ValueError(f"the detail's {name} has lost chunks")
    field = load_detail(group)
    if field.fingerprint != fingerprint:
        raise ValueError("its detail does not match its checksum")
    return field


def _read_array(root: zarr.Group, cache: dict[str, Any], node: Any) -> Any:
    """A filed array is read only when it is asked for, so that they need not all fit in memory."""
    if node.get("filed"):
        return Held(lambda: _read_array(root, {}, node | {"filed": False}))
    shape = tuple(node["shape"])
    if not math.prod(shape):
        return np.zeros(shape, node["dtype"])
    name = node["name"]
    if name not in cache:
        array = checked_array(root, f"arrays/{name}")
        if array.shape != (math.prod(shape),):
            raise ValueError(f"the array {name} has the wrong length")
        cache[name] = np.reshape(array[:], shape)
        if array_digest(cache[name]) != name:  # zarr reads a lost chunk as zeros, silently
            raise ValueError(f"the array {name} is incomplete or altered")
    return cache[name]


def load_model(
    location: Any, kernels: Mapping[str, RadialFunction], storage_options: Any
) -> Fitted | JointFit:
    store = open_store(location, storage_options)
    try:
        root = zarr.open_group(store, mode="r", use_consolidated=False)
        attributes: dict[str, Any] = root.attrs.asdict()
        kind, version = attributes.get("scalespline_kind"), attributes.get("scalespline_format")
        if kind != "model":
            what = "a map, not a model" if kind == "map" else "not a scalespline model"
            raise ScalesplineError(f"{location} is {what}.")
        if version is None or version > FORMAT:
            raise ScalesplineError(
                f"{location} has model format {version}, newer than this scalespline "
                f"({__version__}) can read, which is {FORMAT}. Upgrade scalespline."
            )
        if tree_digest(attributes["model"]) != attributes["sha256"]:
            raise ValueError("its description does not match its checksum")
        tree, read = attributes["model"], functools.partial(_read_array, root, {})
        document = migrated(tree, read) if version == 1 else decode(tree, read)
        open_detail = functools.partial(_read_detail, root)
        if "responses" in document:
            return rebuild_joint(document, lambda side: rebuild(side, kernels, open_detail))
        fitted = rebuild(document, kernels, open_detail)
        fitted = replace(fitted, former_identity=tree if version == 1 else None)
    except ScalesplineError:
        raise
    except Exception as error:  # zarr, json and the codecs each fail in their own way
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        raise ScalesplineError(f"{location} is damaged, or is not a model ({reason}).") from error
    return fitted
