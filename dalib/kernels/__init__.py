"""Compiled loops. They take plain arrays, release the GIL and start no threads of their own.

A domain here is a local domain: the state's columns that share one local analysis. There
are k members, n values in the state, and p observations.
"""
