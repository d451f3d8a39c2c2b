import gc
import os
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# The processes that run the tests share their cores. So BLAS's idle threads must not spin, and
# glibc must keep freed memory, which is dear to fault in again on a virtual machine.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**29))
# With so many libraries loaded, collections at the default rate would be a large part of the run.
gc.set_threshold(100_000, 20, 100)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _compiling_counts_as_announced():
    """Else the notice would reach the stderr of whichever test first meets a cold cache."""
    from scalespline._compiled import _ANNOUNCER

    _ANNOUNCER.said.acquire(blocking=False)


@pytest.fixture(scope="session")
def shared():
    """Path of a real data set. They belong to other people and are not in the repository."""

    def locate(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not in ../shared/data")
        return SHARED_DATA / name

    return locate
