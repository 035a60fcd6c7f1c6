"""Fractional calculus apart from any model."""
