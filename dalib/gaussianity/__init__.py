"""How far a sample is from Gaussian, and what follows from that."""
