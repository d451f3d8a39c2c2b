"""The lattice of B-splines that stands in for a spline's kernels, at O(1) a row."""
