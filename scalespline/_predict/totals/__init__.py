"""Totals and averages of a model's mean over zones, with their errors."""
