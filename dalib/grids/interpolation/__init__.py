"""Interpolation from a model's grid to the observations."""
