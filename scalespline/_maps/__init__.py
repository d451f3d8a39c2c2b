"""Grids, and predictions on them as lazy Datasets and files."""
