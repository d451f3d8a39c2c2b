"""The response distributions: one file for each."""
