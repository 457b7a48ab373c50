"""Compiled loops. They take plain arrays, release the GIL and start no threads of their own."""
