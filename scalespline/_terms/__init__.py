"""The kinds of term: one file or folder for each."""
