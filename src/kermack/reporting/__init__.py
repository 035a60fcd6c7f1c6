"""A model written out for people: its description, and the full report."""
