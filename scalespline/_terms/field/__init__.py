"""`field(x, y)`: a surface at the survey's full resolution, as a sum of levels on lattices."""
