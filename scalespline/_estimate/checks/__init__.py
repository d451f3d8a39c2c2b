"""What a fit's residuals, on an excerpt of the rows, say is wrong with the model."""
