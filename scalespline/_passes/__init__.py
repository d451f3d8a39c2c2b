"""From rows to sums: the scan, and the exact and lattice engines."""
