"""Runs side by side: sweeps over values, and comparisons of scenarios and orders."""
