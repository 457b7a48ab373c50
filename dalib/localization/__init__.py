"""Where things are, and which observations reach which state values."""
