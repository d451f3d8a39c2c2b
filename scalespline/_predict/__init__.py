"""From a fitted model and new rows to estimates, errors and intervals."""
