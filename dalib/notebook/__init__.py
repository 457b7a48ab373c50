"""Experiments from Python. Importing these modules loads no numba, pandas or matplotlib."""
