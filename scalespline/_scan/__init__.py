"""The first pass: rows as a formula sees them, and the summary that a basis is built from."""
