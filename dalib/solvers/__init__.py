"""Ensemble-space algebra that the methods share, globally and site by site."""
