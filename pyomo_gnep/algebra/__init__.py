"""Numerical linear algebra that knows nothing of games: matrices, linear systems, and bounds by duality."""
