"""Saving and loading, locally and through fsspec."""
