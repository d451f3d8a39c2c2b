"""Open a source for a formula, encode its rows and scan them: all that precedes a basis."""
