"""Gridded variables and observation tables, turned into the flat arrays of dalib and back."""
