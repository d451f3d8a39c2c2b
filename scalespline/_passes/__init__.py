"""From rows to sums: the exact, lattice and tiled engines."""
