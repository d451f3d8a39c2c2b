"""A model as a JSON tree plus numeric arrays. Only the classes named here can be rebuilt.

The names of these classes' kinds and fields are the stored format: renaming one needs a new
format version and a migration.
"""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scalespline._basis.basis import Basis, Block, Joint, Piece
from scalespline._basis.evaluate import Uncertainty
from scalespline._basis.lattice import Lattice
from scalespline._detail.field import Detail
from scalespline._errors import ScalesplineError
from scalespline._estimate.posterior import Posterior
from scalespline._estimate.rule import Rule
from scalespline._kernels.bernoulli import Cubic, Cyclic
from scalespline._kernels.lines import TruncatedLines
from scalespline._kernels.radial import Radial, RadialFunction
from scalespline._kernels.sphere import Sphere
from scalespline._kernels.stationary import Convolution, Matern, PoweredExponential
from scalespline._kernels.thin_plate import ThinPlate
from scalespline._passes.rows import Encoder
from scalespline._passes.sums import Sums
from scalespline._posterior.fitted import FineScale, Fitted, Place, Report
from scalespline._terms.chart import Chart
from scalespline._terms.splines.spline import Spline
from scalespline._terms.term import Factor, Linear, Random

_KINDS: dict[str, type] = {
    "basis": Basis,
    "block": Block,
    "chart": Chart,
    "convolution": Convolution,
    "cubic": Cubic,
    "cyclic": Cyclic,
    "encoder": Encoder,
    "factor": Factor,
    "fine_scale": FineScale,
    "fitted": Fitted,
    "joint": Joint,
    "lattice": Lattice,
    "linear": Linear,
    "lines": TruncatedLines,
    "matern": Matern,
    "piece": Piece,
    "place": Place,
    "posterior": Posterior,
    "powexp": PoweredExponential,
    "random": Random,
    "report": Report,
    "rule": Rule,
    "sphere": Sphere,
    "spline": Spline,
    "sums": Sums,
    "thin_plate": ThinPlate,
    "uncertainty": Uncertainty,
}
_KIND_OF = {cls: kind for kind, cls in _KINDS.items()}
_PROBE_DISTANCES = np.array([0.0, 0.1, 0.5, 1.0])


def array_digest(array: np.ndarray) -> str:
    digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:24]


def tree_digest(tree: Any) -> str:
    return hashlib.sha256(json.dumps(tree, sort_keys=True).encode()).hexdigest()


def fingerprint_of(value: Any) -> str:
    return tree_digest(encode(value, {}))


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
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
    if isinstance(value, Detail):  # too large to load, so it is a group of its own
        return {"kind": "detail", "fingerprint": value.fingerprint}
    if isinstance(value, Radial):  # code is never stored: only what identifies the function
        return {"kind": "radial", "name": value.name, "unit": value.unit, "probe": _probe(value)}
    fields = {each.name: tree(getattr(value, each.name)) for each in dataclasses.fields(value)}
    return {"kind": _KIND_OF[type(value)], "fields": fields}


def _probe(kernel: Radial) -> list[float]:
    values = kernel.cross(np.zeros((1, 1)), kernel.unit * _PROBE_DISTANCES[:, None])[0]
    return [float(kernel.function.order), *values.tolist()]


def _radial(node: Any, kernels: Mapping[str, RadialFunction]) -> Radial:
    name = node["name"]
    if name not in kernels:
        raise ScalesplineError(
            f"This model uses the radial function {name!r}, and a store holds no code. "
            f"Load it with kernels={{{name!r}: function}}."
        )
    kernel = Radial(name, node["unit"], kernels[name])
    if not np.allclose(_probe(kernel), node["probe"], rtol=1e-9, atol=0):
        raise ScalesplineError(
            f"The kernel {name!r} is not the function that the model was fitted with."
        )
    return kernel


def decode(node: Any, read: Callable[[Any], Any], kernels: Mapping[str, RadialFunction]) -> Any:
    """`read` gives what an array's or the detail's node stands for."""

    def value(each: Any) -> Any:
        return decode(each, read, kernels)

    if isinstance(node, list):
        return tuple(map(value, node))
    if not isinstance(node, dict):
        return node
    match node["kind"]:
        case "float":
            return float(node["value"])
        case "texts":
            return np.array(node["values"], dtype=str)
        case "array" | "detail":
            return read(node)
        case "mapping":
            return {key: value(each) for key, each in node["items"]}
        case "frame":
            return pd.DataFrame(value(node["columns"]), index=node["index"])
        case "dataset":
            return xr.Dataset(value(node["variables"]), value(node["coords"]), value(node["attrs"]))
        case "radial":
            return _radial(node, kernels)
    return _KINDS[node["kind"]](**{name: value(each) for name, each in node["fields"].items()})
