"""From what a caller sent to a checked problem."""
