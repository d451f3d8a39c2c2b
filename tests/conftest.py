import gc
import os
from collections import Counter
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# The processes that run the tests share their cores. So BLAS gains nothing from threads, and
# glibc must keep freed memory, which is dear to fault in again on a virtual machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**29))
# With so many libraries loaded, collections at the default rate would be a large part of the run.
gc.set_threshold(100_000, 20, 100)


def pytest_collection_modifyitems(items):
    """Long files start first, and the quick tests of reading fill the gap at the end."""
    sizes = Counter(each.path for each in items)
    items.sort(key=lambda each: (each.path.parent.name in ("data", "formula"), -sizes[each.path]))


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
