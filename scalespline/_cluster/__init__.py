"""Where tasks run: dask's threads, or the workers of a client."""
