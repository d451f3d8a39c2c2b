"""Arithmetic on the tiles of a large field's finest lattice: bands, cycles and variances."""
