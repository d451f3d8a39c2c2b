"""A field's finest level in tiles, whose sums stay in files. docs/field.md gives the method."""
