"""The one way in which loops are compiled, and what loops of several parts share."""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event

from scalespline._errors import person_is_watching

Function = TypeVar("Function", bound=Callable[..., Any])


class _Announcer(event.Listener):
    """Says once that a loop is being compiled. numba has no such event for one that it loads."""

    def __init__(self) -> None:
        self.wanted: bool | None = None
        self.said = threading.Lock()

    def on_start(self, started: Any) -> None:
        ours = str(started.data["dispatcher"].py_func.__module__).startswith("scalespline.")
        wanted = person_is_watching() if self.wanted is None else self.wanted
        is_worker = multiprocessing.parent_process() is not None
        if ours and wanted and not is_worker and self.said.acquire(blocking=False):
            print(
                "scalespline: compiling for this machine, which makes a first run slower.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: Any) -> None:
        pass


_ANNOUNCER = _Announcer()
event.register("numba:compile", _ANNOUNCER)


@contextmanager
def announcing_compilation(wanted: bool) -> Iterator[None]:
    """Outside this, compilation is announced where a person is watching."""
    before, _ANNOUNCER.wanted = _ANNOUNCER.wanted, wanted
    try:
        yield
    finally:
        _ANNOUNCER.wanted = before


class _Cache(caching.FunctionCache):
    """An earlier release's index outlives an upgrade, and may name types that have since moved."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (ImportError, AttributeError):
            self.flush()
            return None


def compiled(function: Function) -> Function:
    """Compile a serial loop that releases the GIL, so that dask supplies the parallelism."""
    # Sums may be reordered and fused, but NaN and infinity keep their meaning.
    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    options["no_cfunc_wrapper"] = True  # No loop is passed as a value, so none needs a C entry.
    loop: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # no folder can hold the cache, as on a read-only install
        loop._cache = _Cache(function)
    return cast(Function, loop)


@compiled
def first_at_least(values: np.ndarray, low: int, high: int, value: int) -> int:
    """A binary search of values[low:high], for loops in which making that slice would be dear."""
    while low < high:
        middle = (low + high) // 2
        if values[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


def read_only(values: np.ndarray) -> np.ndarray:
    """A column as one compiled type, whether it came from Arrow, a slice or a new array."""
    view = np.ascontiguousarray(values, np.float64).view()
    view.flags.writeable = False
    return view
