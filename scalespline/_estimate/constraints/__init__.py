"""Bounds on the fitted mean and shapes of curves, as inequalities on linear functionals."""
