"""Algebra: Pyomo expressions read into coefficients and formulas, and what can be proved about them."""
