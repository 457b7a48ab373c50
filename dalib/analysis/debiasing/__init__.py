"""The option `bias`: its coefficients, the regression that learns them, and the correction."""
