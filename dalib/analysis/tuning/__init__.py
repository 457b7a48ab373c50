"""The choice of the localization radii, from the ensemble and the observing network."""
