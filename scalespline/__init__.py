"""Smoothing splines and spatial mixed models for surveys too big for memory.

The names in `__all__`, and `scalespline.sklearn`, are the public interface.
"""

import importlib as _importlib
import typing as _typing

from scalespline._errors import ScalesplineError, ScalesplineWarning
from scalespline._version import __version__

if _typing.TYPE_CHECKING:
    from scalespline._diagnostics.design_checks import precheck
    from scalespline._fit import fit
    from scalespline._kernels.radial import RadialFunction
    from scalespline._maps.grid import grid
    from scalespline._maps.read import open_map
    from scalespline._model.loading import load
    from scalespline._model.model import Model
    from scalespline._simulate import simulate

__all__ = [
    "Model",
    "RadialFunction",
    "ScalesplineError",
    "ScalesplineWarning",
    "__version__",
    "fit",
    "grid",
    "load",
    "open_map",
    "precheck",
    "simulate",
]

# Loaded on first use: dask, numba and xarray together take seconds to import.
_HOMES = {
    "Model": "_model.model",
    "RadialFunction": "_kernels.radial",
    "fit": "_fit",
    "grid": "_maps.grid",
    "load": "_model.loading",
    "open_map": "_maps.read",
    "precheck": "_diagnostics.design_checks",
    "simulate": "_simulate",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'scalespline' has no attribute {name!r}")
    return getattr(_importlib.import_module(f"scalespline.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
