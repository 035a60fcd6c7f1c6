"""Ensembles over random parameters and initial values."""
