"""Expressions, and the immutable `Model` made of them."""
