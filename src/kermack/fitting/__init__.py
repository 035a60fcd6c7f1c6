"""Estimates from data, how good they are, and forecasts."""
