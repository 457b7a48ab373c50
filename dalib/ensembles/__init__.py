"""Ensembles as means and perturbations, their weights, mixtures and scores."""
