"""Twin experiments: a model makes the truth and the observations, and filters try to follow."""
