"""A model's columns: products of its terms' features, and rows of the model matrix."""
