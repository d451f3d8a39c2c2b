"""Several responses in one model, each with its own copy of every term."""
