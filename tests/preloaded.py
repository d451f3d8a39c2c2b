"""What the server in processes.py does once, so that no process forked from it has to."""

import gc
import importlib

import numba

gc.set_threshold(100_000, 20, 100)
for name in ("distributed", "dask.dataframe", "pytest", "s3fs", "scalespline._fit"):
    importlib.import_module(name)
numba.njit(lambda: 0)()  # The first call of any loop fills numba's registries.
gc.freeze()
