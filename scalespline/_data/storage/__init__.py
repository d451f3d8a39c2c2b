"""Named places on any file system: opening zarr safely, and writing without losing anything."""
