"""Matrices, linear systems, and the precision of the arithmetic."""
