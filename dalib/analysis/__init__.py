"""One analysis: its request, the three passes, and its diagnostics."""
