"""The client behind the command's --scheduler and --workers."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from scalespline._errors import ScalesplineError

_PATIENCE = 10  # seconds


@contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client of a running scheduler or of a new loopback-only cluster; with neither, None."""
    if scheduler is None and workers is None:
        yield None
        return
    if scheduler is not None and workers is not None:
        raise ScalesplineError("Give --scheduler or --workers, not both.")
    if workers is not None and workers < 1:
        raise ScalesplineError(f"--workers must be at least 1, not {workers}.")
    from distributed import Client

    if scheduler is None:
        client = Client(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
    else:
        try:
            client = Client(scheduler, timeout=_PATIENCE)
        except (OSError, ValueError) as error:
            raise ScalesplineError(f"Cannot reach a dask scheduler at {scheduler}.") from error
    with client:
        yield client
