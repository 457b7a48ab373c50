"""Transforms that make a variable more Gaussian for the analysis, and bounds on its values."""
