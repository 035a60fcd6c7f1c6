"""Figures, drawn from arrays and models."""
