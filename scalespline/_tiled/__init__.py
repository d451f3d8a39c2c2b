"""A field's finest level in tiles, whose sums stay in files. docs/tiles.md gives the method."""
