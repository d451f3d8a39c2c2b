"""Solvers of the penalised system."""
