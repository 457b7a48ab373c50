"""The worker, the child process that computes for it, and how processes start."""
