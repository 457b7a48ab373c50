"""Readers and writers of the files that people send and fetch."""
