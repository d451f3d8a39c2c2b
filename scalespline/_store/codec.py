"""Plain values as a JSON tree plus numeric arrays. No class of the package is ever rebuilt here."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scalespline._cluster.shelf import Held


def array_digest(array: np.ndarray) -> str:
    digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:24]


def tree_digest(tree: Any) -> str:
    return hashlib.sha256(json.dumps(tree, sort_keys=True).encode()).hexdigest()


def encode(value: Any, arrays: dict[str, Any]) -> Any:
    """The tree. Arrays go into `arrays` under their digest, so equal ones are stored once."""

    def tree(each: Any) -> Any:
        return encode(each, arrays)

    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "float", "value": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return [tree(each) for each in value]
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OUT":
            return {"kind": "texts", "values": value.tolist()}
        node = {"kind": "array", "shape": list(value.shape), "dtype": value.dtype.name}
        if not value.size:
            return node
        arrays[name := array_digest(value)] = value
        return node | {"name": name}
    if isinstance(value, Held):  # an array that is in memory only while it is needed
        node = encode(value.get(), {})
        arrays[node["name"]] = value
        return node | {"filed": True}
    if isinstance(value, pd.DataFrame):
        columns = {name: column.to_numpy() for name, column in value.items()}
        return {"kind": "frame", "index": value.index.tolist(), "columns": tree(columns)}
    if isinstance(value, xr.Dataset):
        parts = {"variables": value.data_vars, "coords": value.coords}
        variables = {
            k: tree({n: (v.dims, v.values) for n, v in part.items()}) for k, part in parts.items()
        }
        return {"kind": "dataset", "attrs": tree(value.attrs), **variables}
    if isinstance(value, Mapping):
        return {"kind": "mapping", "items": [[key, tree(each)] for key, each in value.items()]}
    raise TypeError(f"a {type(value).__name__} cannot be stored")


def decode(node: Any, read: Callable[[Any], Any]) -> Any:
    """`read` gives what an array's node stands for, or a node of any kind not known here."""

    def value(each: Any) -> Any:
        return decode(each, read)

    if isinstance(node, list):
        return tuple(map(value, node))
    if not isinstance(node, dict):
        return node
    match node["kind"]:
        case "float":
            return float(node["value"])
        case "texts":
            return np.array(node["values"], dtype=str)
        case "mapping":
            return {key: value(each) for key, each in node["items"]}
        case "frame":
            return pd.DataFrame(value(node["columns"]), index=node["index"])
        case "dataset":
            return xr.Dataset(value(node["variables"]), value(node["coords"]), value(node["attrs"]))
    return read(node)
