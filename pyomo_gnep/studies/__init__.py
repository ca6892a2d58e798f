"""Computations built on a solve: mixed equilibria, the best equilibrium, sensitivities and warm starts."""
