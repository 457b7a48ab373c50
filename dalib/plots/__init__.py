"""Figures of analyses, series and experiments. `names.py` lists those that a result has."""
