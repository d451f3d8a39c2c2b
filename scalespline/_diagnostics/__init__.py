"""Checks of a design before the fit, and of a model after it."""
