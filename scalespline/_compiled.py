"""The one way in which loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile a serial loop that releases the GIL, so that dask supplies the parallelism."""
    # Sums may be reordered and fused, but NaN and infinity keep their meaning.
    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder can hold the cache, as on a read-only install
        return cast(Function, numba.njit(**options)(function))


def read_only(values: np.ndarray) -> np.ndarray:
    """A column as one compiled type, whether it came from Arrow, a slice or a new array."""
    view = np.ascontiguousarray(values, np.float64).view()
    view.flags.writeable = False
    return view
