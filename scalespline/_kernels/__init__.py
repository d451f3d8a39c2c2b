"""Reproducing kernels, one family a file. Points are rows of an (n, d) array."""
