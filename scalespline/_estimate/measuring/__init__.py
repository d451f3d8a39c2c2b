"""Known errors and formulas for the dispersion, which reach every fit as weights of its rows."""
