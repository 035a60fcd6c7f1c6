"""The reproduction number, equilibria and their stability."""
