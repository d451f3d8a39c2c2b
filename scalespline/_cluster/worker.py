"""Calls that are themselves made from a task on a dask worker."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any


def current_worker() -> Any:
    """The worker whose task this thread is running, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


def slot_released() -> AbstractContextManager[Any]:
    """A task that waits for other tasks must give up its thread, or they may never start."""
    if current_worker() is None:
        return nullcontext()
    from distributed import worker_client

    return worker_client()
