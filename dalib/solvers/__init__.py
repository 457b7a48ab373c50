"""Ensemble-space algebra that the methods share, globally and domain by domain."""
