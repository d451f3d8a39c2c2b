"""The criteria by which the smoothing is chosen, and the searches for their minima."""
