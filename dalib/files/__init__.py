"""Analyses of files and labelled objects: from those to arrays, and back."""
