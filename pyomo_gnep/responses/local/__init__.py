"""Finds a local minimum of a nonlinear player's cost, by sequential quadratic programming or by Ipopt."""
