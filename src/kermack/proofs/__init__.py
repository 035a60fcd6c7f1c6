"""Proofs of positivity, bounds and global stability, and checks of claimed results."""
