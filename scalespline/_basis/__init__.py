"""Knots, marginal spaces, tensor products and the lattice. Pure functions of arrays."""
