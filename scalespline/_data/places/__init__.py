"""Where a row is: its position columns, its geometry and its CRS."""
