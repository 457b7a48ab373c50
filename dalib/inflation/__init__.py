"""Ways to make up for an ensemble that is too sure of itself."""
