"""Families other than the Gaussian: IRLS, and the PQL and Laplace fits that are built on it."""
