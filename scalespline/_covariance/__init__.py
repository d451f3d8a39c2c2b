"""The covariance of a model's coefficients, in the form that each solver leaves it."""
