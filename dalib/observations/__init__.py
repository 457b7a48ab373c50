"""Observation operators, error covariances and screening."""
