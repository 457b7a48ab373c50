"""Filters that weigh members by their likelihood."""
