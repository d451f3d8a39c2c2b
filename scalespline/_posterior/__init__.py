"""The fitted state, and what is reported of it."""
