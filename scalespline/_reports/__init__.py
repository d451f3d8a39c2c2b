"""What a fit tells its user: the figures, the summary, the warnings and the notes."""
