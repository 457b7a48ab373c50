"""Analyses of files and labelled objects: their reading, the one path, and their outputs."""
