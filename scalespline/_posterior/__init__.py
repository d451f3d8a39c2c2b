"""The posterior of the coefficients, and its mean and variance at any rows or on a grid."""
