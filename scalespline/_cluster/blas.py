"""Hold BLAS to one thread while tasks run side by side."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (loads scipy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restorations: list[Callable[[], object]] = []
_holders = 0


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so the first holder sets it and the last one restores it."""
    global _holders
    with _lock:
        if _holders == 0:
            for library in _controller().lib_controllers:
                # threadpoolctl 3.8 ignores every thread but the first that set OpenBLAS's
                # limit. The holders here are any threads, and the lock keeps them in order.
                limit = getattr(library, "_real_set_num_threads", library.set_num_threads)
                _restorations.append(functools.partial(limit, library.num_threads))
                limit(1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _holders == 0 and _restorations:
                _restorations.pop()()
